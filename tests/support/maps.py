"""Small maps, and the dense matrices that the sparse algebra is checked against."""

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components


def broken_pairs(areas):
    """Two components of unlike shapes, and the last area an island."""
    half = areas // 2
    return np.array(
        [(i, i + 1) for i in range(areas - 2) if i != half] + [(i, i + 3) for i in range(half - 2)]
    )


def lattice_pairs(rows, columns):
    cell = np.arange(rows * columns).reshape(rows, columns)
    ends = [(cell[:, :-1], cell[:, 1:]), (cell[:-1], cell[1:])]
    return np.vstack([np.column_stack([first.ravel(), second.ravel()]) for first, second in ends])


def pairs_table(pairs, template="{:03}"):
    return pd.DataFrame(pairs, columns=["first", "second"]).map(template.format)


def dense(pairs, areas):
    matrix = np.zeros((areas, areas))
    matrix[pairs[:, 0], pairs[:, 1]] = matrix[pairs[:, 1], pairs[:, 0]] = 1
    return matrix


def icar_covariance(pairs, areas):
    matrix, covariance = dense(pairs, areas), np.eye(areas)
    label = connected_components(matrix)[1]
    for own in (np.ix_(label == each, label == each) for each in np.flatnonzero(np.bincount(label) > 1)):
        inverse = np.linalg.pinv(np.diag(matrix[own].sum(1)) - matrix[own], 1e-10, hermitian=True)
        covariance[own] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance


def row_weights(pairs, areas):
    matrix = dense(pairs, areas)
    return matrix / np.maximum(matrix.sum(1), 1)[:, None]


def sar_covariance(pairs, areas, rho):
    root = np.linalg.inv(np.eye(areas) - rho * row_weights(pairs, areas))
    return root @ root.T


def squares(rows, columns, name="area"):
    """A map of unit squares, whose ids are those of ``pairs_table``."""
    import geopandas
    from shapely import box

    shapes = [box(j, i, j + 1, i + 1) for i in range(rows) for j in range(columns)]
    return geopandas.GeoDataFrame({name: [f"{i:03}" for i in range(len(shapes))]}, geometry=shapes, crs=3857)
