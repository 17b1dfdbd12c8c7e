"""The work on a census, a tile of households at a time and in a few worlds at once.

A tile has one shape for every census, so each kernel is compiled once. It is cut into strips, each of one
area, and what does not fill a strip has a weight of 0. Here the worlds have a column for each strip, not each
area.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.elementary import normal_tail
from sae_kernels.core.random import Source
from sae_kernels.poverty import indicators
from sae_kernels.poverty.worlds import Worlds

WORLDS, HOUSEHOLDS, STRIP = 8, 8192, 32
STRIPS = HOUSEHOLDS // STRIP
_FEW_COLUMNS = 32
#: For each family, the indicators whose expectation has a closed form.
CLOSED = {"log": indicators.ADDITIVE, "none": indicators.ADDITIVE, "box-cox": ("headcount",)}


class Tile(NamedTuple):
    design: Any  # (p, HOUSEHOLDS)
    weights: Any  # (HOUSEHOLDS,)


def _of_households(values: Array) -> Array:
    return jnp.repeat(values, STRIP, axis=1)


def _centres(tile: Tile, worlds: Worlds) -> Array:
    """A short sum is fused with what follows, and is twice as fast as a product of matrices."""
    if len(tile.design) > _FEW_COLUMNS:
        return worlds.beta @ tile.design + _of_households(worlds.effect)
    terms = (worlds.beta[:, j, None] * column for j, column in enumerate(tile.design))
    return sum(terms, _of_households(worlds.effect))


def _sums(terms: list[Any], weights: Array) -> list[Array]:
    """(WORLDS, STRIPS) of each. If they were stacked, XLA would fuse them into one loop, 15 times as slow."""
    return [(term * weights).reshape(WORLDS, STRIPS, STRIP).sum(-1) for term in terms]


def realised(
    family: str, summed: int, kept: bool, tile: Tile, worlds: Worlds, limits: Array, seed: Array
) -> tuple[list[Array], Array | None]:
    """Simulate every household. ``limits`` are the line and the ceiling, and ``seed`` is two words.

    Returns each strip's weighted sums for the first ``summed`` additive indicators, and the incomes (WORLDS,
    HOUSEHOLDS) if they are ``kept``.
    """
    source = Source(jax.random.wrap_key_data(seed, impl="threefry2x32"), tile.design.dtype)
    errors = _of_households(worlds.sd) * source.normal((WORLDS, HOUSEHOLDS))
    incomes = worlds.transform.inverse(family, _centres(tile, worlds) + errors, limits[1])
    sums = _sums(indicators.terms(incomes, limits[0])[:summed], tile.weights)
    return sums, incomes if kept else None


def _normal(z: Array) -> tuple[Array, Array]:
    """Φ(z) and φ(z)."""
    tail, density = normal_tail(z)
    return jnp.where(z < 0, tail, 1 - tail), density


def expected(
    family: str, summed: int, tile: Tile, worlds: Worlds, line: Array, threshold: Array
) -> list[Array]:
    """Each strip's weighted sums of the expectations of the first ``summed`` indicators of ``CLOSED``.

    ``threshold`` (WORLDS, 1) is the line on the transformed scale. They follow from the partial moments of
    the normal and the lognormal distribution below it.
    """
    centre, sd = _centres(tile, worlds), _of_households(worlds.sd)
    z = (threshold - centre) * _of_households(1 / worlds.sd)
    poor, density = _normal(z)
    if family == "box-cox":
        terms = [poor]
    elif family == "none":
        relative = sd / line
        terms = [
            centre,
            poor,
            relative * (z * poor + density),
            relative**2 * ((z * z + 1) * poor + z * density),
        ]
    else:
        mean, top = jnp.exp(centre + sd * sd / 2), line + worlds.shift
        first = mean * _normal(z - sd)[0]
        second = mean * mean * _of_households(jnp.exp(worlds.sd**2)) * _normal(z - 2 * sd)[0]
        gap, severity = top * poor - first, top * (top * poor - 2 * first) + second
        terms = [mean - worlds.shift, poor, gap * (1 / line), severity * (1 / line**2)]
    return _sums(terms[:summed], tile.weights)
