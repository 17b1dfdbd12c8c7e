"""Moves that weigh several candidates at once, which vectorises where a loop of single proposals does not."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.random import Shape, Source

WINDOW = 16


def pick(log_weights: Array, uniforms: Array) -> Array:
    """The index to move to from candidate 0, leaving the weights (k,) invariant. Takes two uniforms.

    The weights are laid round a circle, and a uniform point of the current arc turns by about half
    of it (after Suwa and Todo 2010). That stays put less often than an independent choice would.
    The candidates' cyclic order must say nothing about which is the current one.
    """
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    weights = jnp.exp(log_weights - log_weights.max())
    ends = jnp.where(jnp.tri(len(weights), dtype=bool), weights, 0).sum(-1)
    point = uniforms[0] * ends[0] + (0.4 + 0.2 * uniforms[1]) * ends[-1]
    return (ends[:-1] <= jnp.where(point < ends[-1], point, point - ends[-1])).sum()


class Window(NamedTuple):
    offsets: Array  # (WINDOW,), starting with 0
    uniforms: Array  # (2,)


def draw_window(source: Source, spread: Array, shape: Shape) -> Window:
    """A lattice about as fine as ``spread``, with the current point at a uniformly random place in it."""
    spacing = spread * (0.7 + 0.8 * source.uniform((*shape, 1)))
    above = WINDOW * source.uniform((*shape, 1))
    places = jnp.arange(WINDOW, dtype=spacing.dtype)
    return Window(spacing * jnp.where(places <= above, places, places - WINDOW), source.uniform((*shape, 2)))


def slide(window: Window, point: Array, log_density: Callable[[Array], Array]) -> Array:
    """Move one number within its window. ``log_density`` takes and returns (WINDOW,) values."""
    candidates = point + window.offsets
    return candidates[pick(log_density(candidates), window.uniforms)]
