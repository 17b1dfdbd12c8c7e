"""The indicators of one area's incomes y (..., n) and weights w (n,), in NumPy, which sorts fastest on a CPU.

With the line z, ``headcount``, ``gap`` and ``severity`` are the weighted means of (1 − y/z)^α over y < z, for
α = 0, 1 and 2 (Foster, Greer and Thorbecke 1984). ``gini`` is the weighted mean of |y − y'| over all pairs,
over twice the mean. ``quintile_share`` is the income above the 80% quantile, over that up to the 20% one.
"""

from typing import Any

import numpy as np

from sae_kernels.core.arrays import namespace

#: The weighted means of a value of each household. A region's are the weighted means of its areas'.
ADDITIVE = ("mean", "headcount", "gap", "severity")
LEVELS = {"median": 0.5, "q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9}
#: Those that need the incomes in order.
ORDERED = ("gini", "quintile_share", *LEVELS)
NAMES = (*ADDITIVE, *ORDERED)
#: Those that need a poverty line. They and ``gini`` are shares, unless there are negative incomes.
OF_THE_POOR = ADDITIVE[1:]
QUINTILES = (0.2, 0.8)
_SHORT = 256
_WANTED = np.array([*QUINTILES, *LEVELS.values()])


def terms(incomes: Any, line: Any) -> list[Any]:
    """Each household's value of each of ``ADDITIVE``, with NumPy or JAX."""
    shortfall = namespace(incomes).maximum(line - incomes, 0) * (1 / line)
    return [incomes, 1.0 * (incomes < line), shortfall, shortfall * shortfall]


def quantiles(incomes: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """(rows, levels), from sorted incomes and their weights (rows, n).

    Each income stands at the middle of its weight, with the least at 0 and the greatest at 1, and a quantile
    is interpolated between two. With equal weights that is NumPy's default.
    """
    if incomes.shape[1] == 1:
        return incomes.repeat(len(levels), axis=1)
    middles = weights.cumsum(axis=1) - weights / 2
    wanted = middles[:, :1] + levels * (middles[:, -1:] - middles[:, :1])
    # A level that falls on an income must not miss it by a rounding error, for the sake of the quintiles.
    places = [row.searchsorted(own * (1 + 1e-12), "right") for row, own in zip(middles, wanted, strict=True)]
    rows, upper = np.arange(len(incomes))[:, None], np.clip(places, 1, incomes.shape[1] - 1)
    (low, high), (start, end) = ((x[rows, upper - 1], x[rows, upper]) for x in (incomes, middles))
    return np.asarray(low + (high - low) * ((wanted - start) / (end - start)).clip(0, 1))


def of_sorted(incomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows, ORDERED), from sorted incomes and their weights (rows, n)."""
    limits, amounts, below = quantiles(incomes, weights, _WANTED), weights * incomes, weights.cumsum(axis=1)
    whole = below[:, -1]
    gini = np.einsum("rn,rn->r", amounts, 2 * below - weights) / (whole * amounts.sum(axis=1)) - 1
    poorest, richest = (
        np.einsum("rn,rn->r", amounts, inside)
        for inside in (incomes <= limits[:, :1], incomes > limits[:, 1:2])
    )
    return np.column_stack([gini, richest / poorest, limits[:, 2:]])


def _of_equal_weights(incomes: np.ndarray) -> np.ndarray:
    """As ``of_sorted``. Every sum is then one fixed combination of a row, unless a quintile ends in a tie.

    Simulated incomes are tied only where they stop at a bound.
    """
    n = incomes.shape[1]
    places = _WANTED * (n - 1)
    lower = (places * (1 + 1e-12)).astype(int)
    low, high, rank = incomes[:, lower], incomes[:, np.minimum(lower + 1, n - 1)], np.arange(n)
    sums = np.array([np.ones(n), (2 * rank + 1) / n - 1, rank <= lower[0], rank > lower[1]]) @ incomes.T
    limits = low + (high - low) * (places - lower).clip(0)
    found = np.column_stack([sums[1] / sums[0], sums[3] / sums[2], limits[:, 2:]])
    at_bound = (low == incomes[:, :1]) | (high == incomes[:, -1:])
    if (tied := ((low == high) & at_bound)[:, :2].any(axis=1)).any():
        found[tied] = of_sorted(incomes[tied], np.ones((tied.sum(), n)))
    return found


def _sorted(incomes: np.ndarray) -> np.ndarray:
    """Long rows are sorted in single precision, twice as fast, if that leaves five digits of their range."""
    largest = abs(incomes[0]).max()
    if incomes.shape[1] > _SHORT and 1e-20 < largest < min(100 * np.ptp(incomes[0]), 1e20):
        incomes = incomes.astype(np.float32)
    incomes.sort(axis=1)
    return incomes.astype(float, copy=False)


@np.errstate(divide="ignore", invalid="ignore")
def ordered(incomes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(rows, ORDERED), from simulated incomes (rows, n), whose order it may change, and weights (n,)."""
    if weights.min() == weights.max():
        return _of_equal_weights(_sorted(incomes))
    order = incomes.argsort(axis=1)
    return of_sorted(np.take_along_axis(incomes, order, axis=1), weights[order])


@np.errstate(divide="ignore", invalid="ignore")
def of_area(incomes: np.ndarray, weights: np.ndarray, line: float) -> np.ndarray:
    """(NAMES,), from incomes and weights (n,). Their order changes nothing, even among equal incomes."""
    order = np.lexsort((weights, incomes))
    means = np.array(terms(incomes, line)) @ weights / weights.sum()
    return np.append(means, of_sorted(incomes[None, order], weights[None, order]))
