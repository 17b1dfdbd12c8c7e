"""The nested-error model as pure functions: y = x'β + v + e for records (n,) in areas (m,).

Battese, Harter and Fuller (1988). A sample's ``records`` are its responses.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core import lapack
from sae_kernels.core.arrays import cast, masked, namespace, segment_sum, standard_deviation
from sae_kernels.core.linalg import combine, dot
from sae_kernels.core.model import Drawn, Estimates, Method, Sample
from sae_kernels.core.priors import StatedPrior, VariancePrior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import whitening
from sae_kernels.core.units import Units
from sae_kernels.effects.independent import AREA_EFFECT
from sae_kernels.mixed.rows import Rows
from sae_kernels.mixed.sites import Sites
from sae_kernels.mixed.structure import Structure
from sae_kernels.nested_error import mixed, pseudo
from sae_kernels.nested_error.data import Data, Population, Summary, Weighted
from sae_kernels.nested_error.eblup import bootstrap_mse, eblup
from sae_kernels.nested_error.mse import errors

_CONSTANT = 1e-7  # a whitened direction whose standard deviation within areas is below this has none


class Records(NamedTuple):
    """Where the records lie."""

    answered: Any  # (records,) bool
    area: Any  # (records,)
    present: Any  # (areas,) bool
    size: Any  # (areas,): the units in the population; infinite if that is not known
    weights: Any = None  # (records,): of the survey

    def totals(self, values: Any) -> Any:
        """(areas, ...) from (records, ...)."""
        return segment_sum(masked(self.answered, values), masked(self.answered, self.area), len(self.present))

    @property
    def count(self) -> Any:  # type: ignore[override]
        return self.totals(1.0 * self.answered)

    @property
    def fraction(self) -> Any:
        return self.count / masked(self.present, self.size, np.inf)

    @property
    def remainder(self) -> Any:
        """The variance of the unsampled units' part in an area's mean, over σ²."""
        return (1 - self.fraction) / masked(self.present, self.size, np.inf)

    def means(self, values: Any) -> Any:
        """0 for an area without records."""
        return (self.totals(values).T / namespace(self).maximum(self.count, 1)).T

    def of_area(self, values: Any) -> Any:
        """Each record's row of (areas, ...)."""
        return values[masked(self.answered, self.area)]

    def deviations(self, values: Any) -> Any:
        return masked(self.answered, values - self.of_area(self.means(values)))

    @property
    def shares(self) -> Any:
        """(records,): the weights, scaled to sum to 1 in each area; equal in one that was sampled whole."""
        weights = masked(self.answered & (self.of_area(self.fraction) < 1), self.weights, 1)
        return masked(self.answered, weights / masked(self.answered, self.of_area(self.totals(weights)), 1))

    def weighted_means(self, values: Any) -> Any:
        return self.means(values) if self.weights is None else self.totals((values.T * self.shares).T)

    def sample(self, truth: Any, values: Any) -> Sample:
        """The direct estimate is the sample mean, with the variance of independent draws in each area."""
        xp, count, fraction = namespace(self, values), self.count, self.fraction
        mean = self.weighted_means(values)
        squares = (values - self.of_area(mean)) ** 2
        spread = (
            self.means(squares) if self.weights is None else count * self.totals(self.shares**2 * squares)
        )
        variance = (1 - fraction) * spread / xp.maximum(count - 1, 1)
        direct = xp.where(count > 0, mean, np.nan)
        return Sample(truth, direct, xp.where((count > 1) | (fraction == 1), variance, np.nan), values)


class Layout(NamedTuple):
    records: Records
    design: Any  # (records, p), whitened
    population_design: Any  # (areas, p): the population's means of those columns
    to_coefficients: Any  # (p, p)
    prior: StatedPrior
    structure: Structure | None = None


class Parameters(NamedTuple):
    """Of a simulation."""

    record_mean: Any  # (records,): x'β
    area_mean: Any  # (areas,): X̄'β
    area_variance: Any
    unit_variance: Any
    others: Any = None  # by name, the parameters of the layout's structure


def _rows(layout: Layout, design: Any) -> Rows:
    assert layout.structure is not None
    return Rows(design, masked(layout.records.answered, layout.records.area), layout.structure.placement)


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    records, xp = layout.records, namespace(parameters)
    effect = AREA_EFFECT.draw(parameters._asdict(), source.normal(records.present.shape))
    error = xp.sqrt(parameters.unit_variance) * source.normal(records.area.shape)
    unseen = xp.sqrt(parameters.unit_variance * records.remainder) * source.normal(effect.shape)
    own = records.of_area(effect)
    if (structure := layout.structure) is not None:
        effects, rows = structure.draw(source, parameters.others), _rows(layout, layout.design)
        own, others = (
            rows.placement.predict(rows.area, effects),
            mixed.unsampled(structure, rows, records.answered, records.fraction),
        )
        effect = records.fraction * records.means(own) + others.predict(effects)
    truth = parameters.area_mean + effect + records.fraction * records.means(error) + unseen
    return records.sample(truth, parameters.record_mean + own + error)


def of_units(sample: Sample, drawn: Drawn, frame: Layout) -> tuple[Sample, Layout]:
    """``frame`` is the layout of all the units that can be drawn."""
    records = frame.records._replace(answered=drawn.answered, area=frame.records.area[drawn.unit])
    if records.weights is not None:
        records = records._replace(weights=records.weights[drawn.unit])
    structure = frame.structure and frame.structure.of_rows(drawn.unit)
    layout = frame._replace(records=records, design=frame.design[drawn.unit], structure=structure)
    return records.sample(sample.truth, drawn.response), layout


