"""A proposal for a few parameters (d,), learnt from their log density with NumPy or JAX.

It is a mixture of t distributions in the ``coordinates`` that make the density about standard normal. Rounds
of importance sampling fit it, so it follows a bent ridge, or two variances of which either
may vanish. A Metropolis test removes whatever error is left.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core.arrays import namespace, scan, while_loop
from sae_kernels.core.coordinates import Coordinates, normalising
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import dot
from sae_kernels.core.random import Source
from sae_kernels.core.regression import inverse_root, lower_root

_DEGREES = 8  # even, so that a χ² is a sum of exponentials
#: The share and the spread of the last component, which is never fitted and keeps the weights bounded.
_GUARD = 0.03, 2.5
_MOST_ROUNDS, _UPDATES = 6, 5

_FLATTER = (
    0.8  # the power of the density that is fitted, since a proposal does better too wide than too narrow
)
_GOOD = 0.75  # the efficiency of importance sampling at which the rounds end


class Proposal(NamedTuple):
    coordinates: Coordinates
    shares: Any  # (K,)
    means: Any  # (K, d)
    roots: Any  # (K, d, d): lower triangular, of the components' scale matrices
    inverses: Any  # of the roots

    def _components(self, zeta: Any) -> tuple[Any, Any]:
        """For points (..., d), each component's squared distance and its density, both (..., K)."""
        xp, gaps = namespace(self, zeta), zeta[..., None, None, :] - self.means[:, None]
        squares = ((self.inverses * gaps).sum(-1) ** 2).sum(-1)
        height = xp.diagonal(self.inverses, axis1=1, axis2=2).prod(-1)
        return squares, height * xp.exp(-(_DEGREES + zeta.shape[-1]) / 2 * log(1 + squares / _DEGREES))

    def log_density(self, zeta: Any) -> Any:
        """Up to a constant."""
        return log((self._components(zeta)[1] * self.shares).sum(-1))

    def draw(self, source: Source, count: int) -> Array:
        """Points (count, d) in the coordinates."""
        chosen = (self.shares.cumsum()[:-1] < source.uniform((count, 1))).sum(1)
        scale = (-source.log_uniform((count, _DEGREES // 2)).mean(1, keepdims=True)) ** -0.5
        normals = source.normal((count, 1, self.means.shape[1]))
        return self.means[chosen] + scale * (self.roots[chosen] * normals).sum(-1)


@functools.cache
def _variates(components: int, each: int, size: int) -> np.ndarray:
    """(K, each, d) of the t distribution, in mirrored pairs. They are the same in every run."""
    generator, half = np.random.default_rng(0), (components, each // 2)
    values = (
        generator.normal(size=(*half, size)) / generator.gamma(_DEGREES / 2, 2 / _DEGREES, (*half, 1)) ** 0.5
    )
    return np.concatenate([values, -values], 1)


def _updated(old: Proposal, zeta: Any, weights: Any) -> Proposal:
    """A step of EM on weighted points. What a component was counts as a few points, so none collapses."""
    xp, size, count = namespace(old), zeta.shape[1], 1 / (weights**2).sum()
    squares, densities = old._components(zeta)
    belonging = (weights[:, None] * densities * old.shares / dot(densities, old.shares)[:, None]).T[:-1]
    pulls, shares = belonging * (_DEGREES + size) / (_DEGREES + squares.T[:-1]), belonging.sum(1)
    past = size / count
    means = (dot(pulls, zeta) + past * old.means[:-1]) / (pulls.sum(1) + past)[:, None]
    gaps = zeta - means[:, None]
    scatter = dot(gaps.mT * pulls[:, None], gaps) + past * dot(old.roots, old.roots.mT)[:-1]
    scatter = scatter / (shares + past)[:, None, None]
    shares = (1 - _GUARD[0]) * (shares + past / 4) / (shares + past / 4).sum()
    fitted = shares, means, lower_root(scatter), inverse_root(scatter)
    sound = xp.isfinite(fitted[-1]).all()
    pairs = zip(fitted, old[1:], strict=True)
    return Proposal(old.coordinates, *(xp.where(sound, xp.concatenate([x, y[-1:]]), y) for x, y in pairs))


def learn(log_density: Callable[[Any], Any], mode: Any, hessian: Any, points: int) -> Proposal:
    """``log_density`` takes (n, d), and a round gives it about so many ``points``. 0 says no rounds."""
    xp, size, coordinates = namespace(mode), len(mode), normalising(log_density, mode, hessian)
    count = int(np.clip(points // (4 * size * (size + 3)), 1, 7))
    variates = _variates(count + 1, 2 * max(points // (2 * count + 2), 1), size)
    offsets = variates[:-1, 0] - variates[:-1, 0].mean(0)
    roots = np.array([*[0.85 if count > 1 else 0.95] * count, _GUARD[1]])[:, None, None] * np.eye(size)
    shares = np.array([*[(1 - _GUARD[0]) / count] * count, _GUARD[0]])
    first = shares, np.vstack([0.4 * offsets, np.zeros(size)]), roots, np.linalg.inv(roots)

    def improve(state: tuple[Proposal, Any, Any]) -> tuple[Proposal, Any, Any]:
        old, _, rounds = state
        zeta = (old.means[:, None] + dot(variates, old.roots.mT)).reshape(-1, size)
        (placed, jacobian), densities = coordinates.place(zeta), old._components(zeta)[1]
        target = log_density(placed) + jacobian
        target = xp.exp(_FLATTER * (target - target.max()))
        weights = target / densities.mean(1)
        efficiency = weights.mean() ** 2 / (weights * target / dot(densities, old.shares)).mean()
        weights = xp.minimum(
            weights, weights.sum() / len(zeta) ** 0.5
        )  # so that no one point decides the fit
        new = scan(lambda x, _: (_updated(x, zeta, weights / weights.sum()), None), old, xp.arange(_UPDATES))
        return new[0], efficiency < _GOOD, rounds + 1

    start = Proposal(coordinates, *map(xp.asarray, first)), xp.array(True), xp.array(0)
    if not points:
        return start[0]
    return while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), improve, start)[0]
