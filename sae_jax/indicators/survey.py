"""Each area's indicators from its own respondents alone."""

from collections.abc import Iterator

import numpy as np

from sae_jax.indicators.own import OwnIndicator
from sae_jax.indicators.wanted import Indicators
from sae_kernels.design_based.means import Means
from sae_kernels.poverty.indicators import NAMES, of_area
from sae_kernels.poverty.influence import linearised

_RESAMPLES, _AT_ONCE = 512, 64


def _members(incomes: np.ndarray, weights: np.ndarray, area: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """The records of each area that has any, in an order that their own does not change."""
    order = np.lexsort((weights, incomes, area))
    present, first = np.unique(area[order], return_index=True)
    return zip(present, np.split(order, first[1:]), strict=False)


def _resampled_sd(indicator: OwnIndicator, incomes: np.ndarray, weights: np.ndarray, seed: int) -> float:
    random, n = np.random.default_rng(seed), len(incomes)
    drawn = (random.integers(n, size=(_AT_ONCE, n)) for _ in range(_RESAMPLES // _AT_ONCE))
    values = np.concatenate([indicator(incomes[rows], weights[rows]) for rows in drawn])
    return float((values - values[0]).std(ddof=1))


def values_by_area(
    indicators: Indicators, incomes: np.ndarray, weights: np.ndarray, area: np.ndarray, areas: int
) -> np.ndarray:
    """(areas, indicators); NaN for an area without records. The weights are positive."""
    values = np.full((areas, len(indicators.names)), np.nan)
    for place, rows in _members(incomes, weights, area):
        y, w = incomes[rows], weights[rows]
        found = dict(zip(NAMES, of_area(y, w, indicators.line), strict=True))
        found |= {name: own(y[None], w)[0] for name, own in indicators.own.items()}
        values[place] = [found[name] for name in indicators.names]
    return values


def means_by_area(
    indicators: Indicators, incomes: np.ndarray, weights: np.ndarray, area: np.ndarray, areas: int
) -> list[Means]:
    """Each indicator, with residuals whose weighted mean has its variance. What is not finite is NaN.

    A user's own has no such residuals. It gets those of the mean, scaled to the variance that it has when the
    respondents are resampled, and so has the mean's design effect.
    """
    shares = weights / np.bincount(area, weights, areas)[area]
    estimates, residuals = (np.full((len(indicators.names), n), np.nan) for n in (areas, len(area)))
    for place, rows in _members(incomes, weights, area):
        y, w = incomes[rows], weights[rows]
        found = dict(zip(NAMES, zip(*linearised(y, w, indicators.line), strict=True), strict=True))
        for name, own in indicators.own.items():
            gaps = found["mean"][1]
            spread = np.linalg.norm(shares[rows] * gaps) or np.inf
            found[name] = own(y[None], w)[0], gaps * (_resampled_sd(own, y, w, len(y)) / spread)
        estimates[:, place], residuals[:, rows] = zip(
            *(found[name] for name in indicators.names), strict=True
        )
    estimates, residuals = (np.where(np.isfinite(x), x, np.nan) for x in (estimates, residuals))
    return [Means(*pair, shares) for pair in zip(estimates, residuals, strict=True)]


def direct_by_area(
    indicators: Indicators, incomes: np.ndarray, weights: np.ndarray, area: np.ndarray, areas: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and variances (areas, indicators), as if each area's respondents were drawn independently."""
    with indicators.tracing():
        each = means_by_area(indicators, incomes, weights, area, areas)
    n = np.bincount(area, minlength=areas)
    factor = np.where(n > 1, n / np.maximum(n - 1, 1), np.nan)
    variances = [factor * np.bincount(area, (x.shares * x.residuals) ** 2, areas) for x in each]
    return np.column_stack([x.estimate for x in each]), np.column_stack(variances)