def _weighted(records: Records, design: Any, value: Any, summary: Summary) -> Weighted:
    """From the standardised design and response."""
    given, shares = masked(records.answered, records.weights), records.shares
    total = records.totals(given) * (records.count.sum() / given.sum())
    weights, means, mean = shares * records.of_area(total), *map(records.weighted_means, (design, value))
    within = masked(records.answered, design - records.of_area(means))
    count = masked(total > 0, 1 / masked(total > 0, records.totals(shares**2), 1))
    pulled = weights[:, None] * within
    return Weighted(
        summary._replace(
            n=namespace(count).where(records.fraction == 1, summary.n, count), mean=mean, design=means
        ),
        total,
        records.totals(weights[:, None] * pulled),
        dot(pulled.T, within),
        dot(pulled.T, pulled),
        dot(masked(records.answered, value - records.of_area(mean)), pulled),
    )


class Basis(NamedTuple):
    """The part of the sufficient statistics that the responses leave as it is, and that costs most."""

    rotation: Any  # (p, p): whitens the records that are answered
    design: Any  # (records, p), so whitened
    means: Any  # (areas, p)
    #: The singular value decomposition of the deviations from those means.
    within: tuple[Any, ...]

    @classmethod
    def of(cls, layout: Layout) -> "Basis":
        design = masked(layout.records.answered, layout.design)
        design = dot(design, rotation := whitening(design, layout.records.answered))
        within = layout.records.deviations(design)
        parts = np.linalg.svd(within, full_matrices=False) if namespace(within) is np else lapack.svd(within)
        return cls(rotation, design, layout.records.means(design), tuple(parts))


def summarise(sample: Sample, layout: Layout, basis: Basis | None = None) -> tuple[Data, Any]:
    """Sufficient statistics in standard units, and whether the covariates leave any variation."""
    xp, records, answered = namespace(sample, layout), layout.records, layout.records.answered
    value, n = masked(answered, sample.records), answered.sum()
    rotation, design, means, (left, singular, right) = basis or Basis.of(layout)
    coefficients = dot(value, design) / n
    residual = value - combine(design, coefficients)
    scale = xp.sqrt((residual**2).sum() / n)

    deviations, count = records.deviations(residual / scale), records.count
    varies = singular > _CONSTANT * xp.sqrt(n)
    contrast = varies * dot(deviations, left)
    summary = Summary(
        count,
        records.means(residual / scale),
        means,
        (varies * singular)[:, None] * right,
        contrast,
        ((deviations - dot(left, contrast)) ** 2).sum(),
        1.0 * (n - (count > 0).sum() - varies.sum()),
    )
    # Under weights an area counts as one with its effective number of respondents.
    weighted = None if records.weights is None else _weighted(records, design, residual / scale, summary)
    areas, size = (
        summary if weighted is None else weighted.areas,
        masked(records.present, records.size, np.inf),
    )
    # An area that was sampled whole has its sample's means, whatever rounding the population's table has.
    fraction, target = areas.n / size, dot(masked(records.present, layout.population_design), rotation)
    target = xp.where(fraction[:, None] == 1, areas.design, target)
    spread = standard_deviation(value, answered)
    data = Data(
        summary,
        Population(fraction, target - fraction[:, None] * areas.design, (1 - fraction) / size),
        layout.prior.given(spread).rescaled(scale),
        VariancePrior(0.0),
        Units.about(target, coefficients, scale, dot(layout.to_coefficients, rotation)),
        weighted,
    )
    if layout.structure is not None:
        stated = _rows(layout, design), Sites(1.0 * answered, residual / scale)
        data = data._replace(problem=mixed.problem(data, layout.structure, *stated, spread))
    return data, (scale > 1e-13 * xp.abs(value).max()) & (scale < np.inf)


def standardise(sample: Sample, layout: Layout) -> tuple[Data, Any]:
    data, varies = summarise(sample, layout)
    summary, possible = data.summary, (layout.records.fraction <= 1).all()
    enough = (summary.degrees >= 1) & (summary.spare >= 1)
    return data, varies & possible & enough & (summary.squares > 1e-12 * summary.degrees)


def fit(key: Array, data: Data, method: Method) -> tuple[Estimates, Any]:
    """The EBLUP or pseudo-EBLUP by REML or ML, with the MSE of Prasad and Rao (1990) or of the bootstrap."""
    if data.problem is not None:
        estimate, details, converged = mixed.fit(data.problem, method.name)
        constant = data.summary.n.sum() * np.log(2 * np.pi) / 2
        details = details._replace(log_likelihood=details.log_likelihood - constant)
        return data.estimates(estimate, details.shared.mse, converged), details
    summary, population, name = data.summary, data.population, method.name
    fitted, weighted = eblup(summary, population, name), None
    if data.weighted is not None:
        beta, root, estimate = pseudo.eblup(data, fitted.area_variance, fitted.unit_variance)
        fitted, weighted = fitted._replace(beta=beta, estimate=estimate), (data.weighted.areas, root)
    found = errors(summary, population, fitted, data.units.to_coefficients, name, weighted)
    mse = found.shared.mse
    if method.replicates:
        mse = bootstrap_mse(key, summary, population, fitted, name, method.replicates)
    return data.estimates(fitted.estimate, mse, fitted.converged), (fitted, found)


def posterior(data: Data, dtype: str) -> tuple[Data, Any]:
    prior: Any = data.area_prior
    proper = (prior.rate > 0) | (data.summary.spare > -2 * prior.shape)
    return cast(data, dtype)._replace(units=cast(data.units, "float64")), proper
