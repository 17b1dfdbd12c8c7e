"""Array operations that compute with NumPy on NumPy arrays, and with JAX on JAX's.

A function written with these is run as it is on the user's own table, with nothing to compile, and is vmapped
over the replicates of a study. Rows are left out by a boolean mask, and never by indexing with it.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Tree = TypeVar("Tree")
_FEW_COLUMNS = 64


def namespace(*trees: Any) -> Any:
    """``jax.numpy`` if any leaf is a JAX array, and otherwise NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def cast(tree: Tree, dtype: Any) -> Tree:
    """Every leaf as an array, the floats in the given precision."""

    def leaf(value: Any) -> Any:
        array = value if isinstance(value, jax.Array) else np.asarray(value)
        return array.astype(dtype, copy=False) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(leaf, tree)


def masked(mask: Any, values: Any, fill: Any = 0) -> Any:
    """``values`` (rows, ...), with ``fill`` in the rows outside the mask (rows,), whatever they held."""
    return namespace(mask, values).where(mask.reshape(-1, *[1] * (values.ndim - 1)), values, fill)


def segment_sum(values: Any, segment: Any, count: int) -> Any:
    """The sums (count, ...) of ``values`` (rows, ...) by ``segment`` (rows,), as floats."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values * 1.0, segment, count)
    if values.ndim == 1:
        return np.bincount(segment, values, count)
    if values.ndim > 2:
        flat = values.reshape(len(values), math.prod(values.shape[1:]))
        return segment_sum(flat, segment, count).reshape(count, *values.shape[1:])
    if (width := values.shape[1]) > _FEW_COLUMNS:
        places = segment[:, None] * np.int64(width) + np.arange(width)
        return np.bincount(places.ravel(), values.ravel(), count * width).reshape(-1, width)
    sums = [np.bincount(segment, column, count) for column in values.T]
    return np.reshape(sums, (values.shape[1], count)).T


def segment_min(values: Any, segment: Any, count: int) -> Any:
    """The least (count,) of floats (rows,) by ``segment``; infinite where there are none."""
    if namespace(values, segment) is jnp:
        return jax.ops.segment_min(values, segment, count)
    least = np.full(count, np.inf)
    np.minimum.at(least, segment, values)
    return least


def positions(mask: Any, count: int) -> Any:
    """Where a JAX mask (rows,) is true, in order, filled up to (count,) with zeros."""
    place = jnp.where(mask, mask.cumsum(dtype=np.int32) - 1, count)
    return jnp.zeros(count, np.int32).at[place].set(jnp.arange(len(mask), dtype=np.int32), mode="drop")


def median(values: Any, mask: Any) -> Any:
    """Of the values inside a mask, none negative; infinite if there are none."""
    xp, count = namespace(values, mask), mask.sum()
    flat = xp.where(mask, values, np.inf).ravel()
    # Their bits are in the same order, and XLA sorts integers four times as fast on a CPU.
    ordered = xp.sort(flat.view(f"int{8 * flat.itemsize}"), stable=False).view(flat.dtype)
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


def standard_deviation(values: Any, mask: Any) -> Any:
    """Of the values inside a mask, with their number as the divisor."""
    xp, count = namespace(values, mask), mask.sum()
    gaps = xp.where(mask, values - xp.where(mask, values, 0).sum() / count, 0)
    return xp.sqrt((gaps**2).sum() / count)


def while_loop(unfinished: Callable[[Tree], Any], step: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``lax.while_loop``, or Python's own for a state of NumPy arrays."""
    if namespace(state) is jnp:
        return lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def scan(
    step: Callable[[Tree, Any], tuple[Tree, Any]], carry: Tree, inputs: Any, reverse: bool = False
) -> Any:
    """``lax.scan``, or a loop of Python's for NumPy arrays."""
    if namespace(carry, inputs) is jnp:
        return lax.scan(step, carry, inputs, reverse=reverse)
    (leaves, structure), order, outputs = jax.tree.flatten(inputs), -1 if reverse else 1, []
    for own in zip(*(leaf[::order] for leaf in leaves), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, own))
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs[::order])


def in_turn(function: Callable[[Any], Any], inputs: Any) -> Any:
    """The stacked results of a function of each row of the inputs, taken one after another."""
    return scan(lambda _, own: (None, function(own)), None, inputs)[1]


def in_batches(function: Callable[[Any], Any], inputs: Any, size: int) -> Any:
    """The results (n, ...) of a function of many rows of an array (n, ...), from at most ``size`` at once."""
    if (count := len(inputs)) <= size:
        return function(inputs)
    batches = math.ceil(count / size)
    rows = np.arange(batches * math.ceil(count / batches)).reshape(batches, -1) % count
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], in_turn(function, inputs[rows]))
