"""Steps that a CPU runs as one piece of machine code.

XLA calls each operation of a loop from an interpreter, and for NUTS on a small model that is four fifths of
the time. It spares only the smallest loops. Where it is safe, ``fused`` asks the same for a step of chains
that take turns, and ``fused_loop`` for a whole block of steps.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

#: What is traced within ``taking_turns(True)`` loops over its chains. It is for a CPU only.
taking_turns = jax.make_user_context(default_value=False)
#: Whether what is being traced is known to be for a CPU.
for_cpu = jax.make_user_context(default_value=False)

#: XLA does not document the attribute that asks for it, so only the series of JAX that were tried get it.
TRIED = jax.__version_info__[:2] in {(0, 10)}
_MOST_VALUES = 2**15  # in one array; beyond that the interpreter costs nothing, and a library does better
#: What needs no library. XLA cannot fuse sorting, factorising, callbacks or a scatter to several places.
_PLAIN = frozenset(
    """abs add add_any and atan atan2 bitcast_convert_type broadcast_in_dim clamp closed_call concatenate cond
    convert_element_type copy cos cumsum custom_jvp_call digamma div dot_general dynamic_slice
    dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite jit le
    lgamma log log1p logistic lt lt_to max min mul ne neg not or pad population_count pow random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_sum rem reshape rev rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin slice split sqrt square squeeze stack stop_gradient sub tanh transpose unstack while xor""".split()  # noqa: SIM905
)


def _can_fuse(jaxpr: Any, most: float = _MOST_VALUES) -> bool:
    """``most`` bounds the arrays of this level only, which may hold the values of many steps."""

    def plain(equation: Any) -> bool:
        if equation.primitive.name in ("scatter", "scatter-add"):
            return math.prod(equation.invars[1].aval.shape[:-1]) == 1
        return equation.primitive.name in _PLAIN

    def small(equation: Any) -> bool:
        whole = equation.primitive.name not in ("dynamic_slice", "jit")  # these may read a small part
        return all(x.aval.size <= most for x in (*equation.invars * whole, *equation.outvars))

    return all(
        plain(equation) and small(equation) and all(map(_can_fuse, core.jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _zero_from(values: list[Array]) -> Array:
    """Exactly 0, but the compiler cannot tell, so it must read them all."""
    plain = (jax.random.key_data(x) if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else x for x in values)
    return 0.0 * jnp.stack([x.ravel()[0].astype(float) > 0.5 for x in plain]).sum(dtype=float)


def fused(step: Callable[[Any], Any], state: Any) -> Any:
    """``step(state)``, as one piece of code if the chains are taking turns and XLA can make one."""
    return _as_one_piece(step, state, _MOST_VALUES) if taking_turns.value else step(state)


def fused_loop(loop: Callable[[Any], Any], start: Any) -> Any:
    """``loop(start)``, as one piece of code if XLA can make one of its steps."""
    return _as_one_piece(loop, start, math.inf)


def _as_one_piece(step: Callable[[Any], Any], state: Any, most: float) -> Any:
    """XLA aborts if simplifying leaves an input of such a piece unused.

    So none is empty, none can be seen to be constant, and all of them go into a result.
    """
    if not TRIED:
        return step(state)
    from jax.experimental.scheduling_groups import xla_metadata_call

    traced, shapes = jax.make_jaxpr(step, return_shape=True)(state)
    given = [jnp.asarray(x) for x in (*traced.consts, *jax.tree.leaves(state))]
    reals = [i for i, x in enumerate(traced.out_avals) if x.size and jnp.issubdtype(x.dtype, jnp.floating)]

    def run(inputs: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs[: len(traced.consts)], *inputs[len(traced.consts) :])

    @xla_metadata_call(xla_cpu_small_call="true", inlineable="false")
    def piece(inputs: list[Array]) -> tuple[list[Array], Array]:
        rest = iter(inputs)
        return run([next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in given]), _zero_from(inputs)

    if reals and _can_fuse(traced.jaxpr, most):
        results, zero = piece(jax.lax.optimization_barrier([x for x in given if x.size]))
        results = [x + zero.astype(x.dtype) if i in reals else x for i, x in enumerate(results)]
    else:
        results = run(given)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)
