"""The prior of one period's effect given the area's other periods, in time linear in the periods."""

from typing import NamedTuple

import numpy as np

Number = np.ndarray | float


class Effects(NamedTuple):
    """a + u + w, where u_t = persistence·u_(t−1) + N(0, step). Each entry is a number or (draw,)."""

    #: 1/var(a): 0 for a fixed effect.
    level_precision: Number
    #: The variance of u in the grid's first period.
    first: Number
    step: Number
    persistence: Number
    irregular: Number
    #: For a local linear trend: the precision of an area's first slope, and the variance of its steps.
    slope: tuple[Number, Number] | None = None


def _solve(values: np.ndarray, seen: np.ndarray, effects: Effects) -> tuple[np.ndarray, np.ndarray]:
    """K⁻¹·values and the diagonal of K⁻¹, for K the covariance of u + w over the cells seen.

    This is the Kalman filter and the smoother of de Jong (1989), for u and any slope. ``values``
    (period, column, area, draw) is overwritten.
    """
    shocks = [effects.step, *(effects.slope or ())[1:]]
    states, shape = len(shocks), (len(values), *values.shape[2:])

    def ahead(x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The transition matrix times x (state, ...)."""
        if states == 1:
            return effects.persistence * x
        return np.stack([x[0], x[0] + x[1]] if transposed else [x[0] + x[1], x[1]])

    weight, gain = np.empty(shape), np.empty((len(values), states, *shape[1:]))
    mean, variance = np.zeros((states, *values.shape[1:])), np.zeros((states, states, *shape[1:]))
    for j, first in enumerate([effects.first, *shocks[1:]]):
        variance[j, j] = first
    for t in range(len(values)):
        weight[t] = seen[t] / (variance[0, 0] + effects.irregular)
        gain[t] = variance[0] * weight[t]
        values[t] -= mean[0]
        mean = ahead(mean + gain[t, :, None] * values[t])
        left = variance - gain[t, :, None] * variance[0]
        left[0] = left[:, 0] = variance[0] * np.where(seen[t], effects.irregular * weight[t], 1)
        variance = ahead(ahead(left).swapaxes(0, 1))
        for j, shock in enumerate(shocks):
            variance[j, j] += shock
    score, information = np.zeros_like(mean), np.zeros_like(variance)
    for t in reversed(range(len(values))):
        values[t] = weight[t] * values[t] - (gain[t, :, None] * score).sum(0)
        pull = (information * gain[t]).sum(1)
        weight[t] += (gain[t] * pull).sum(0)
        score[0] += values[t]
        information[0] -= pull
        information[:, 0] -= pull
        information[0, 0] += weight[t]
        score, information = ahead(score, True), ahead(ahead(information, True).swapaxes(0, 1), True)
    return values, weight


def given_the_others(
    effect: np.ndarray, area: np.ndarray, period: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Each ``effect`` (draw, cell) less its mean given the area's other cells, and its variance given them.

    Where that distribution is flat, as for the only cell of an area with a fixed effect, both are 0.
    """
    counts, precisions = np.bincount(area)[area], [effects.level_precision, *(effects.slope or ())[:1]]
    flat = (counts <= len(precisions)) & np.all(effects.level_precision == 0)
    if not np.any(effects.first + effects.irregular):  # one cell of an area determines all the others
        free = (counts == 1) & ~flat
        return effect * free, free / np.where(free, np.reshape(effects.level_precision, (-1, 1)), 1)
    seen = np.zeros((period.max() + 1, area.max() + 1, 1), bool)
    seen[period, area] = True
    columns = [np.arange(len(seen))[:, None, None] ** power for power in range(len(precisions))]
    values = np.zeros((len(seen), 1 + len(columns), seen.shape[1], len(effect)))
    values[period, -1, area] = effect.T
    for j, column in enumerate(columns):
        values[:, j] = column
    solved, diagonal = _solve(values, seen, effects)
    with np.errstate(divide="ignore", invalid="ignore"):  # areas with no cell are never read
        for j, (column, precision) in enumerate(zip(columns, precisions, strict=True)):
            share = solved[:, j] / ((column * solved[:, j]).sum(axis=0) + precision)
            solved[:, j + 1 :] -= share[:, None] * (column[:, None] * solved[:, j + 1 :]).sum(axis=0)
            diagonal = diagonal - share * solved[:, j]
    variance = 1 / np.where(flat, np.inf, diagonal[period, area].T)
    return solved[period, -1, area].T * variance, variance
