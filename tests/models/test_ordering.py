"""The order of a map's areas. An entry outside its blocks would be lost, and wide blocks are slow."""

import numpy as np
import pytest
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree

from sae_jax.data.neighbours import adjacency
from sae_jax.models.mixed.ordering import arranged
from tests.support.maps import lattice_pairs


def near_pairs(random, areas, length, neighbours):
    """Of points in a strip of width 1, with about that many neighbours each."""
    points = random.random((areas, 2)) * [length, 1]
    return KDTree(points).query_pairs((neighbours * length / areas / np.pi) ** 0.5, output_type="ndarray")


@pytest.mark.parametrize("areas", [2, 3, 17, 60, 500])
@pytest.mark.parametrize("neighbours", [1, 4, 12, 80])
def test_each_area_has_one_place_and_its_neighbours_lie_in_the_blocks_beside_it(areas, neighbours):
    """With few neighbours there are many islands and components."""
    random = np.random.default_rng(areas + neighbours)
    for length in (1, 3, 20):
        pairs = np.vstack([near_pairs(random, areas, length, neighbours), [0, 1]])
        order, block = arranged(adjacency(pairs, areas))
        assert np.array_equal(order.area[order.place], np.arange(areas))
        assert np.array_equal(np.flatnonzero(order.real), np.sort(order.place))
        assert len(order.area) % block == 0
        assert block < areas <= len(order.area) < areas + block
        assert abs(np.diff(order.place[pairs] // block)).max() <= 1


def test_a_lattice_with_corner_neighbours_is_swept_along_its_length():
    """From a corner, the front has two sides and is twice as long."""
    cell = np.arange(20 * 45).reshape(20, 45)
    corners = [(cell[1:, 1:], cell[:-1, :-1]), (cell[1:, :-1], cell[:-1, 1:])]
    pairs = np.vstack([lattice_pairs(20, 45), *(np.stack(ends, -1).reshape(-1, 2) for ends in corners)])
    shuffled = np.random.default_rng(0).permutation(cell.size)[pairs]
    assert arranged(adjacency(shuffled, cell.size))[1] == 20


def test_irregular_maps_get_narrower_blocks_than_the_reverse_cuthill_mckee_order_gives():
    random, shares = np.random.default_rng(1), []
    for length in (1, 1.5, 2, 3, 5):
        matrix = adjacency(pairs := near_pairs(random, 1500, length, 8), 1500)
        place = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
        shares.append(arranged(matrix)[1] / abs(np.diff(place[pairs])).max())
    assert max(shares) <= 1
    assert np.mean(shares) < 0.8
