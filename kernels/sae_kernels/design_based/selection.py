"""Selection without replacement, as a mask (members,) over a list whose groups are runs of members."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.random import Source

#: Inclusion probabilities are whole multiples of 1/CERTAIN, so that they sum exactly to a sample's size.
CERTAIN = 2**36


def distinct(source: Source, first: Array, count: Array, active: Array, members: int) -> Array:
    """Each ``active`` slot takes a member of its own, among the ``count`` from ``first`` on.

    A slot draws again for as long as another holds its member. No member is favoured, so all sets of one size
    are equally likely. A few rounds do, if the slots take at most half of their group.
    """
    slot = jnp.arange(len(first), dtype=np.int32)

    def draw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, waiting, holder = state
        member = first + (source.uniform(slot.shape, attempt) * count).astype(np.int32)
        wanted = jnp.where(waiting, member, members)
        holder = holder.at[wanted].min(slot, mode="drop")
        waiting &= holder[member] != slot
        return attempt + 1, waiting, holder.at[wanted].set(-1, mode="drop")

    start = jnp.int32(0), active, jnp.full(members, len(slot), np.int32)
    return lax.while_loop(lambda state: state[1].any(), draw, start)[2] < 0


class Simple(NamedTuple):
    """Simple random samples in each group. Of a group that is mostly sampled, the rest is drawn instead."""

    first: Any  # (slots,)
    count: Any  # (slots,)
    inverted: Any  # (members,) bool

    @classmethod
    def of(cls, sizes: np.ndarray, wanted: np.ndarray) -> "Simple":
        slots = np.minimum(wanted, sizes - wanted)
        first, count = (np.repeat(x, slots).astype(np.int32) for x in (sizes.cumsum() - sizes, sizes))
        return cls(first, count, np.repeat(slots < wanted, sizes))

    def select(self, source: Source) -> Array:
        active = jnp.ones(len(self.first), bool)
        return distinct(source, self.first, self.count, active, len(self.inverted)) ^ self.inverted


class Systematic(NamedTuple):
    """Systematic selection from each group in a random order (Madow 1949; Hartley and Rao 1962)."""

    group: Any  # (members,)
    chance: Any  # (members,) int64: the inclusion probability, times CERTAIN

    def select(self, source: Source) -> Array:
        order = jnp.argsort(self.group + source.uniform(self.group.shape) / 2, stable=False)
        start = (source.uniform(self.group.shape) * CERTAIN).astype(np.int64)[self.group]
        chance = self.chance[order]
        chosen = (start + chance.cumsum()) % CERTAIN < chance
        return jnp.zeros_like(chosen).at[order].set(chosen, unique_indices=True)
