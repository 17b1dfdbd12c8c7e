"""The variance of a total in each area, under stratified sampling of clusters, with NumPy or JAX.

It is the linearised variance (areas,) from scores (respondents,). Where clusters have unequal inclusion
probabilities it is the approximation of Brewer (2002), which needs no joint ones.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace, segment_sum

ROUNDING = 1e-10  # a result this small beside its terms is taken to be zero


class Stage(NamedTuple):
    """One stage of sampling. A cell is the part of a cluster in one area, and a piece that of a stratum."""

    cell: Any  # (respondents,); None if each is a cluster
    piece: Any  # (cells,)
    used: Any  # (cells,) bool
    factor: Any  # (cells,): one minus the cluster's inclusion probability, times those of earlier stages
    area: Any  # (pieces,)
    clusters: Any  # (pieces,): the sampled clusters of the whole stratum
    factors: Any  # (pieces,): the sum of their factors

    def variance(self, scores: Any, areas: int) -> Any:
        """Σ_h n_h/(n_h − 1) · Σ_j factor_j · (t_hj − mean_h)² by area, for cluster totals t of the scores.

        An area is a domain: all n_h clusters of a stratum count, with t = 0 if they miss the area. The
        scores sum to zero in each area, and a stratum's only cluster is compared with that zero.
        """
        xp, size = namespace(self, scores), self.clusters

        def by_piece(values: Any) -> Any:
            return segment_sum(self.used * values, self.piece, len(size))

        totals = scores if self.cell is None else segment_sum(scores, self.cell, len(self.piece))
        mean = xp.where(size > 1, by_piece(totals) / xp.maximum(size, 1), 0)
        missing = xp.where(by_piece(1.0) < size, xp.maximum(self.factors - by_piece(self.factor), 0), 0)
        squares = by_piece(self.factor * (totals - mean[self.piece]) ** 2) + missing * mean**2
        return segment_sum(size / xp.maximum(size - 1, 1) * squares, self.area, areas)


def total_variance(scores: Any, area: Any, areas: int, stages: Iterable[Stage]) -> Any:
    xp, variance = namespace(scores), sum(stage.variance(scores, areas) for stage in stages)
    # An area within one cluster has 0, and a model would take 1e-33 for a perfect measurement.
    return xp.where(xp.sqrt(variance) > ROUNDING * segment_sum(abs(scores), area, areas), variance, 0)


class Plan(NamedTuple):
    """How the user's own sample was drawn. Clusters and strata are numbered from 0, without gaps."""

    cluster: np.ndarray  # (respondents,) the primary sampling unit
    stratum: np.ndarray  # (clusters,)
    factor: np.ndarray  # (strata,) one minus the sampling fraction

    def stage(self, area: np.ndarray, areas: int) -> Stage:
        cells, cell = np.unique(self.cluster.astype(np.int64) * areas + area, return_inverse=True)
        home = self.stratum[cells // areas].astype(np.int64)
        pieces, piece = np.unique(home * areas + cells % areas, return_inverse=True)
        size, used = np.bincount(self.stratum)[pieces // areas], np.ones(len(cells), bool)
        factors = size * self.factor[pieces // areas]
        return Stage(cell, piece, used, self.factor[home], pieces % areas, size, factors)
