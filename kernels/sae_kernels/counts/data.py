"""What the kernels for counts are given: link(mean) = x'β + v, with v ~ N(0, A) in each area."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.arrays import segment_sum
from sae_kernels.core.compact import compact
from sae_kernels.core.linalg import combine
from sae_kernels.core.padding import Extent, area_bucket, bucket, coefficient_bucket, pad
from sae_kernels.core.priors import Prior
from sae_kernels.core.transforms import inverse_link
from sae_kernels.counts.layers import Layers

_FEWEST_CELLS = 4096
_BATCH = 128  # it divides every bucket of cells


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    """The options that change the compiled program."""

    family: str  # "poisson", with the log link, or "binomial", with the logit
    area_effect: bool
    overdispersion: bool = False

    @property
    def link(self) -> str:
        return "log" if self.family == "poisson" else "logit"

    def mean(self, eta: Array) -> Array:
        """The rate or the probability."""
        return inverse_link(self.link, eta)


class Cells(NamedTuple):
    """The sample, collapsed to c cells of one area and one row of covariates, and sorted by area.

    A cell's log likelihood is total·η − size·b(η), with b = exp or softplus. Neither need be whole: survey
    weights multiply both, and a dispersion divides both.
    """

    total: Array  # (c,): the count, or the successes
    size: Array  # (c,): the exposure, or the trials; 0 for a cell that counts for nothing
    design: Array  # (c, p), whitened
    area: Array  # (c,) int32, among the m areas that get an estimate, sampled or not
    extent: Extent = Extent()


class Population(NamedTuple):
    """An area's θ is the sum of weight·mean(η) over its cells, which are sorted by area."""

    weight: Array  # (n,): an exposure, or a share of the area's population
    design: Array  # (n, p), whitened as the sample's
    area: Array  # (n,) int32


class People(NamedTuple):
    """The people of each area (m,), where θ is the share of them with the outcome."""

    asked: Array  # the respondents
    ones: Array  # those of them with the outcome
    excess: Array  # their number times their weighted share, less ``ones``
    rest: Array  # the others, a whole number; infinite where θ is the model's rate after all


def cell_bucket(cells: int) -> int:
    """One more covariate can double the cells, so all small samples share one size."""
    return bucket(cells, _FEWEST_CELLS)


def _padded(cells: Any, rows: int, areas: int, p: int) -> Any:
    """Cells or a Population. The spare rows weigh nothing, and lie in the last area."""
    weights = {
        name: pad(getattr(cells, name), rows) for name in cells._fields[: cells._fields.index("design")]
    }
    return cells._replace(
        **weights, design=pad(cells.design, rows, p), area=pad(cells.area, rows, fill=areas - 1)
    )


def to_cells(values: Array, area: Array | None) -> Array:
    """Each cell's row of (m, ...) values. An ``area`` of None says that cell i is area i."""
    return values if area is None else values.at[area].get(mode="promise_in_bounds")


def to_areas(values: Array, area: Array | None, areas: int) -> Array:
    """The sums (m, ...) over each area's cells."""
    if area is None:
        return values
    return jax.ops.segment_sum(values, area, areas, indices_are_sorted=True, mode="promise_in_bounds")


def area_sums(
    terms: Callable[..., Array], area: Array | None, rows: tuple, real: Array | None, like: Array
) -> Array:
    """``to_areas`` of ``terms(area, *rows)``, for arrays (c, ...). The result has the shape of ``like``.

    Compact code takes the cells in batches, and stops after the ``real`` ones, which may be few.
    """
    if area is None or real is None or not compact.value or len(area) < _FEWEST_CELLS:
        return to_areas(terms(area, *rows), area, len(like))

    def add(batch: Array, sums: Array) -> Array:
        own = [lax.dynamic_slice_in_dim(x, batch * _BATCH, _BATCH) for x in (area, *rows)]
        return sums.at[own[0]].add(terms(*own), indices_are_sorted=True, mode="promise_in_bounds")

    return lax.fori_loop(
        np.uint32(0), (real.astype(np.uint32) + _BATCH - 1) // _BATCH, add, jnp.zeros_like(like)
    )


class Data(NamedTuple):
    form: Form
    cells: Cells
    population: Population
    sampled: Array  # (m,) bool
    prior: Prior  # of A, and of the whitened β
    to_coefficients: Array  # (p, p)
    #: If they are padded, how many cells of the sample and of the population are real.
    real_cells: tuple[Any, Any] = (None, None)
    people: People | None = None
    structure: Any = None  # of spatial or multilevel effects
    layers: Layers = Layers()  # padded data have none, so that tables of any shape share their code

    def padded(self) -> "Data":
        real = len(self.sampled), len(self.to_coefficients)
        m, p = area_bucket(real[0]), coefficient_bucket(real[1])
        cells, population = (
            _padded(each, m if len(each.design) <= real[0] else cell_bucket(len(each.design)), m, p)
            for each in (self.cells, self.population)
        )
        cells, rotation = cells._replace(extent=Extent.of(*real)), pad(self.to_coefficients, p, p)
        counts = np.array(len(self.cells.size)), np.array(len(self.population.weight))
        sampled, people = jax.tree.map(lambda values: pad(values, m), (self.sampled, self.people))
        return Data(self.form, cells, population, sampled, self.prior, rotation, counts, people)

    def predict(self, beta: Array, effects: Array, power: int = 1) -> Array:
        """θ (m,) from β (p,) and the area effects (m,); or the same sum of a power of the means."""
        weight, design, area = self.population
        means = self.form.mean(combine(design, beta) + effects[area])
        return segment_sum(weight * means**power, area, len(self.sampled))
