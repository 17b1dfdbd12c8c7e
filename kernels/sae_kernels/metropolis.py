"""The Metropolis-Hastings test."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Tree = TypeVar("Tree")


class Info(NamedTuple):
    """The share of a step's proposals that were accepted."""

    acceptance: Array


def choose(accepted: Array, proposed: Tree, current: Tree) -> Tree:
    """The proposal where accepted. ``accepted`` is matched with the leading axes of every leaf."""

    def pick(new: Array, old: Array) -> Array:
        return jnp.where(accepted.reshape(accepted.shape + (1,) * (new.ndim - accepted.ndim)), new, old)

    return jax.tree.map(pick, proposed, current)


def decide(log_uniform: Array, log_ratio: Array, proposed: Tree, current: Tree) -> tuple[Tree, Array]:
    """Accept with probability min(1, ratio); a NaN ratio rejects. Returns the state and the verdicts."""
    accepted = log_uniform < log_ratio
    return choose(accepted, proposed, current), accepted
