"""A density of one log variance, tabulated where it has its mass, and used as a proposal."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from sae_kernels.core.elementary import log
from sae_kernels.core.random import Shape, Source

_WIDEST = 70.0  # the search starts from variances between exp(−70) and exp(70), in standardised units
_TAIL_RATE = 0.25  # slower than the tail of any proper posterior here, which keeps the weights bounded
_KNOTS, _ODDS = 21, 5.0


class Grid(NamedTuple):
    nodes: Array  # (k,), evenly spaced
    log_density: Array  # (k,), 0 at its peak

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        weights = jax.nn.softmax(self.log_density)
        mean = (weights * self.nodes).sum()
        return mean, jnp.sqrt((weights * (self.nodes - mean) ** 2).sum())


def locate(
    log_density: Callable[[Array], Array],
    dtype: DTypeLike,
    nodes: int,
    drop: float,
    passes: int,
    power: Array | None = None,
) -> Grid:
    """Zoom in, ``passes`` times, on the range where the log density is within ``drop`` of its peak.

    With a ``power``, the range also holds that moment of the variance.
    """
    fractions = jnp.linspace(0, 1, nodes, dtype=dtype)

    def zoom(_: int, grid: Grid) -> Grid:
        step = grid.nodes[1] - grid.nodes[0]
        inside = grid.log_density >= -drop
        if power is not None:
            tilted = grid.log_density + power * grid.nodes
            inside |= tilted >= tilted.max() - drop
        low = jnp.where(inside, grid.nodes, jnp.inf).min() - step
        high = jnp.where(inside, grid.nodes, -jnp.inf).max() + step
        points = low + (high - low) * fractions
        values = log_density(points)
        return Grid(points, values - values.max())

    return lax.fori_loop(0, passes, zoom, Grid(_WIDEST * (2 * fractions - 1), jnp.zeros(nodes, dtype)))


def _pieces(grid: Grid) -> tuple[Array, Array, Array, Array]:
    """The proposal's pieces: their edges, their log densities there, their slopes and their growths.

    A piece starts at an edge and runs over a width, along which its density changes by the factor
    1 + growth. The two tails run outwards until the density is 0.
    """
    heights = jnp.maximum(grid.log_density, -30)
    step = grid.nodes[1] - grid.nodes[0]
    rises = jnp.diff(heights)
    rises = jnp.where(jnp.abs(rises) < 1e-6, 1e-6, rises)
    edges = jnp.concatenate([grid.nodes[:1], grid.nodes])
    starts = jnp.concatenate([heights[:1], heights])
    slopes = jnp.pad(rises / step, 1, constant_values=(_TAIL_RATE, -_TAIL_RATE))
    return edges, starts, slopes, jnp.pad(jnp.expm1(rises), 1, constant_values=-1)


def log_proposal(grid: Grid, points: Array) -> Array:
    """The log density that ``propose`` would report for these points."""
    edges, starts, slopes, _ = _pieces(grid)
    place = (points - grid.nodes[0]) / (grid.nodes[1] - grid.nodes[0])
    piece = jnp.clip(jnp.floor(place) + 1, 0, len(grid.nodes)).astype(jnp.int32)
    return starts[piece] + slopes[piece] * (points - edges[piece])


def propose(source: Source, grid: Grid, shape: Shape) -> tuple[Array, Array]:
    """Draws and their log density (up to a constant).

    The proposal is log-linear between the nodes and has exponential tails, so it covers the whole line and
    a Metropolis test makes it exact.
    """
    edges, starts, slopes, growths = _pieces(grid)
    cumulative = jnp.cumsum(jnp.exp(starts) * jnp.abs(growths / slopes))
    piece = (cumulative[:-1] < source.uniform(shape)[..., None] * cumulative[-1]).sum(-1)
    change = jnp.log1p(source.uniform(shape) * growths[piece])
    return edges[piece] + change / slopes[piece], starts[piece] + change


class Quantiles(NamedTuple):
    """Many densities, each by its quantiles (k, ...) at evenly spaced log odds.

    A logistic variate is carried through them, linearly between them and beyond them. That gives exponential
    tails, and costs less than ``propose``.
    """

    knots: Array

    @classmethod
    def of(cls, grid: Grid) -> "Quantiles":
        """From grids (nodes, ...)."""
        heights = jnp.exp(grid.log_density)
        masses = (heights[1:] + heights[:-1]) / (heights[1:] + heights[:-1]).sum(0) + 1e-9
        levels = jax.nn.sigmoid(jnp.linspace(-_ODDS, _ODDS, _KNOTS, dtype=heights.dtype))
        below = levels.reshape(-1, *[1] * masses.ndim) - (masses.cumsum(0) - masses)
        return cls(grid.nodes[0] + (grid.nodes[1] - grid.nodes[0]) * jnp.clip(below / masses, 0, 1).sum(1))

    def propose(self, uniforms: Array) -> tuple[Array, Array]:
        """Draws (..., n) of densities (k, n), and the reciprocals of their densities, up to a constant."""
        place = (log(uniforms / (1 - uniforms)) + _ODDS) * ((_KNOTS - 1) / (2 * _ODDS))
        piece = jnp.clip(jnp.floor(place), 0, _KNOTS - 2)
        index = piece.astype(jnp.int32) + _KNOTS * jnp.arange(self.knots.shape[1], dtype=jnp.int32)
        low, high = (self.knots.T.ravel().at[index + j].get(mode="promise_in_bounds") for j in (0, 1))
        return low + (high - low) * (place - piece), (high - low) / (uniforms * (1 - uniforms))
