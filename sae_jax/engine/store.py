"""The draws of a run, within a memory budget."""

import math
from collections.abc import Collection

import numpy as np

from sae_jax.engine.moments import Moments
from sae_jax.errors import InputError
from sae_jax.garbage import release_freed_memory

_FEWEST_KEPT = 16
_LARGE = 2 * 10**8  # bytes
NARROW = 32  # columns, up to which moments cost less in one pass at the end than block by block


class Store:
    """Keeps every ``stride``-th draw, and the moments of all. Threads may add to different chains at once."""

    def __init__(
        self,
        chains: int,
        shapes: dict[str, tuple],
        positive: frozenset[str],
        budget: int,
        single: Collection[str] = (),
    ) -> None:
        self.chains = chains
        self.positive = positive
        self.stride = 1
        self.total = self._fresh = 0
        self.draws = {
            name: np.empty((chains, 0, *shape), "float32" if name in single else float)
            for name, shape in shapes.items()
        }
        self.moments = {name: Moments(chains, math.prod(shape)) for name, shape in shapes.items()}
        self.info: dict[str, np.ndarray] = {}
        self._draw_bytes = 8 * chains * sum(math.prod(shape) for shape in shapes.values())
        self._capacity = budget // self._draw_bytes

    def extend(self, total: int, block: int = 1, offset: int = 0) -> None:
        """Make room for ``total`` draws in each chain, thinning those so far if need be."""
        if self._capacity < min(total, _FEWEST_KEPT):
            raise InputError(
                f"max_memory is too small to keep {_FEWEST_KEPT} draws of each chain: "
                f"raise it to at least {_FEWEST_KEPT * self._draw_bytes:,} bytes."
            )
        if total * self._draw_bytes > _LARGE:
            release_freed_memory()
        factor = math.ceil(total / (self.stride * self._capacity))
        self.stride *= factor
        self._fresh, self.total = self.total, total
        for name, old in self.draws.items():
            kept = old[:, ::factor]
            self.draws[name] = np.empty(
                (self.chains, math.ceil(total / self.stride), *old.shape[2:]), old.dtype
            )
            self.draws[name][:, : kept.shape[1]] = kept
            self.moments[name].extend(total, block, offset)

    def add(self, rows: slice, position: int, draws: dict, info: dict, sums: dict) -> None:
        """Take in consecutive draws of some chains, and any sums of them as ``Moments.add`` takes them."""
        slot = math.ceil(position / self.stride)
        for name, values in draws.items():
            kept = values[:, -position % self.stride :: self.stride]
            self.draws[name][rows, slot : slot + kept.shape[1]] = kept
            if not self._waits(name):
                self._add_moments(name, rows, position, values, sums.get(name))
        for name, values in info.items():
            self.info.setdefault(name, np.zeros(self.chains))[rows] += values.sum(1)

    def settle(self) -> None:
        """Finish the moments, once every chain has reached the total."""
        for name in filter(self._waits, self.draws):
            self._add_moments(name, slice(None), self._fresh, self.draws[name][:, self._fresh :], None)

    def _waits(self, name: str) -> bool:
        return self.stride == 1 and math.prod(self.draws[name].shape[2:]) <= NARROW

    def _add_moments(
        self, name: str, rows: slice, position: int, values: np.ndarray, sums: tuple | None
    ) -> None:
        flat = values.reshape(*values.shape[:2], -1)
        with np.errstate(all="ignore"):
            self.moments[name].add(rows, position, flat, sums, logarithm=name in self.positive)
