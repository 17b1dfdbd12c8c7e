"""The indicators of a census in given worlds, a block of areas at a time.

A domain is what gets a figure: an area, or a region of several. The blocks, their tiles and so the random
variates follow from the numbers of households alone, and not from the machine or from how the census was
read.
"""

import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from sae_jax.data.households import Households
from sae_jax.engine import devices
from sae_jax.engine.compiled import compiled
from sae_jax.indicators.wanted import Indicators
from sae_kernels.core.padding import coefficient_bucket, pad
from sae_kernels.poverty import indicators, tiles
from sae_kernels.poverty.indicators import ADDITIVE, ORDERED
from sae_kernels.poverty.tiles import CLOSED, HOUSEHOLDS, STRIP, STRIPS, WORLDS
from sae_kernels.poverty.worlds import Worlds, part

_BLOCK = 8 * HOUSEHOLDS  # a block ends with the domain that brings it to this many
_INCOMES = 2**21  # that are held at a time, unless one call gives more
_AHEAD = 8  # calls that the device is given before the first result is read, so that it never waits
_COLUMNS = 8  # the design is padded to a multiple


class Census:
    """Households, and what is asked of them. ``domains`` are lists of areas; by default each area is one.

    Attributes:
        blocks: The domains of each.
        closed, open: The indicators whose expectations have a closed form, and the others.
    """

    def __init__(
        self,
        households: Households,
        wanted: Indicators,
        family: str,
        ceiling: float,
        domains: Sequence[np.ndarray] | None = None,
    ) -> None:
        self.households, self.wanted, self.family, self.ceiling = households, wanted, family, ceiling
        self.domains = np.arange(len(households.count))[:, None] if domains is None else domains
        self.closed = [name for name in wanted.names if name in CLOSED[family]]
        self.open = [name for name in wanted.names if name not in self.closed]
        self.blocks = list(self._blocks())
        self.block = functools.lru_cache(devices.cores())(functools.partial(Block, self))

    def _blocks(self) -> Iterator[range]:
        first = held = 0
        for place, areas in enumerate(self.domains):
            held += _strips(self.households.count[areas]).sum() * STRIP
            if held >= _BLOCK or place == len(self.domains) - 1:
                yield range(first, place + 1)
                first, held = place + 1, 0

    def areas(self, block: range) -> np.ndarray:
        return np.concatenate([self.domains[place] for place in block])

    def size(self, block: range) -> int:
        return int(self.households.count[self.areas(block)].sum())


