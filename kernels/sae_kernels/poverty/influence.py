"""The indicators of one area's respondents, linearised for their design-based variances.

An indicator's error is about the weighted mean of the respondents' influence values (Deville 1999). Those of
a quantile hold the density there, which comes from the width of Woodruff's (1952) interval.
"""

import numpy as np

from sae_kernels.core.model import NORMAL_QUANTILE
from sae_kernels.poverty import indicators
from sae_kernels.poverty.indicators import LEVELS, QUINTILES


def _of_quantiles(incomes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    levels = np.array(list(LEVELS.values()))
    margin = NORMAL_QUANTILE * np.sqrt(levels * (1 - levels) * (shares**2).sum())
    margin = np.minimum(margin, np.minimum(levels, 1 - levels) / 2)  # an extreme income would set the width
    around = np.array([levels - margin, levels, levels + margin])
    low, middle, high = indicators.quantiles(incomes[None], shares[None], around.ravel()).reshape(3, -1)
    # In a small sample no income may lie beyond the quantile, though others of the population do.
    below = incomes <= middle[:, None]
    share = below @ shares
    spread = np.where(share < 1 - 1e-9, share * (1 - share), np.inf)
    scale = (high - low) / (2 * margin) * np.sqrt(levels * (1 - levels) / spread)
    return np.asarray(scale[:, None] * (share[:, None] - below))


def _of_gini(incomes: np.ndarray, shares: np.ndarray, gini: float) -> np.ndarray:
    people, income = shares.cumsum(), (shares * incomes).cumsum()
    distance = incomes * (2 * people - 1) + income[-1] - 2 * income  # the mean of |y − y'|
    return np.asarray((distance - gini * (incomes + income[-1])) / income[-1])


def _of_quintile_share(incomes: np.ndarray, shares: np.ndarray, ratio: float) -> np.ndarray:
    low, high = indicators.quantiles(incomes[None], shares[None], np.array(QUINTILES))[0]
    poorest = (shares * incomes)[incomes <= low].sum()
    return np.asarray((np.maximum(incomes - high, 0) - ratio * np.minimum(incomes - low, 0)) / poorest)


@np.errstate(divide="ignore", invalid="ignore")
def linearised(incomes: np.ndarray, weights: np.ndarray, line: float) -> tuple[np.ndarray, np.ndarray]:
    """The estimates (NAMES,), and influence values (NAMES, n) with a weighted mean of 0."""
    estimates, order = indicators.of_area(incomes, weights, line), np.lexsort((weights, incomes))
    gini, ratio = estimates[len(indicators.ADDITIVE) :][:2]
    y, shares = incomes[order], weights[order] / weights.sum()
    rows = [*indicators.terms(y, line), _of_gini(y, shares, gini), _of_quintile_share(y, shares, ratio)]
    values = np.vstack([*rows, _of_quantiles(y, shares)])
    values -= values[:, :1]  # so that equal values leave exactly 0
    influence = np.empty(values.shape)
    influence[:, order] = values - (values @ shares)[:, None]
    return estimates, influence
