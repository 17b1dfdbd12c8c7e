"""``TimeSeries``, and its results under the user's names."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.models import classical
from sae_jax.models.base import Model
from sae_jax.models.definition import Functions
from sae_jax.models.prepared import Results
from sae_jax.models.time_series.likelihood import TimeSeriesLikelihood
from sae_jax.models.time_series.options import TIME_SERIES
from sae_jax.models.time_series.prepare import PreparedTimeSeries
from sae_jax.results.fit import Fit
from sae_jax.results.seasons import ADJUSTED
from sae_kernels.core.model import Estimates, Method, Shared
from sae_kernels.time_series.eblup import EDGE, Details, fit
from sae_kernels.time_series.model import standardise
from sae_kernels.time_series.simulation import simulate
from sae_kernels.vectors.eblup import Eblup


class TimeSeries(Model):
    """link(θ) = x'β + a + u + w in each area and period, and direct estimates y ~ N(θ, Σ) in each area.

    Args:
        formula: The direct estimate and the covariates, such as ``"direct ~ x"``.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area and period.
        area: The column of area ids.
        time: The column of periods: integers, dates, ``2005-01`` or ``2005Q1``. Without it there is one.
        time_step: The length of a period, such as ``5``, ``"month"`` or ``"2 weeks"``, where it is in doubt.
        variance, se, moe, cv: The column of sampling errors, in one of these four forms.
        moe_level: The confidence level of ``moe``.
        lag_correlations: The correlations of the sampling errors at lags 1, 2, ...; zero beyond them.
        covariance: Whole matrices in place of the errors and the lags: a mapping from area to a matrix over
            its rows in time order or a frame labelled by period, or an array (areas, periods, periods).
        preset: ``"you-rao-gambino"``, ``"you-chen-gambino"``, ``"you-2008"`` or ``"bonnery"``. It sets the
            next six options, unless they are given.
        link: ``"identity"`` (the default), ``"log"`` or ``"logit"``.
        area_effect: a is ``"random"`` (the default) or ``"fixed"``.
        trend: u is a ``"random-walk"`` (the default), a ``"local-linear"`` trend, a stationary ``"ar1"``,
            or ``"none"``.
        irregular: Whether there is an independent term w; by default there is not.
        sampling_variance: ``"known"`` (the default), ``"smoothed-cv"``, ``"constant-cv"`` or
            ``"constant-deff"``.
        prior: For each variance: ``"flat"`` (the default), ``"inverse-gamma"``,
            ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for its square root.
        keep_periods: All the data are fitted, but the Fit holds the rows and draws of these periods only.
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.
        seasonal: The periods in a cycle, such as 12, for a seasonal component that may drift. The estimates
            gain ``seasonally_adjusted`` and its se; ``sae.seasonally_adjusted`` makes a Fit of those.

    Examples:
        >>> import sae_jax as sae
        >>> panel = sae.datasets.simulated_labour_force()
        >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "time", "direct", "estimate"]].head(3).round(3)
           area     time  direct  estimate
        0     1  2005-01   0.081     0.074
        1     1  2005-02   0.075     0.073
        2     1  2005-03   0.068     0.070
    """

    _prepared: PreparedTimeSeries

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        time: str | None = None,
        time_step: float | str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        cv: str | None = None,
        lag_correlations: Sequence[float] | None = None,
        covariance: Any = None,
        preset: str | None = None,
        link: str | None = None,
        area_effect: str | None = None,
        trend: str | bool | None = None,
        irregular: bool | None = None,
        sampling_variance: str | None = None,
        prior: str | None = None,
        keep_periods: Any = None,
        neighbours: Any = None,
        spatial: str | None = None,
        seasonal: int | None = None,
    ) -> None:
        self._prepare(TIME_SERIES, locals())

    def fit(self, method: str = "reml", *, seed: int = 0) -> Fit:
        """The EBLUP by ``"reml"``, with the MSE g1 + g2 + 2·g3. With ``trend="ar1"`` it is Rao and Yu's.

        It needs the identity link, and sampling variances that do not depend on θ.

        Args:
            method: ``"reml"``, the only one.
            seed: Accepted as by every model's ``fit``; nothing here is random.

        Examples:
            >>> import sae_jax as sae
            >>> panel = sae.datasets.simulated_labour_force()
            >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
            >>> model.fit().parameters.loc[["Intercept", "x"], ["estimate", "se"]].round(3)
                       estimate     se
            parameter
            Intercept     0.070  0.002
            x             0.036  0.003
        """
        return self._fit_by(method, seed=seed)

    def simulate(
        self, parameters: Any, seed: int = 0, *, area_effects: Mapping[Any, float] | None = None
    ) -> pd.DataFrame:
        """The data with new direct estimates drawn from the model, and the true values in ``truth``.

        Fixed area effects come from ``area_effects``, by area and on the scale of the link; else from the
        Fit; else from the data. Their slopes and seasonal patterns come from the Fit, or else from the data.
        Rows outside the fit get no direct estimate, and those that fall outside their range are put on its
        edge. Sampling variances that are not known follow the new direct estimates.

        Args:
            parameters: A Fit, or a mapping with the names of its ``parameters``.
            seed: The same seed gives the same table.
            area_effects: The fixed effect of each area, by id.

        Examples:
            >>> import sae_jax as sae
            >>> panel = sae.datasets.simulated_labour_force()
            >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
            >>> new = model.simulate(model.fit(), seed=1)
            >>> new[["direct", "truth"]].shape  # 71 areas by 6 months
            (426, 2)
        """
        return self._prepared.simulated(parameters, seed, area_effects)


def _of_effects(model: PreparedTimeSeries, found: Details, degrees: dict[str, int]) -> dict[str, np.ndarray]:
    """The rows of their parameters. An autocorrelation means nothing without a trend."""
    square, table = model.data.data.units.scale**2, {}
    errors = dict(zip(model.layout.form.parameters, np.linalg.norm(found.eblup.root, axis=1), strict=True))
    for name in (name for name in model.labels if name != "beta"):
        value, se = float(found.parameters[name]), float(errors[name])
        if name in degrees:
            table[name] = classical.variance_interval(square * value, square * se, degrees[name])
        elif found.parameters["trend_variance"]:
            table[name] = classical.correlation_interval(value, se)
        else:
            table[name] = np.array([0, np.nan, -1, 1])
    return table


def _shared_errors(fitted: Eblup, cells: np.ndarray) -> dict[str, np.ndarray]:
    """The arrays with which the estimates, and any seasonally adjusted ones, can be aggregated."""
    arrays: dict[str, np.ndarray] = {}
    for prefix, (_, mse, gradient) in zip(("", f"{ADJUSTED[0]}_"), fitted.predictions, strict=False):
        on_rows = gradient.swapaxes(0, 1).reshape(mse.size, -1)[cells]
        own = classical.correlations(Shared(on_rows, fitted.beta_covariance, mse.T.ravel()[cells]))
        arrays |= {prefix + name: values for name, values in own["arrays"].items()}
    return arrays


def _results(
    model: PreparedTimeSeries, method: Method, settings: Any, estimates: Estimates, found: Details
) -> Results:
    fitted, units, degrees = found.eblup, model.data.data.units, model.variance_degrees()
    names, table = model.labels.get("beta", []), _of_effects(model, found, degrees)
    if estimates.converged:
        classical.warn_of_edges({name: row[0] for name, row in table.items()}, degrees, EDGE)
    else:
        classical.warn_of_failed_search()
    coefficients = units.coefficient_origin, units.to_coefficients
    parts = classical.of_vectors(names, *coefficients, fitted, table, estimates.converged)
    count, fixed = model.survey.observed.sum(), model.layout.form.flat(1).shape[1] * len(model.panel.areas)
    log_likelihood = fitted.log_likelihood - count * np.log(units.scale)
    parts["statistics"] = classical.criteria(log_likelihood, len(names) + len(table) + fixed, count)
    parts["arrays"] = _shared_errors(fitted, units.cells)
    adjusted = {} if found.adjusted is None else dict(zip(ADJUSTED, found.adjusted[:2], strict=True))
    return classical.columns_of(estimates) | adjusted, parts


FUNCTIONS = Functions(
    TimeSeries, PreparedTimeSeries, simulate, standardise, fit, _results, TimeSeriesLikelihood
)
