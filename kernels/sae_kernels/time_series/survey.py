"""Which rows of a panel are in the fit, and with what sampling variance (You 2008, §2.2 and §4.1)."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import masked, namespace, segment_sum
from sae_kernels.core.model import Sample
from sae_kernels.core.priors import StatedPrior
from sae_kernels.time_series.data import Form

#: The sampling variances that are functions of θ.
FROM_THETA = ("constant-cv", "constant-deff")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Errors:
    kind: str  # as ``sampling_variance``
    #: Whether they are stated as CVs, which cannot give the variance of a 0.
    by_cv: bool = False
    #: Whether they are stated as matrices, in which a variance of 0 can have no correlations.
    by_matrices: bool = False

    def bounds(self, link: str) -> tuple[float, float]:
        """The range of a direct estimate."""
        if link == "logit" or self.kind == "constant-deff":
            return 0, 1
        return -np.inf if link == "identity" and self.kind == "known" else 0, np.inf


class Grid(NamedTuple):
    """Where the rows lie among T periods and m areas."""

    present: Any  # (rows,) bool
    period: Any  # (rows,)
    area: Any  # (rows,)
    periods: Any  # (T,) bool: those that exist
    areas: Any  # (m,) bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.periods), len(self.areas)

    @property
    def cells(self) -> Any:
        """Each row's place in a flattened (T, m) array."""
        return masked(self.present, self.period * len(self.areas) + self.area)

    def spread(self, values: Any, used: Any = True, fill: Any = 0) -> Any:
        """The ``used`` rows of (rows, ...) as (T, m, ...), with ``fill`` in the other cells."""
        used, size = self.present & used, len(self.periods) * len(self.areas)
        taken = (segment_sum(1.0 * used, self.cells, size) > 0).reshape(*self.shape, *[1] * (values.ndim - 1))
        sums = segment_sum(masked(used, values), self.cells, size).reshape(*self.shape, *values.shape[1:])
        return namespace(sums).where(taken, sums, fill)

    def totals(self, values: Any, used: Any) -> Any:
        """Each area's sum (m, ...) over the rows of a mask."""
        return segment_sum(masked(used, values), masked(self.present, self.area), len(self.areas))

    def counts(self, used: Any) -> Any:
        return self.totals(1.0 * used, used).astype(int)

    def means(self, values: Any, used: Any) -> Any:
        """NaN for an area with no row in the mask."""
        counts = self.counts(used)
        return (self.totals(values, used).T / namespace(counts).where(counts > 0, counts, np.nan)).T

    def of_area(self, values: Any) -> Any:
        """Each row's entry of (m, ...)."""
        return values[masked(self.present, self.area)]


class Layout(NamedTuple):
    form: Form
    errors: Errors
    grid: Grid
    correlation: Any  # (T, T) or (m, T, T), of the sampling errors
    #: The rows that get an estimate, and that a sample's vectors cover. None for all.
    kept: Any = None
    design: Any = None  # (rows, p), whitened
    to_coefficients: Any = None  # (p, p)
    prior: StatedPrior | None = None
    structure: Any = None  # of spatial or multilevel effects, whose rows are the grid's cells, area by area

    def all_rows(self, sample: Sample) -> tuple[Any, Any]:
        """The direct estimates and their variances. With ``kept``, ``records`` (2, rows) holds them."""
        direct, variance = sample[1:3] if self.kept is None else sample.records
        return direct.astype(float), namespace(sample).where(direct == direct, variance.astype(float), np.nan)

    def sample(self, truth: Any, direct: Any, variance: Any) -> Sample:
        """From all rows."""
        if self.kept is None:
            return Sample(truth, direct, variance)
        both = namespace(direct, variance).stack([direct, variance])
        return Sample(truth[self.kept], direct[self.kept], variance[self.kept], both)


class Rows(NamedTuple):
    """In the user's units. σ² is ``variance``; or, where that is None, linear·θ + quadratic·θ²."""

    value: Any  # (rows,)
    observed: Any  # (rows,) bool: those in the fit
    variance: Any  # (rows,); NaN outside the fit
    linear: Any  # (m,); both are 0 for known variances, and for an area that gives no CV or design effect
    quadratic: Any  # (m,)

    def variance_at(self, theta: Any, grid: Grid) -> Any:
        """What the area's CV or design effect makes of each row's value."""
        return theta * (grid.of_area(self.linear) + grid.of_area(self.quadratic) * theta)


def read(sample: Sample, layout: Layout) -> tuple[Rows, Any]:
    """An area's CV or design effect is its mean over the periods that have a positive variance."""
    xp, grid, kind = namespace(sample, layout), layout.grid, layout.errors.kind
    (direct, given), (lowest, highest) = layout.all_rows(sample), layout.errors.bounds(layout.form.link)
    observed, variance, factor = grid.present & ~xp.isnan(direct), given, xp.zeros(len(grid.areas))
    faulty = (direct < lowest) | (direct > highest) | xp.isinf(direct) | (given < 0) | xp.isinf(given)
    valid = ~(observed & (faulty | (kind == "known") & xp.isnan(given) & (direct != 0))).any()
    if kind != "known":
        ratio = given / (direct * (1 - direct)) if kind == "constant-deff" else given**0.5 / direct
        factor = xp.nan_to_num(grid.means(ratio, observed & (ratio > 0) & (ratio < np.inf)))
        factor = factor if kind == "constant-deff" else factor**2
        observed &= grid.of_area(factor) > 0
        variance = xp.where(given == 0, 0, grid.of_area(factor) * direct**2)
    if kind not in FROM_THETA:
        observed &= variance > 0
    linear, quadratic = (factor, -factor) if kind == "constant-deff" else (xp.zeros_like(factor), factor)
    fixed = None if kind in FROM_THETA else xp.where(observed, variance, np.nan)
    return Rows(direct, observed, fixed, linear, quadratic), valid & observed.any()
