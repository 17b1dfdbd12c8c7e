"""Cells laid out as (layers, m), with an area in each column.

Where the areas have about as many cells each, that spares gathering each cell's effect and scattering its
terms back, neither of which a CPU can vectorise.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_MOST_LAYERS = 32  # their sums are written out
_MOST_WASTE = 2  # places for each real cell


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layers:
    """How many the sample's cells take, and the population's. None leaves those cells in one list."""

    sample: int | None = None
    population: int | None = None


def layers_for(area: np.ndarray, areas: int) -> int | None:
    """Given the areas of the cells; None unless layers are a saving."""
    most = int(np.bincount(area).max(initial=0))
    return most if 1 < most <= _MOST_LAYERS and most * areas <= _MOST_WASTE * len(area) else None


def layered(values: Any, real: Array, area: Array, layers: int, areas: int) -> Any:
    """Arrays (c, ...) as (layers, m, ...), with 0 to spare. The ``real`` cells are sorted by area."""
    counts = jax.ops.segment_sum(real.astype(jnp.int32), area, areas)
    layer = jnp.where(real, real.cumsum() - 1 - (counts.cumsum() - counts)[area], layers)

    def lay(x: Array) -> Array:
        return jnp.zeros((layers, areas, *x.shape[1:]), x.dtype).at[layer, area].set(x, mode="drop")

    return jax.tree.map(lay, values)
