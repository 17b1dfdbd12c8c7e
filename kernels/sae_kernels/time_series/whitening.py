"""Two ways to whiten each area's direct estimates (T,) under V = K + D·C·D, with NumPy or JAX.

K is the covariance of the effects, which all areas share. D holds an area's standard errors, and C = LL'
their correlations. Both ways give W⁻¹ for V = WW' over the observed periods, with W lower triangular. The
Kalman filter costs O(Tn²) for n states, which hold as many past sampling errors as C has lags. Past a few
lags a dense factor is faster, at O(T³).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace, scan
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.linalg import dot
from sae_kernels.core.regression import inverse_root
from sae_kernels.effects.effect import Effect, Parameters

#: Lags, up to which the filter is the faster.
MOST_LAGS = 16


def covariance_of(effects: Sequence[Effect], parameters: Parameters, periods: int) -> Any:
    return sum((effect.covariance(parameters, periods) for effect in effects), np.zeros((periods, periods)))


def _over_states(left: Any, right: Any) -> Any:
    """Σ left[j]·right[j], for left (n, ..., m) and right (n, m)."""
    return (left * right.reshape(len(right), *[1] * (left.ndim - 2), -1)).sum(0)


class Filter(NamedTuple):
    """What the Kalman filter found, but for the data. A period that is not observed has a scale of 0."""

    loadings: Any  # (T, n, m)
    persistence: Any  # (T, n)
    gains: Any  # (T, n, m): from a whitened innovation to the states
    scales: Any  # (T, m): 1 over each innovation's standard deviation

    def forward(self, values: Any) -> Any:
        """W⁻¹ times values (T, m)."""

        def step(means: Any, own: tuple["Filter", Any]) -> tuple[Any, Any]:
            loadings, persistence, gains, scales = own[0]
            means = persistence[:, None] * means
            innovation = scales * (own[1] - _over_states(means, loadings))
            return means + gains * innovation, innovation

        return scan(step, 0 * self.gains[0], (self, values))[1]

    def backward(self, values: Any) -> Any:
        """W⁻¹' times values (T, m)."""

        def step(scores: Any, own: tuple["Filter", Any]) -> tuple[Any, Any]:
            loadings, persistence, gains, scales = own[0]
            solved = scales * (own[1] - _over_states(scores, gains))
            return persistence[:, None] * (scores + loadings * solved), solved

        return scan(step, 0 * self.gains[0], (self, values), reverse=True)[1]


class Dense(NamedTuple):
    inverse: Any  # (m, T, T): W⁻¹, with zeros for the periods that are not observed

    def forward(self, values: Any) -> Any:
        return dot(self.inverse, values.T[..., None])[..., 0].T

    def backward(self, values: Any) -> Any:
        return dot(values.T[:, None], self.inverse)[:, 0].T


class Whitened(NamedTuple):
    way: Filter | Dense
    columns: Any  # (m, T, c)
    log_determinant: Any  # of V, over all areas


def _states(
    effects: Sequence[Effect], parameters: Parameters, periods: int, lags: int
) -> tuple[Any, Any, Any]:
    """The loadings (T, e) of the effects' states; the persistence (T, n) and the shocks (T, n, n) of all.

    The last lags + 1 states are the sampling errors' own innovations. Each new one takes the oldest one's
    place.
    """
    xp, parts = namespace(parameters), [effect.states(parameters, periods) for effect in effects]
    each = {
        name: (part.loadings[:, j], part.persistence) for part in parts for j, name in enumerate(part.names)
    }
    names, newest = (
        np.array([*each, *[""] * (lags + 1)]),
        np.arange(periods)[:, None] % (lags + 1) == np.arange(lags + 1),
    )
    renewed = np.pad(1.0 * newest, ((0, 0), (len(each), 0)))
    shocks = renewed[:, :, None] * np.eye(len(names))
    for part in parts:
        picks = 1.0 * (names[:, None] == np.array(part.names))
        places = picks.argmax(1)
        shocks = shocks + part.shocks[:, places[:, None], places] * np.outer(picks.sum(1), picks.sum(1))
    persistence = xp.array([*(own for _, own in each.values()), *[1.0] * (lags + 1)]) * (1 - renewed)
    return np.reshape([own for own, _ in each.values()], (-1, periods)).T, persistence, shocks


def filtered(
    effects: Sequence[Effect], parameters: Parameters, spread: Any, root: Any, lags: int, columns: Any
) -> Whitened:
    """``spread`` (T, m) is D, or 0 where nothing is observed; ``root`` is L, (T, T) or (m, T, T).

    ``columns`` (T, c, m) are whitened on the way.
    """
    xp, (periods, areas), times = namespace(parameters, spread), spread.shape, np.arange(len(spread))[:, None]
    shared, persistence, shocks = _states(effects, parameters, periods, lags)
    sources = times - (times - np.arange(lags + 1)) % (lags + 1)
    band = xp.moveaxis(root.reshape(-1, periods, periods)[:, times, sources.clip(0)] * (sources >= 0), 0, 2)
    loadings = xp.concatenate(
        [xp.broadcast_to(shared[..., None], (*shared.shape, areas)), band * spread[:, None]], 1
    )

    def step(carry: tuple[Any, Any], own: tuple[Any, ...]) -> tuple[tuple[Any, Any], tuple[Any, ...]]:
        (covariance, means), (loadings, seen, values, kept, shocks) = carry, own
        gains = _over_states(covariance, loadings)
        scales = seen / xp.sqrt(xp.where(seen, _over_states(gains, loadings), 1))
        gains, innovations = (
            computed_once(scales * x) for x in (gains, values - _over_states(means, loadings))
        )
        covariance = (covariance - gains[:, None] * gains) * (kept[:, None] * kept)[..., None] + shocks[
            ..., None
        ]
        return (covariance, (means + gains[:, None] * innovations) * kept[:, None, None]), (
            gains,
            scales,
            innovations,
        )

    size, ahead = loadings.shape[1], (xp.roll(x, -1, 0) for x in (persistence, xp.asarray(shocks)))
    start = shocks[0][..., None] + xp.zeros(areas), xp.zeros((size, *columns.shape[1:]))
    gains, scales, innovations = scan(step, start, (loadings, spread > 0, columns, *ahead))[1]
    log_determinant = -2 * log(xp.where(spread > 0, scales, 1)).sum()
    return Whitened(
        Filter(loadings, persistence, gains, scales), xp.moveaxis(innovations, 2, 0), log_determinant
    )


def factored(
    effects: Sequence[Effect], parameters: Parameters, spread: Any, root: Any, columns: Any
) -> Whitened:
    """As ``filtered``."""
    xp, scaled = namespace(parameters, spread), spread.T[:, :, None] * root
    both = (spread.T > 0)[:, :, None] & (spread.T > 0)[:, None]
    whole = covariance_of(effects, parameters, len(spread)) + dot(scaled, scaled.mT)
    inverse = inverse_root(xp.where(both, whole, xp.eye(len(spread))))
    log_determinant = -2 * log(xp.diagonal(inverse, axis1=1, axis2=2)).sum()
    return Whitened(Dense(inverse * both), dot(inverse * both, xp.moveaxis(columns, 2, 0)), log_determinant)
