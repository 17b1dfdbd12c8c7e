"""The correlation of an area's sampling errors over time, from lags or from whole matrices."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import quoted
from sae_jax.errors import InputError, listing
from sae_jax.models.time_series.panel import Panel

_LEAST_PIVOT = 1e-5  # of a correlation's Cholesky factor; below it the matrix is singular up to rounding
_ASYMMETRY = 1e-6


def _positive_definite(correlation: np.ndarray) -> bool:
    try:
        return bool((np.diag(np.linalg.cholesky(correlation)) > _LEAST_PIVOT).all())
    except np.linalg.LinAlgError:
        return False


def read_lags(given: Any) -> list[float] | None:
    """The correlations at lags 1, 2, ..."""
    if given is None:
        return None
    try:
        lags = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        lags = np.array([np.nan])
    if lags.ndim != 1 or not (np.abs(lags) < 1).all():
        raise InputError(
            "lag_correlations must be a list of numbers strictly between −1 and 1, starting at lag 1, such "
            f"as [0.48, 0.31]; not {given!r}. A whole matrix goes in `covariance`."
        )
    return list(lags.tolist())


def from_lags(lags: list[float] | None, periods: int) -> np.ndarray:
    """(T, T), with zeros beyond the lags given."""
    times = np.arange(periods)
    correlation = np.concatenate([[1], lags or [], np.zeros(periods)])[np.abs(times[:, None] - times)]
    if not _positive_definite(correlation):
        raise InputError(
            f"lag_correlations ({listing(lags or [])}), with zeros beyond them, are not positive definite "
            f"over {periods} periods, so no survey can have them. Give more lags, which fall away more "
            "gradually, or smaller correlations."
        )
    return correlation


def _by_area(covariance: Any, panel: Panel) -> dict[str, Any]:
    if isinstance(covariance, Mapping):
        return {str(area): matrix for area, matrix in covariance.items()}
    periods, areas = panel.grid.shape
    if not hasattr(covariance, "__len__") or getattr(covariance, "ndim", 3) != 3 or len(covariance) != areas:
        raise InputError(
            f"`covariance` must be a mapping from area to matrix, or an array of shape ({areas}, {periods}, "
            f"{periods})."
        )
    if (pd.unique(panel.area_index) != np.arange(areas)).any():
        raise InputError(
            "The areas do not first appear in sorted order, so it is unclear which matrix of `covariance` "
            "belongs to which. Give a mapping from area to matrix."
        )
    return dict(zip(map(str, panel.areas), covariance, strict=True))


def _labelled(matrix: pd.DataFrame, needed: np.ndarray, panel: Panel, subject: str) -> pd.DataFrame:
    picks = []
    for axis in (matrix.index, matrix.columns):
        places = panel.periods.locate(axis)
        matches = places == needed[:, None]
        unlabelled = axis.equals(pd.RangeIndex(len(axis))) and (places[:1] < 0).any()
        if unlabelled or (matches.sum(1) != 1).any():
            raise InputError(
                f"{subject} is a frame, so its index and columns must name once each period with a direct "
                f"estimate. It has {quoted(axis, 5)}. Label it by period, or give an array."
            )
        picks.append(matches.argmax(1))
    return matrix.iloc[picks[0], picks[1]]


def _block(matrix: Any, own: np.ndarray, needed: np.ndarray, panel: Panel, subject: str) -> np.ndarray:
    """The part over the ``needed`` periods, of a matrix over those, over an area's ``own``, or over all."""
    if isinstance(matrix, pd.DataFrame):
        matrix = _labelled(matrix, needed, panel, subject)
    try:
        values = np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{subject} must be a square matrix of numbers.") from None
    for span in (needed, own, np.arange(panel.periods.count)):
        if values.shape == (len(span), len(span)):
            places = np.searchsorted(span, needed)
            return values[np.ix_(places, places)]
    raise InputError(
        f"{subject} has shape {values.shape}, and the area has {len(own)} row(s). Give a matrix over its "
        "rows in time order, or a frame labelled by period."
    )


def _as_correlation(block: np.ndarray, subject: str) -> np.ndarray:
    """Periods with a variance of 0 are left uncorrelated."""
    variance = np.diag(block)
    if not np.isfinite(block).all() or (variance < 0).any():
        raise InputError(f"{subject} has missing or infinite entries, or a negative variance. Correct them.")
    se = np.sqrt(np.where(variance > 0, variance, np.inf))
    correlation = block / se / se[:, None]
    np.fill_diagonal(correlation, 1)
    if np.abs(correlation - correlation.T).max() > _ASYMMETRY:
        raise InputError(f"{subject} is not symmetric. Give both triangles.")
    correlation = (correlation + correlation.T) / 2
    if not _positive_definite(correlation):
        raise InputError(f"{subject} is not positive definite. Smooth it, or use lag_correlations.")
    return correlation


def from_matrices(covariance: Any, panel: Panel, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's variance, and the correlations (m, T, T). ``present`` marks rows with a direct estimate."""
    matrices, (periods, areas) = _by_area(covariance, panel), panel.grid.shape
    has_row, has_direct = (panel.grid.spread(1.0 * rows) > 0 for rows in (panel.grid.present, present))
    sampled = np.flatnonzero(has_direct.any(0))
    if lacking := [area for area in panel.areas[sampled] if str(area) not in matrices]:
        raise InputError(f"`covariance` has no matrix for area(s) {listing(lacking)}. Give one for each.")
    variance, correlation = np.full(panel.grid.shape, np.nan), np.tile(np.eye(periods), (areas, 1, 1))
    for i in sampled:
        area, needed = panel.areas[i], np.flatnonzero(has_direct[:, i])
        subject = f"`covariance` for area {area}"
        block = _block(matrices[str(area)], np.flatnonzero(has_row[:, i]), needed, panel, subject)
        variance[needed, i] = np.diag(block)
        correlation[i][np.ix_(needed, needed)] = _as_correlation(block, subject)
    return variance.ravel()[panel.grid.cells], correlation


def shared(correlation: np.ndarray, observed: np.ndarray) -> bool:
    """Whether all areas with data have the same ``observed`` (T, m) periods, and the same correlations."""
    sampled = observed.any(0)
    each = [observed.T[sampled], *([correlation[sampled]] if correlation.ndim == 3 else [])]
    return all((values == values[0]).all() for values in each)


def bandwidth(correlation: np.ndarray) -> int:
    """The longest lag at which any errors are correlated, of matrices (..., T, T)."""
    rows, columns = np.nonzero(correlation.reshape(-1, *correlation.shape[-2:]).any(0))
    return int((rows - columns).max())
