"""An order of the areas in which neighbours share a block or lie in adjacent ones, with small blocks.

A factorisation costs the square of their size. The reverse Cuthill-McKee order spreads from one point, so its
front is an arc, where a straight one would be shorter. Several sweeps across the map are therefore tried.
They use whole numbers alone, so that no rounding can change the order, and with it the draws.
"""

from bisect import bisect_left
from itertools import islice, pairwise
from typing import Any

import numpy as np

from sae_jax.data import limits
from sae_kernels.effects.spatial import Order

_SMALLEST_BLOCK = 8  # below it a block's arithmetic costs less than starting on it
_MOST_GAIN = 3  # that a search is expected to make; a graph further than that beyond a limit gets none
_RETURNS = 2  # sweeps that go back over the best order so far


def _band(links: Any, sweep: np.ndarray) -> int:
    place, (rows, columns) = np.argsort(sweep), links.nonzero()
    return int(np.abs(place[rows] - place[columns]).max())


def _smoothed(links: Any, values: np.ndarray, times: int) -> np.ndarray:
    """Averages over neighbours, at a finer scale. They straighten a sweep's fronts."""
    values, count = values.astype(np.int64) << 16, 1 + links.sum(1)
    for _ in range(times):
        values = (values + links @ values) // count
    return values


def _sweeps(links: Any) -> list[np.ndarray]:
    """The areas from one end of each component to the other. Each end is the area farthest from the last."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    label = connected_components(links, directed=False)[1]
    lasts = np.bincount(label).cumsum() - 1

    def by(values: np.ndarray) -> np.ndarray:
        return np.lexsort((values, label))

    def from_farthest(steps: np.ndarray) -> np.ndarray:
        return dijkstra(links, indices=by(steps)[lasts], min_only=True)

    one = from_farthest(from_farthest(from_farthest(label)))
    other = from_farthest(one)
    along = _smoothed(links, one - other, 64)
    return [by(along), by(-along), by(-one), by(-other)]


def _filled(neighbours: list[list[int]], sweep: list[int], size: int) -> list[int]:
    """Each block takes what borders on the last, and then the sweep's next areas. Empty if one overflows."""
    order: list[int] = []
    placed: set[int] = set()
    bordering: set[int] = set()
    waiting = (area for area in sweep if area not in placed)
    while len(order) < len(sweep):
        if len(bordering) > size:
            return []
        placed |= bordering
        block = [*sorted(bordering), *islice(waiting, size - len(bordering))]
        placed.update(block)
        order += block
        bordering = set().union(*(neighbours[area] for area in block)) - placed
    return order


def _narrowed(links: Any, plain: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The best order and size found, given an order that fits blocks of this size."""
    neighbours = [links.indices[start:stop].tolist() for start, stop in pairwise(links.indptr)]

    def better(sweep: list[int], order: np.ndarray, size: int) -> tuple[np.ndarray, int]:
        sizes = range(_SMALLEST_BLOCK, size)
        if not (sizes and _filled(neighbours, sweep, sizes[-1])):
            return order, size
        size = sizes[bisect_left(sizes[:-1], True, key=lambda own: bool(_filled(neighbours, sweep, own)))]
        return np.array(_filled(neighbours, sweep, size)), size

    best = plain, size
    for sweep in (*_sweeps(links), plain, plain[::-1]):
        best = better(sweep.tolist(), *best)
    for _ in range(_RETURNS):
        best = better(np.argsort(_smoothed(links, -np.argsort(best[0]), 2), kind="stable").tolist(), *best)
    return best


def arranged(matrix: Any) -> tuple[Order, int]:
    """The order for a symmetric, sparse matrix, and the size of its blocks, of which it has two or more."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    links, areas = (matrix != 0).astype(np.int64).tocsr(), matrix.shape[0]
    plain = reverse_cuthill_mckee(links, symmetric_mode=True), np.arange(areas)
    band, area = min(((_band(links, each), each) for each in plain), key=lambda pair: pair[0])
    block = min(max(band, _SMALLEST_BLOCK), (areas + 1) // 2)
    if block <= _MOST_GAIN * min(limits.MOST_BAND, limits.MOST_BAND_ENTRIES / areas):
        area, block = _narrowed(links, area, block)
    limits.check_band(areas, block)
    padded = np.pad(area.astype(np.int32), (0, -areas % block))
    return Order(padded, np.arange(len(padded)) < areas, np.argsort(area).astype(np.int32)), block
