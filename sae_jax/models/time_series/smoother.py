"""The prior of one period's effect given the area's other periods, in time linear in the periods."""

from typing import NamedTuple

import numpy as np


class Effects(NamedTuple):
    """a + u + w, where u_t = persistence·u_(t−1) + N(0, step). Each entry is a number or (draw,)."""

    #: 1/var(a): 0 for a fixed effect.
    level_precision: np.ndarray | float
    #: The variance of u in the grid's first period.
    first: np.ndarray | float
    step: np.ndarray | float
    persistence: np.ndarray | float
    irregular: np.ndarray | float


def _solve(values: np.ndarray, seen: np.ndarray, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹·values and the diagonal of K⁻¹, for K the covariance of u + w over the cells seen.

    This is the Kalman filter and the smoother of de Jong (1989). ``values`` (period, column, area, draw)
    is overwritten.
    """
    phi, shape = effects.persistence, (len(values), *values.shape[2:])
    weight, gain = np.empty(shape), np.empty(shape)
    mean, variance = np.zeros(values.shape[1:]), np.broadcast_to(effects.first, shape[1:])
    for t in range(len(values)):
        weight[t] = seen[t] / (variance + effects.irregular)
        gain[t] = phi * variance * weight[t]
        values[t] -= mean
        mean = phi * mean + gain[t] * values[t]
        variance = phi**2 * variance * np.where(seen[t], effects.irregular * weight[t], 1) + effects.step
    score, information = np.zeros(values.shape[1:]), np.zeros(shape[1:])
    for t in reversed(range(len(values))):
        values[t] = weight[t] * values[t] - gain[t] * score
        score = values[t] + phi * score
        diagonal = weight[t] + gain[t] ** 2 * information
        information = weight[t] + (phi - gain[t]) ** 2 * information
        weight[t] = diagonal
    return values, weight


def given_the_others(
    effect: np.ndarray, area: np.ndarray, period: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Each ``effect`` (draw, cell) less its mean given the area's other cells, and its variance given them.

    Where that distribution is flat, as for the only cell of an area with a fixed effect, both are 0.
    """
    alone = np.bincount(area)[area] == 1
    flat = alone & np.all(effects.level_precision == 0)
    if not np.any(effects.first + effects.irregular):  # one cell of an area determines all the others
        free = alone & ~flat
        return effect * free, free / np.where(free, np.reshape(effects.level_precision, (-1, 1)), 1)
    seen = np.zeros((period.max() + 1, area.max() + 1, 1), bool)
    seen[period, area] = True
    values = np.zeros((len(seen), 2, seen.shape[1], len(effect)))
    values[period, 0, area], values[:, 1] = effect.T, 1
    solved, diagonal = _solve(values, seen, effects)
    score, ones = solved[:, 0], solved[:, 1]
    with np.errstate(divide="ignore", invalid="ignore"):  # areas with no cell are never read
        share = ones / (ones.sum(axis=0) + effects.level_precision)
    score, diagonal = score - share * score.sum(axis=0), diagonal - share * ones
    variance = 1 / np.where(flat, np.inf, diagonal[period, area].T)
    return score[period, area].T * variance, variance
