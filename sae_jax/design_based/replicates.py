"""Lag correlations of sampling errors, from replicate estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import toeplitz
from scipy.special import hyp2f1

from sae_jax.arguments import whole_number
from sae_jax.data import columns
from sae_jax.data.periods import read_periods
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, listing, warn

_USUAL_LAGS = 12
_FEWEST_REPLICATES = 3
_SMALLEST_EIGENVALUE = 0.01


def lag_correlations(
    data: Any,
    *,
    time: str,
    area: str | None = None,
    time_step: float | str | None = None,
    replicates: Sequence[str] | None = None,
    replicate: str | None = None,
    estimate: str | None = None,
    lags: int | None = None,
    periods: int | None = None,
) -> np.ndarray:
    """The correlations of sampling errors at lags 1, 2, ..., to give ``TimeSeries`` as ``lag_correlations``.

    Two periods of an area are correlated across the replicates, which must be the same resampling of the
    same units in both. Each lag's correlations, freed of their small-sample bias (Olkin and Pratt 1958),
    are averaged. If their matrix is not safely positive definite they are all shrunk, with a warning.

    Args:
        data: A frame, an Arrow table or a path, of bootstrap, jackknife or rotation group estimates.
        time: The column of periods. Lags count periods, not rows.
        area: The column of area ids; None for a single series.
        time_step: The length of a period, as for ``TimeSeries``.
        replicates: In wide form, the columns of replicate estimates.
        replicate: In long form, the column that names the replicate.
        estimate: In long form, the column of replicate estimates.
        lags: The longest lag; by default the longest in the data, up to 12.
        periods: The length of the panel to be fitted, if it is longer than these data.

    Examples:
        >>> import numpy as np
        >>> import sae_jax as sae
        >>> panel = sae.datasets.simulated_labour_force()
        >>> noise = np.random.RandomState(1).normal(size=(len(panel) + 1, 50))
        >>> errors = 0.005 * (noise[1:] + 0.5 * noise[:-1])  # with a correlation of 0.4 at lag 1
        >>> boots = {f"boot{r}": panel["direct"] + errors[:, r] for r in range(50)}
        >>> wide = panel.assign(**boots)
        >>> sae.lag_correlations(wide, area="area", time="month", replicates=list(boots), lags=1).round(1)
        array([0.4])
    """
    for name, count in {"lags": lags, "periods": periods}.items():
        whole_number(1 if count is None else count, name, 1)
    frame = as_frame(data, ids=[area, time, replicate])
    if not len(frame):
        raise InputError("The data have no rows.")
    times = columns.identifiers(frame, time, "time")
    grid = _grid(
        frame, area, times, read_periods(times, time, time_step).index, replicates, replicate, estimate
    )
    span = grid.shape[1]
    found = np.array([_at_lag(grid, lag) for lag in range(1, min(lags or _USUAL_LAGS, span) + 1)])
    if lags is None and np.isfinite(found).any():
        found = found[: np.flatnonzero(np.isfinite(found))[-1] + 1]
    if np.isnan(found).any():
        raise InputError(
            f"No area has two periods at lag(s) {listing(np.flatnonzero(np.isnan(found)) + 1)} that share "
            f"{_FEWEST_REPLICATES} or more replicates which vary. Add periods or replicates, or lower `lags`."
        )
    return _positive_definite(found, max(span, periods or 0))


def _grid(
    frame: pd.DataFrame,
    area: str | None,
    times: pd.Series,
    period_index: np.ndarray,
    replicates: Sequence[str] | None,
    replicate: str | None,
    estimate: str | None,
) -> np.ndarray:
    """The estimates (area, period, replicate), with NaN in every gap."""
    ids = pd.Series("all", frame.index) if area is None else columns.identifiers(frame, area, "area")
    labels, keys = ids.to_numpy(), [pd.factorize(ids)[0], period_index]
    if replicates is not None and replicate is None and estimate is None:
        if np.ndim(replicates) != 1 or len(set(replicates)) < max(len(replicates), _FEWEST_REPLICATES):
            raise InputError(f"`replicates` must list {_FEWEST_REPLICATES} or more different columns.")
        values = np.column_stack([columns.numbers(frame, name, "replicates", labels) for name in replicates])
    elif replicates is None and replicate is not None and estimate is not None:
        keys.append(pd.factorize(columns.identifiers(frame, replicate, "replicate"))[0])
        values = columns.numbers(frame, estimate, "estimate", labels)
    else:
        raise InputError(
            "Give either `replicates`, the columns of a wide table, or both `replicate` and `estimate`, "
            "the columns of a long one."
        )
    if (repeated := pd.MultiIndex.from_arrays(keys).duplicated()).any():
        cells = (f"{a} in {t}" for a, t in zip(labels[repeated], times[repeated], strict=True))
        unit = "area and period" if replicate is None else "area, period and replicate"
        raise InputError(f"Area(s) {listing(dict.fromkeys(cells))} repeat. Keep one row for each {unit}.")
    if replicate is not None:  # areas need not share their replicates' names
        keys[2] = pd.Series(keys[2]).groupby(keys[0]).rank(method="dense").to_numpy(int) - 1
    grid = np.full((*(key.max() + 1 for key in keys), *values.shape[1:]), np.nan)
    grid[tuple(keys)] = values
    return grid


def _at_lag(grid: np.ndarray, lag: int) -> float:
    """The mean correlation of pairs of periods, weighted by their degrees of freedom; NaN if none."""
    pairs = np.stack([grid[:, :-lag], grid[:, lag:]])
    shared = ~np.isnan(pairs).any(axis=0)
    count = shared.sum(axis=-1)
    pairs = np.where(shared, pairs, 0)
    means = pairs.sum(axis=-1) / np.maximum(count, 1)
    pairs = (pairs - means[..., None]) * shared
    norms = np.linalg.norm(pairs, axis=-1)
    usable = (count >= _FEWEST_REPLICATES) & (norms > 1e-12 * np.abs(means)).all(axis=0)
    if not usable.any():
        return np.nan
    correlation = (pairs[0] * pairs[1]).sum(axis=-1)[usable] / norms.prod(axis=0)[usable]
    return float(np.average(_unbiased(correlation, count[usable]), weights=count[usable] - 1))


def _unbiased(correlation: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Olkin and Pratt's estimator. Past 50 replicates their approximation is within 1e-4 of it."""
    rest = np.clip(1 - correlation**2, 0, 1 - 1e-12)
    factor, few = 1 + rest / (2 * np.maximum(count - 4, 1)), count <= 50
    factor[few] = hyp2f1(0.5, 0.5, count[few] / 2 - 1, rest[few])
    return correlation * factor


def _positive_definite(correlations: np.ndarray, periods: int) -> np.ndarray:
    """Shrinking all lags by one factor moves every eigenvalue towards 1 by that factor."""
    smallest = np.linalg.eigvalsh(toeplitz(np.r_[1, correlations, np.zeros(periods)][:periods]))[0]
    if smallest >= _SMALLEST_EIGENVALUE:
        return correlations
    factor = (1 - _SMALLEST_EIGENVALUE) / (1 - smallest)
    warn(
        f"The estimated lag correlations ({listing(correlations.round(3), 12)}) are not safely positive "
        f"definite over {periods} periods, so all were multiplied by {factor:.3f}. If the last is far from "
        "0, more `lags` may need less shrinking."
    )
    return correlations * factor
