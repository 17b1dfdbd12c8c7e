"""The variance of a total in each area, under stratified sampling of clusters.

It is the linearised variance (areas,) from scores (respondents,), with clusters taken as drawn with
replacement.
"""

from typing import NamedTuple

import numpy as np

ROUNDING = 1e-10  # a result this small beside its terms is taken to be zero


class Plan(NamedTuple):
    """How the sample was drawn. Clusters and strata are numbered from 0, without gaps."""

    cluster: np.ndarray  # (respondents,) the primary sampling unit
    stratum: np.ndarray  # (clusters,)
    factor: np.ndarray  # (strata,) one minus the sampling fraction


def total_variance(scores: np.ndarray, area: np.ndarray, areas: int, plan: Plan) -> np.ndarray:
    """Σ_h factor_h · n_h/(n_h − 1) · Σ_j (t_hj − mean_h)² by area, for cluster totals t of the scores.

    An area is a domain: all n_h clusters of a stratum count, with t = 0 if they miss the area. The
    scores sum to zero in each area, and a stratum's only cluster is compared with that zero.
    """
    cells, cell = np.unique(plan.cluster.astype(np.int64) * areas + area, return_inverse=True)
    totals = np.bincount(cell, scores)
    pieces, piece = np.unique(
        plan.stratum[cells // areas].astype(np.int64) * areas + cells % areas, return_inverse=True
    )
    stratum = pieces // areas
    size = np.bincount(plan.stratum)[stratum]
    mean = np.where(size > 1, np.bincount(piece, totals) / size, 0)
    squares = np.bincount(piece, (totals - mean[piece]) ** 2) + (size - np.bincount(piece)) * mean**2
    terms = plan.factor[stratum] * size / np.maximum(size - 1, 1) * squares
    variance = np.bincount(pieces % areas, terms, areas)
    # An area within one cluster has 0, and a model would take 1e-33 for a perfect measurement.
    return np.where(np.sqrt(variance) > ROUNDING * np.bincount(area, np.abs(scores), areas), variance, 0)
