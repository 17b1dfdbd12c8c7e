"""The draws of a run, within a memory budget."""

import math

import numpy as np

from sae_jax.engine.moments import Moments
from sae_jax.errors import InputError

_FEWEST_KEPT = 16


class Store:
    """Keeps every ``stride``-th draw, and the moments of all. Threads may add to different chains at once."""

    def __init__(self, chains: int, shapes: dict[str, tuple], positive: frozenset[str], budget: int) -> None:
        self.chains = chains
        self.positive = positive
        self.stride = 1
        self.total = 0
        self.draws = {name: np.empty((chains, 0, *shape)) for name, shape in shapes.items()}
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
        factor = math.ceil(total / (self.stride * self._capacity))
        self.stride *= factor
        self.total = total
        for name, old in self.draws.items():
            kept = old[:, ::factor]
            self.draws[name] = np.empty((self.chains, math.ceil(total / self.stride), *old.shape[2:]))
            self.draws[name][:, : kept.shape[1]] = kept
            self.moments[name].extend(total, block, offset)

    def add(self, rows: slice, position: int, draws: dict, info: dict, sums: dict) -> None:
        """Take in consecutive draws of some chains, and any sums of them as ``Moments.add`` takes them."""
        slot = math.ceil(position / self.stride)
        with np.errstate(all="ignore"):
            for name, values in draws.items():
                kept = values[:, -position % self.stride :: self.stride]
                self.draws[name][rows, slot : slot + kept.shape[1]] = kept
                flat = values.reshape(*values.shape[:2], -1)
                if name in self.positive:
                    self.moments[name].add(rows, position, np.log(flat))
                else:
                    self.moments[name].add(rows, position, flat, sums.get(name))
        for name, values in info.items():
            self.info.setdefault(name, np.zeros(self.chains))[rows] += values.sum(1)