def _strips(count: np.ndarray) -> np.ndarray:
    return -(-count // STRIP)


def _summed(names: Sequence[str], order: Sequence[str]) -> int:
    """How many of ``order`` it takes to have all the names that are among them."""
    return max((order.index(name) + 1 for name in names if name in order), default=0)


class Block:
    """Some domains, laid out in tiles on a device. Worlds must have a column for each of its ``areas``."""

    def __init__(self, census: Census, block: range, device: Any) -> None:
        self._census, self._device, self.areas = census, device, census.areas(block)
        count, self.domains = census.households.count[self.areas], len(block)
        strips, p = _strips(count), census.households.totals.shape[1]
        first, length = STRIP * (strips.cumsum() - strips), -(-strips.sum() // STRIPS) * HOUSEHOLDS
        design, self._weights = np.zeros((coefficient_bucket(p, _COLUMNS), length)), np.zeros(length)
        for area, start, n, end in zip(self.areas, first, count, [*first[1:], length], strict=True):
            matrix, self._weights[start : start + n] = census.households.of_area(area)
            design[:p, start : start + n], design[:p, start + n : end] = matrix.T, matrix[:1].T
        self._strip_areas = pad(
            np.repeat(np.arange(len(count)), strips), length // STRIP, fill=len(count) - 1
        )
        self._tiles = [
            jax.device_put(
                tiles.Tile(design[:, i : i + HOUSEHOLDS], self._weights[i : i + HOUSEHOLDS]), device
            )
            for i in range(0, length, HOUSEHOLDS)
        ]
        bounds = np.cumsum([0, *(len(census.domains[place]) for place in block)])
        self._first_strips = first[bounds[:-1]] // STRIP
        self._sizes = np.add.reduceat(self._weights, first[bounds[:-1]])
        #: Where each domain's households lie.
        self._places = [
            slice(first[a], first[a] + count[a])
            if b == a + 1
            else np.concatenate([first[i] + np.arange(count[i]) for i in range(a, b)])
            for a, b in itertools.pairwise(bounds)
        ]

    def _in_tiles(
        self,
        kernel: Callable[..., Any],
        static: tuple[Any, ...],
        worlds: Worlds,
        more: Callable[[Worlds, int, int], tuple[Any, ...]],
    ) -> Iterator[tuple[slice, int, Any]]:
        """The rows of worlds, the tile and the result of each call. ``more`` gives its last arguments."""
        program, count, begun = None, len(worlds.beta), deque[tuple[slice, int, Any]]()
        for start in range(0, count, WORLDS):
            own = part(worlds, np.arange(start, start + WORLDS).clip(max=count - 1), self._strip_areas)
            own = own._replace(beta=pad(own.beta, None, len(self._tiles[0].design)))
            for place, tile in enumerate(self._tiles):
                here = part(own, slice(None), slice(place * STRIPS, (place + 1) * STRIPS))
                arguments = tile, here, *more(own, start // WORLDS, place)
                program = program or compiled(kernel, static, arguments, self._device)
                begun.append((slice(start, start + WORLDS), place, program(*arguments)))
                if len(begun) > _AHEAD:
                    yield begun.popleft()
        yield from begun

    def _totals(self, count: int, summed: int) -> np.ndarray:
        """Room for the sums (indicators, worlds, tiles, strips)."""
        return np.empty((summed, count + -count % WORLDS, len(self._tiles), STRIPS))

    def _means(self, totals: np.ndarray) -> np.ndarray:
        """(indicators, worlds, domains)."""
        flat = totals.reshape(*totals.shape[:2], len(self._strip_areas))
        return np.asarray(np.add.reduceat(flat, self._first_strips, axis=2) / self._sizes)

    def expected(self, worlds: Worlds, names: Sequence[str]) -> np.ndarray:
        """(worlds, domains, names), in closed form."""
        family, line, count = self._census.family, np.array(self._census.wanted.line), len(worlds.beta)
        totals = self._totals(count, summed := _summed(names, CLOSED[family]))

        def more(own: Worlds, *_: int) -> tuple[Any, ...]:
            return line, own.transform.forward(family, line)

        for rows, tile, sums in self._in_tiles(tiles.expected, (family, summed), worlds, more):
            for total, values in zip(totals, sums, strict=True):
                total[rows, tile] = values
        found = dict(zip(CLOSED[family], self._means(totals)[:, :count], strict=False))
        # Where no one is poor, rounding can leave a little less than nothing.
        return np.dstack([found[name] if name == "mean" else found[name].clip(0) for name in names])

    def realised(self, worlds: Worlds, names: Sequence[str], random: np.random.Generator) -> np.ndarray:
        """(worlds, domains, names), with every household simulated once in each world."""
        count, length = len(worlds.beta), len(self._weights)
        seeds = random.integers(2**32, size=(-(-count // WORLDS), len(self._tiles), 2), dtype=np.uint32)
        step = min(max(_INCOMES // (length * WORLDS), 1), len(seeds)) * WORLDS
        incomes = None if set(names) <= set(ADDITIVE) else np.empty((step, length))
        return np.vstack(
            [
                self._realised(part(worlds, slice(i, i + step)), names, seeds[i // WORLDS :], incomes)
                for i in range(0, count, step)
            ]
        )

    def _realised(
        self, worlds: Worlds, names: Sequence[str], seeds: np.ndarray, incomes: np.ndarray | None
    ) -> np.ndarray:
        census, count = self._census, len(worlds.beta)
        limits, totals = (
            np.array([census.wanted.line, census.ceiling]),
            self._totals(count, _summed(names, ADDITIVE)),
        )
        static = census.family, len(totals), incomes is not None
        for rows, tile, (sums, drawn) in self._in_tiles(
            tiles.realised, static, worlds, lambda _, call, tile: (limits, seeds[call, tile])
        ):
            for total, values in zip(totals, sums, strict=True):
                total[rows, tile] = values
            if incomes is not None:
                incomes[rows, tile * HOUSEHOLDS : (tile + 1) * HOUSEHOLDS] = drawn
        found = dict(zip(ADDITIVE, self._means(totals)[:, :count], strict=False))
        if incomes is not None:
            found |= self._of_incomes(incomes[:count], names)
        return np.dstack([found[name] for name in names])

    def _of_incomes(self, incomes: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
        """(worlds, domains) of each indicator that is not additive."""
        own = {name: function for name, function in self._census.wanted.own.items() if name in names}
        built_in = () if set(ORDERED).isdisjoint(names) else ORDERED
        found = np.empty((len(own) + len(built_in), len(incomes), len(self._places)))
        for domain, places in enumerate(self._places):
            values, weights = incomes[:, places], self._weights[places]
            for row, function in enumerate(own.values()):
                found[row, :, domain] = function(values, weights, self._device)
            if built_in:
                found[len(own) :, :, domain] = indicators.ordered(values, weights).T
        return dict(zip([*own, *built_in], found, strict=True))
