"""A seasonal fit, without its seasonal component."""

import numpy as np

from sae_jax.analysis.adjusted import adjusted_fit
from sae_jax.errors import InputError, collecting
from sae_jax.results.fit import Fit, record_of
from sae_jax.results.seasons import ADJUSTED, without_seasons
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels.core.model import Estimates
from sae_kernels.effects.seasonal import SEASONAL_EFFECT


@collecting()
def seasonally_adjusted(fit: Fit) -> Fit:
    """The Fit of the seasonally adjusted series, for ``change``, ``aggregate``, ``benchmark`` and the ranks.

    Its estimates and draws leave the seasonal component out. It has no direct estimates, since those are not
    adjusted.

    Args:
        fit: Of a ``TimeSeries`` with ``seasonal``, as the model gave it.

    Examples:
        >>> import sae_jax as sae
        >>> states = sae.datasets.simulated_states().query("area <= 8")
        >>> states["direct"] += 0.005 * (states["month"] % 4 == 0)  # add a season
        >>> model = sae.TimeSeries("direct ~ 1", states, area="area", time="month", se="se", seasonal=4)
        >>> fit = model.fit()
        >>> adjusted = sae.seasonally_adjusted(fit)
        >>> adjusted.estimates["estimate"].equals(fit.estimates["seasonally_adjusted"])
        True
    """
    record = record_of(fit)
    if ADJUSTED[0] not in record.rows:
        cure = (
            "Adjust the model's own fit first."
            if record.settings.get("seasonal")
            else "Give TimeSeries `seasonal`."
        )
        raise InputError(f"This fit has no seasonal component to leave out. {cure}")
    estimate, se = (record.rows[name].to_numpy() for name in ADJUSTED)
    rows = record.rows.drop(columns=[*SUMMARY_COLUMNS], errors="ignore").assign(
        direct=np.nan, direct_se=np.nan
    )
    if record.draws is None:
        prefix = f"{ADJUSTED[0]}_"
        own = {name.removeprefix(prefix): x for name, x in record.arrays.items() if name.startswith(prefix)}
        rows = rows.assign(**dict(zip(SUMMARY_COLUMNS, Estimates.normal(estimate, se, True), strict=False)))
        return adjusted_fit(record, rows, None, "Seasonally adjusted.", arrays={**record.arrays, **own})
    theta, start = np.empty(record.draws[SEASONAL_EFFECT].shape), 0
    for chunk in without_seasons(record.draws, record.settings["link"]):
        theta.reshape(-1, len(rows))[start : start + len(chunk)] = chunk
        start += len(chunk)
    return adjusted_fit(record, rows.assign(estimate=estimate, se=se), theta, "Seasonally adjusted.")
