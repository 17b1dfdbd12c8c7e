"""Coordinates in which a density of a few parameters (d,) is about standard normal, with NumPy or JAX.

The log of a variance that may be 0, or the logit of a share, has a long exponential tail. So each parameter
is first bent: on either side of its mode it is a quadratic in a value whose tail is normal. Those values are
then whitened by their mean and covariance, which importance sampling finds.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace, while_loop
from sae_kernels.core.linalg import dot, solve_lower
from sae_kernels.core.newton import inverse_curvature
from sae_kernels.core.regression import lower_root

_FLATTEST = 0.25  # curvature at the mode
_REACH = 5.0  # standard deviations, at which each tail is measured
_MOST_BEND = 2.0
_WIDER = 1.5  # the importance sample's spread, over that of the density
_MOST_ROUNDS = 6


class Coordinates(NamedTuple):
    mode: Any  # (d,)
    spread: Any  # (d,): of each parameter, with the others at the mode
    bends: Any  # (2, d): below it and above it
    centre: Any  # (d,): of the unbent values
    axes: Any  # (d, d): a root of their covariance

    def place(self, zeta: Any) -> tuple[Any, Any]:
        """The parameters (..., d) at these coordinates, and the log of their Jacobian, up to a constant."""
        xp, values = namespace(self, zeta), self.centre + dot(zeta, self.axes.T)
        growth = abs(values) * xp.where(values < 0, self.bends[0], self.bends[1])
        return self.mode + self.spread * values * (1 + growth), xp.log1p(2 * growth).sum(-1)

    def stretched(self, zeta: Any, place: int, factor: Any) -> Any:
        """The coordinates (d,) with one parameter's unbent value multiplied, which is also the Jacobian."""
        value = self.centre[place] + dot(self.axes[place], zeta)
        return zeta + solve_lower(self.axes, (np.arange(len(zeta)) == place) * value * (factor - 1))


@functools.cache
def _even_normals(size: int) -> np.ndarray:
    """Points (count, d) that stand for a standard normal: an additive lattice, with its mirror image."""
    ratio = max(np.roots([1, *[0] * (size - 1), -1, -1]).real)
    uniforms = (0.5 + np.arange(1, 5 + 2 * size * (size + 2))[:, None] / ratio ** np.arange(1, size + 1)) % 1
    normals = np.vectorize(NormalDist().inv_cdf)(uniforms)
    normals = np.vstack([normals, -normals])
    return normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T


def _bent(log_density: Callable[[Any], Any], mode: Any, hessian: Any) -> Coordinates:
    xp, size = namespace(mode), len(mode)
    spread = xp.maximum(abs(xp.nan_to_num(hessian.diagonal())), _FLATTEST) ** -0.5
    heights = log_density(mode + _REACH * spread * np.vstack([np.zeros(size), -np.eye(size), np.eye(size)]))
    reached = xp.sqrt(2 * xp.clip(xp.nan_to_num(heights[0] - heights[1:]), 0.1, _REACH**2 / 2)).reshape(
        2, size
    )
    bends = xp.minimum((_REACH / reached - 1) / reached, _MOST_BEND)
    axes = inverse_curvature(-hessian, _FLATTEST) / spread[:, None]
    return Coordinates(
        mode, spread, bends, 0 * mode, lower_root(dot(axes, axes.T))
    )  # which no rounding can turn


def normalising(log_density: Callable[[Any], Any], mode: Any, hessian: Any) -> Coordinates:
    """Rounds of importance sampling go on until one changes little. Each gives the last some weight.

    ``log_density`` takes points (n, d).
    """
    xp, size = namespace(mode), len(mode)
    offsets, identity = _WIDER * _even_normals(size), np.eye(size)

    def improve(state: tuple[Coordinates, Any, Any]) -> tuple[Coordinates, Any, Any]:
        old, _, rounds = state
        points, jacobian = old.place(offsets)
        density = log_density(points) + jacobian + (offsets**2).sum(1) / (2 * _WIDER**2)
        weights = xp.exp(density - density.max())
        weights = weights / weights.sum()
        mean, trust = dot(weights, offsets), 1 / (1 + size * (weights**2).sum())
        covariance = trust * dot((offsets - mean).T * weights, offsets - mean) + (1 - trust) * identity
        sound = xp.isfinite(root := lower_root(covariance)).all()
        centre, axes = old.centre + dot(old.axes, mean), dot(old.axes, root)
        new = old._replace(centre=xp.where(sound, centre, old.centre), axes=xp.where(sound, axes, old.axes))
        return new, xp.maximum(abs(mean).max(), abs(covariance - identity).max()) > 0.3, rounds + 1

    start = _bent(log_density, mode, hessian), xp.array(True), xp.array(0)
    return while_loop(lambda state: state[1] & (state[2] < _MOST_ROUNDS), improve, start)[0]
