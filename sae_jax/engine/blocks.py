"""How chains start and step. A fit calls these block by block, and a batch of replicates scans them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import add, itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_jax.engine.store import NARROW
from sae_jax.engine.turns import for_cpu, fused_loop, taking_turns
from sae_kernels.core.compact import compact
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.kernel import Kernel

_BLOCK_VALUES = 2**17  # a chain's variates for one block stay about the size of a core's cache


def is_key(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def derive_key(seed: Array, path: Array) -> Array:
    """Fold a path, such as (restart, chain, block), into a whole number or a key. Block 0 is the start."""
    root = seed if is_key(seed) else jax.random.key(seed, impl="threefry2x32")
    return lax.scan(lambda key, index: (jax.random.fold_in(key, index), None), root, path)[0]


def block_length(width: int, thin: int) -> int:
    """Draws in a block. It depends on the model alone, so that the draws do not depend on the machine."""
    steps = 2 ** int(np.clip(round(math.log2(_BLOCK_VALUES / width)), 3, 9))
    return max(1, steps // thin)


def _each_chain(kernel: Kernel, function: Callable, *arguments: Any) -> Any:
    """Batching traces every loop again, and gains nothing in code that is not optimised."""
    if compact.value or taking_turns.value or (kernel.factorises and for_cpu.value):
        return lax.map(lambda own: function(*own), arguments)
    return jax.vmap(function)(*arguments)


def start(kernel: Kernel, seed: Array, paths: Array, data: Any) -> tuple[Any, Any]:
    """The prepared data, and the starting states of each group in ``paths`` (groups, chains, path)."""
    prepared = kernel.prepare(data)
    states = lax.map(
        partial(_each_chain, kernel, lambda path: kernel.init(derive_key(seed, path), prepared)), paths
    )
    return prepared, [jax.tree.map(itemgetter(group), states) for group in range(len(paths))]


def sums_about(values: Array, origin: Array, axis: int = 0) -> tuple[Array, Array]:
    """The sum and the sum of squares of values less an origin, in double precision."""
    # Rows added one by one fuse into a vector loop, and a long reduction does not.
    parts = jnp.split(values, math.gcd(values.shape[axis], 16), axis)
    gaps = [(part - origin).astype(jnp.float64) for part in parts]
    first, second = (computed_once(reduce(add, terms)) for terms in (gaps, [gap**2 for gap in gaps]))
    return first.sum(axis), second.sum(axis)


def run_block(
    kernel: Kernel,
    positive: frozenset[str],
    draws: int,
    thin: int,
    seed: Array,
    paths: Array,
    states: Any,
    data: Any,
) -> Any:
    """The next states of the chains in ``paths`` (chains, path), their draws, info and sums."""

    def one_chain(path: Array, state: Any) -> Any:
        state, drawn, info = kernel.run(derive_key(seed, path), state, data, draws, thin)
        if compact.value:
            return state, drawn, info, {}
        wide = {name: log(x) if name in positive else x for name, x in drawn.items() if x[0].size > NARROW}
        wide = {name: x.reshape(draws, -1) for name, x in wide.items()}  # summed while they are in the cache
        return state, drawn, info, {name: sums_about(x, x[0]) for name, x in wide.items()}

    return _each_chain(kernel, one_chain, paths, states)


def run_fit_block(kernel: Kernel, *arguments: Any) -> Any:
    """``run_block`` for the few chains of one fit, whose operations are smaller than those of a study."""
    if kernel.piecemeal and for_cpu.value and not compact.value:
        kernel = replace(kernel, call_loop=fused_loop)
    return run_block(kernel, *arguments)
