"""From pairs of neighbours to the banded matrices of a spatial effect."""

from typing import Any

import numpy as np

from sae_jax.data.neighbours import adjacency, components, row_standardised
from sae_jax.models.mixed.ordering import arranged
from sae_jax.models.prepared import on_host
from sae_kernels.core.banded import Banded
from sae_kernels.effects import bym2, sar
from sae_kernels.effects.spatial import Order


def _banded(matrix: Any, order: Order, block: int, spare: float = 0.0) -> Banded:
    """``spare`` fills the diagonal past the last area."""
    entries, blocks = matrix.tocoo(), np.zeros((2, len(order.area) // block, block, block))
    (own, row), (other, column) = (np.divmod(order.place[each], block) for each in entries.coords)
    upper = own <= other
    blocks[(other - own)[upper], own[upper], row[upper], column[upper]] = entries.data[upper]
    unused = np.flatnonzero(~order.real) % block
    blocks[0, -1, unused, unused] = spare
    return Banded(*blocks)


def bym2_graph(pairs: np.ndarray, areas: int) -> bym2.Graph:
    from scipy import sparse

    matrix = adjacency(pairs, areas)
    (order, block), degree, label = arranged(matrix), matrix.sum(1), components(matrix)
    linked, own, tie = label >= 0, np.maximum(label, 0), np.zeros(areas)
    tie[np.flatnonzero(linked)[np.unique(label[linked], return_index=True)[1]]] = 1

    def scaled(scale: np.ndarray) -> bym2.Graph:
        factor = np.where(linked, scale[own], 1)
        precision = sparse.diags_array(factor) @ (sparse.diags_array(degree + tie + ~linked) - matrix)
        vectors = map(order.placed, (1.0 * linked, tie * np.sqrt(factor), own.astype(np.int32)))
        return bym2.Graph._make((order, _banded(precision, order, block, 1.0), *vectors, scale))

    return scaled(on_host(bym2.scales, scaled(np.ones(label.max() + 1))))


def sar_graph(pairs: np.ndarray, areas: int) -> sar.Graph:
    matrix = adjacency(pairs, areas)
    narrow, weights = arranged(matrix), row_standardised(matrix)  # its limit comes before any product
    both, square, root = weights + weights.T, weights.T @ weights, np.maximum(matrix.sum(1), 1) ** -0.5
    order, block = arranged(both + square)
    similar = _banded(matrix * root[:, None] * root, *narrow)
    return sar.Graph(order, _banded(both, order, block), _banded(square, order, block), similar)
