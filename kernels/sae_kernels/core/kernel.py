"""The one shape that every sampler has, and the loop that runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from sae_kernels.core.compact import compact

_FEW = 32


def _unchanged(value: Any) -> Any:
    return value


def _as_it_is(state: Any, data: Any) -> Any:
    return state


def _call(function: Callable, argument: Any) -> Any:
    return function(argument)


def _scan(body: Callable, state: Any, variates: Any) -> tuple[Any, Any]:
    """``lax.scan``, but large variates are fetched a step ahead.

    XLA's CPU backend does not vectorise arithmetic that it has fused with a slice at a changing index.
    """
    leaves, structure = jax.tree.flatten(variates)
    large = {i: leaf for i, leaf in enumerate(leaves) if leaf[0].size > _FEW}
    if compact.value or not large:
        return lax.scan(body, state, variates)

    def fetch(step: Array | int) -> dict[int, Array]:
        return {i: lax.dynamic_index_in_dim(leaf, step, keepdims=False) for i, leaf in large.items()}

    def ahead(carry: tuple, inputs: tuple) -> tuple:
        (state, fetched), (following, small) = carry, inputs
        own = [(fetched | small)[i] for i in range(len(leaves))]
        state, output = body(state, jax.tree.unflatten(structure, own))
        return (state, fetch(following)), output

    following = np.roll(np.arange(len(leaves[0]), dtype=np.uint32), -1)
    small = {i: leaf for i, leaf in enumerate(leaves) if i not in large}
    result: tuple = lax.scan(ahead, (state, fetch(0)), (following, small))
    return result[0][0], result[1]


@dataclass(frozen=True)
class Kernel:
    """A Markov kernel for one chain, as pure functions. It is hashable, so it can be a static argument.

    The random variates of many steps are drawn together ahead of the loop, where they vectorise, and
    whatever does not feed the next step is drawn after the loop, for the kept states only.
    """

    #: (key, data) → an overdispersed starting state.
    init: Callable[[Array, Any], Any]
    #: (key, data, steps) → the variates of that many steps, along a leading axis.
    variates: Callable[[Array, Any, int], Any]
    #: (variates of one step, state, data) → the next state, and a NamedTuple of scalars about the step.
    advance: Callable[[Any, Any, Any], tuple[Any, Any]]
    #: (key, kept parts of states along a leading axis, data) → named draws in the user's units.
    complete: Callable[[Array, Any, Any], dict[str, Array]]
    #: state → the part of it that ``complete`` needs.
    keep: Callable[[Any], Any] = _unchanged
    #: The model's data → the data that the functions above take. Runs once for all chains.
    prepare: Callable[[Any], Any] = _unchanged
    #: Raise it when a state of the same form comes to mean something else. Checkpoints then start new chains.
    revision: int = 0
    #: (state, data) → the state that ``advance`` takes, with large parts that follow from the rest; and the
    #: way back. Those parts then last for one run, and stay out of checkpoints.
    unfold: Callable[[Any, Any], Any] = _as_it_is
    fold: Callable[[Any], Any] = _unchanged
    #: Whether a step is mostly dense factors and products, which a CPU does faster one chain at a time.
    factorises: bool = False
    #: Whether a step is many small operations, which a CPU does faster as one piece of machine code.
    piecemeal: bool = False
    #: (function, argument) → function(argument). The loop over steps is called through it.
    call_loop: Callable[[Callable, Any], Any] = _call

    def step(self, key: Array, state: Any, data: Any) -> tuple[Any, Any]:
        """One transition."""
        variates = jax.tree.map(lambda x: x[0], self.variates(key, data, 1))
        state, info = self.advance(variates, self.unfold(state, data), data)
        return self.fold(state), info

    def run(self, key: Array, state: Any, data: Any, draws: int, thin: int = 1) -> tuple[Any, dict, Any]:
        """Take draws × thin steps. Returns the last state, the draws, and each draw's mean info."""

        def body(state: Any, variates: Any) -> tuple[Any, Any]:
            state, info = self.advance(variates, state, data)
            return state, (self.keep(state), info)

        step_key, completion_key = jax.random.split(key)
        start = self.unfold(state, data), self.variates(step_key, data, draws * thin)
        state, (kept, info) = self.call_loop(lambda start: _scan(body, *start), start)
        kept = jax.tree.map(lambda x: x[thin - 1 :: thin], kept)
        info = jax.tree.map(lambda x: x.reshape(draws, -1).mean(-1), info)
        return self.fold(state), self.complete(completion_key, kept, data), info
