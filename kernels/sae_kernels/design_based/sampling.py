"""A stratified sample of a finite population, of units or of clusters, with its direct estimates.

The population is listed by stratum, cluster and area. A sample keeps that order, in a fixed number of places:
those that clusters of unequal sizes leave over are masked.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import masked, positions, segment_sum
from sae_kernels.core.model import Drawn, Sample
from sae_kernels.core.random import Source
from sae_kernels.design_based import means
from sae_kernels.design_based.selection import Simple, Systematic, distinct
from sae_kernels.design_based.variance import Stage, total_variance


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Clusters:
    of_unit: Any  # (units,)
    first: Any  # (clusters,): the place of its first unit
    size: Any  # (clusters,)
    taken: Any  # (clusters,): the units that are sampled if it is
    #: The clusters in a sample, and the most units that are drawn from one, to be taken or left.
    count: int = field(metadata={"static": True})
    slots: int = field(metadata={"static": True})

    def select(self, source: Source, chosen: Array) -> Array:
        """A simple random sample of the units of each chosen cluster."""
        left, own = self.size - self.taken, positions(chosen, self.count)
        active = jnp.arange(self.slots) < jnp.minimum(self.taken, left)[own, None]
        first, count = (jnp.repeat(x[own], self.slots) for x in (self.first, self.size))
        drawn = distinct(source, first, count, active.ravel(), len(self.of_unit))
        return drawn ^ (chosen & (left < self.taken))[self.of_unit]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Design:
    primary: Simple | Systematic
    clusters: Clusters | None
    #: Each (units,): its row in the user's table, its area, its weight, the inclusion probability of its
    #: primary unit, and its piece.
    row: Any
    area: Any
    weight: Any
    probability: Any
    piece: Any
    #: Each (pieces,). For variances, the primary units that are sure to be drawn are a stratum apart.
    piece_area: Any
    piece_stratum: Any
    #: (areas,): whether it lies within one cluster, of which only some units are taken.
    enclosed: Any
    #: The most units that a sample can have.
    capacity: int = field(metadata={"static": True})

    def select(self, source: Source) -> tuple[Array, Array]:
        """The places (capacity,) of a sample's units, and which of them are real."""
        chosen = self.primary.select(source)
        if self.clusters is not None:
            chosen = self.clusters.select(source, chosen)
        return positions(chosen, self.capacity), jnp.arange(self.capacity) < chosen.sum()

    def stages(self, place: Array, real: Array) -> list[Stage]:
        """Of a sample. The second, within clusters, is there only if some are not taken whole."""
        piece, chance, clusters = self.piece[place], self.probability[place], self.clusters
        cluster = place if clusters is None else clusters.of_unit[place]

        def over_stratum(values: Array) -> Array:
            once = real & _changes(cluster)
            return segment_sum(once * values, self.piece_stratum[piece], len(self.piece_area))

        sums = [over_stratum(x)[self.piece_stratum] for x in (jnp.ones_like(chance), 1 - chance)]
        if clusters is None:
            return [Stage(None, piece, real, 1 - chance, self.piece_area, *sums)]
        begins = real & (_changes(cluster) | _changes(piece))
        cell, first = begins.cumsum() - 1, positions(begins, self.capacity)
        used = jnp.arange(self.capacity) < begins.sum()
        stages = [Stage(cell, piece[first], used, 1 - chance[first], self.piece_area, *sums)]
        if clusters.slots:
            taken = clusters.taken[cluster].astype(float)
            factor, area = chance * (1 - taken / clusters.size[cluster]), self.area[place]
            stages.append(Stage(None, cell, real, factor, area[first], taken[first], (taken * factor)[first]))
        return stages

    def variance_of_means(self, scores: Array, place: Array, real: Array) -> tuple[Array, Array]:
        """Of each area's mean, from its linearised scores; and its degrees of freedom.

        One sampled cluster cannot show how an area's clusters differ, so it gives 0, as in ``sae.direct``.
        But if the area has no other, the variance is that within the cluster, given that it was drawn.
        """
        area, areas, stages = self.area[place], len(self.enclosed), self.stages(place, real)
        variance, first = total_variance(scores, area, areas, stages), stages[0]
        n = segment_sum(1.0 * real, area, areas)
        clusters = n if first.cell is None else segment_sum(1.0 * first.used, first.area[first.piece], areas)
        if len(stages) > 1:
            chance = segment_sum(real * self.probability[place], area, areas) / n
            variance = jnp.where(clusters > 1, variance, masked(self.enclosed & (n > 1), variance / chance))
            clusters = jnp.where(self.enclosed, n, clusters)
        return variance, (clusters - 1).clip(0)


def _changes(values: Array) -> Array:
    return jnp.diff(values, prepend=-1) != 0


class Population(NamedTuple):
    design: Design
    response: Any  # (units,), in the design's order
    truth: Any  # (areas,)
    size: Any  # (areas,)


def draw(key: Array, population: Population) -> tuple[Sample, Drawn]:
    """The weighted mean of each area. One respondent or cluster gives no variance, unless that is all."""
    design, areas = population.design, len(population.truth)
    place, real = design.select(Source(key, "float64"))
    area, weight, response = (
        design.area[place],
        masked(real, design.weight[place]),
        population.response[place],
    )
    found, n = means.ratio(response, weight, area, areas), segment_sum(1.0 * real, area, areas)
    variance, degrees = design.variance_of_means(found.shares * found.residuals, place, real)
    unknown = (degrees == 0) & (variance == 0) & (n < population.size)
    sample = Sample(population.truth, found.estimate, jnp.where(unknown, np.nan, variance))
    cell = None if design.clusters is None else design.stages(place, real)[0].cell
    sizes = means.design_sizes(found, variance, response, weight, area, cell)
    return sample, Drawn(n, degrees, design.row[place], real, response, place, sizes)
