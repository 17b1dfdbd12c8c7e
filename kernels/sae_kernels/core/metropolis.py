"""The Metropolis-Hastings test, and the moves that several samplers share."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


class Info(NamedTuple):
    """The share of a step's proposals that were accepted."""

    acceptance: Array


class BlockInfo(NamedTuple):
    """The same, for a sampler that moves the areas' effects and the parameters in turn."""

    acceptance: Array
    parameter_acceptance: Array


def choose(accepted: Array, proposed: Tree, current: Tree) -> Tree:
    """The proposal where accepted. ``accepted`` is matched with the leading axes of every leaf."""

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (new.ndim - accepted.ndim)), new, old)

    return jax.tree.map(pick, proposed, current)


def decide(log_uniform: Array, log_ratio: Array, proposed: Tree, current: Tree) -> tuple[Tree, Array]:
    """Accept with probability min(1, ratio); a NaN ratio rejects. Returns the state and the verdicts."""
    accepted = log_uniform < log_ratio
    return choose(accepted, proposed, current), accepted


def independence_step(variates: tuple[Any, Array], state: Any, prepared: Any) -> tuple[Any, Info]:
    """A kernel's ``advance`` for proposals made ahead, whose ``log_weight`` is target over proposal."""
    proposal, log_uniform = variates
    state, accepted = decide(log_uniform, proposal.log_weight - state.log_weight, proposal, state)
    return state, Info(accepted)


def turned(current: Array, turn: Array, deviation: Array, mean: Array | None = None) -> Array:
    """A proposal that is reversible under the normal law of mean + deviation (Neal 1998).

    ``turn`` is the sine of an angle. At 1 the proposal is independent of the current value. A negative turn
    stands for the obtuse angle of that sine, which overshoots the mean. That is 0 unless it is given.
    """
    kept = jnp.copysign(jnp.sqrt(1 - turn**2), turn)
    return (kept * current if mean is None else mean + kept * (current - mean)) + abs(turn) * deviation
