"""The logistic model as pure functions: records (n,) ~ Bernoulli(expit(x'β + v)) in areas (m,) (Ardilly, §6).

A sample's ``records`` are its responses. Records of one area and one row of covariates form a cell.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import masked, namespace, positions, segment_sum
from sae_kernels.core.linalg import combine
from sae_kernels.core.model import Drawn, Estimates, Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import whitening
from sae_kernels.core.transforms import inverse_link
from sae_kernels.core.weights import outcome_effect, weighted_sizes
from sae_kernels.counts import mixed, model, share_errors, shares
from sae_kernels.counts.data import Cells, Data, Form, People, Population
from sae_kernels.counts.layers import Layers
from sae_kernels.counts.model import Standardised, mixed_areas, sampler_data
from sae_kernels.counts.mse import Squares
from sae_kernels.effects.independent import AREA_EFFECT
from sae_kernels.mixed.structure import Structure

_ROUGH_STEPS = 4


def _rough_probabilities(cells: Cells) -> Any:
    """(cells,): those of the regression with no area effect, after a few of Newton's steps from ½."""
    xp, (total, size, design, *_) = namespace(cells), cells
    eta = 0 * size
    for _ in range(_ROUGH_STEPS):
        mean = inverse_link("logit", eta)
        weight = size * mean * (1 - mean)
        basis = design @ whitening(design, weight)
        eta += xp.nan_to_num(basis @ ((total - size * mean) @ basis) / weight.sum())
    return inverse_link("logit", eta)


class Layout(NamedTuple):
    """The cells of the sample and of the population are sorted by area, with any masked ones last."""

    form: Form
    present: Any  # (areas,) bool
    answered: Any  # (records,) bool
    cell: Any  # (records,)
    survey_weights: Any  # (records,)
    weights: Any  # (records,): of the likelihood; None if all are 1
    design: Any  # (cells, p), whitened
    area: Any  # (cells,)
    to_coefficients: Any  # (p, p)
    prior: Prior
    population: Any = None  # a Population
    counted: Any = None  # (population's cells,) bool
    size: Any = None  # (areas,): the people, if the errors are those of their share; else of the model's rate
    structure: Structure | None = None

    def by_cell(self, values: Any) -> Any:
        return segment_sum(masked(self.answered, values), masked(self.answered, self.cell), len(self.area))

    def cells(self, responses: Any) -> Cells:
        weights = 1.0 * self.answered if self.weights is None else self.weights
        size = self.by_cell(weights)
        area = masked(size > 0, self.area, len(self.present) - 1)
        return Cells(self.by_cell(weights * responses), size, masked(size > 0, self.design), area)

    def data(self, responses: Any) -> Data:
        cells, areas = self.cells(responses), len(self.present)
        population = Population(*map(masked, [self.counted] * 3, self.population, (0, 0, areas - 1)))
        sampled = segment_sum(cells.size, cells.area, areas) > 0
        data = Data(
            self.form, cells, population, sampled, self.prior, self.to_coefficients, structure=self.structure
        )
        return data if self.size is None else data._replace(people=self._people(responses))

    @property
    def _area(self) -> Any:
        """Of each record."""
        return masked(self.answered, self.area[masked(self.answered, self.cell)])

    def by_area(self, values: Any) -> Any:
        return segment_sum(masked(self.answered, values), self._area, len(self.present))

    def _people(self, responses: Any) -> People:
        asked, ones = self.by_area(1.0 * self.answered), self.by_area(self.answered * responses)
        total = masked(asked > 0, self.by_area(self.survey_weights), 1)
        excess = asked * self.by_area(self.survey_weights * responses) / total - ones
        return shares.people_of(masked(self.present, self.size), asked, ones, excess)

    def dispersion(self, responses: Any) -> Any:
        """(cells,): what takes the weighted likelihood of each area, or of all, to its effective size."""
        mixed, areas = self.form.area_effect, len(self.present)
        group, weights = self._area * mixed, masked(self.answered, self.survey_weights)
        fitted = _rough_probabilities(self._replace(weights=weights).cells(responses))
        effect = outcome_effect(weights, responses, group, areas, fitted[masked(self.answered, self.cell)])
        effective = weighted_sizes(weights, group, areas) / effect
        ratio = segment_sum(masked(self.answered, self.weights), group, areas) / masked(
            effective > 0, effective, 1
        )
        used = self.by_cell(weights) > 0
        return masked(used, ratio[masked(used, self.area * mixed)], 1)

    def sample(self, truth: Any, responses: Any) -> Sample:
        """Each area's weighted proportion, with its variance if records are drawn independently."""
        xp, area, by_area = namespace(self, responses), self._area, self.by_area
        total, count, n = by_area(self.survey_weights), by_area(1.0 * self.answered), self.answered.sum()
        direct = by_area(self.survey_weights * responses) / total
        variance = by_area((self.survey_weights * (responses - direct[area])) ** 2) / total**2 * n / (n - 1)
        return Sample(truth, direct, xp.where(count > 1, variance, np.nan), responses)


class Parameters(NamedTuple):
    """Of a simulation."""

    beta: Any  # (p,), whitened
    area_variance: Any
    others: Any = None  # by name, the parameters of the layout's structure


def respond(source: AnySource, layout: Layout, parameters: Parameters) -> tuple[Any, Any]:
    """The area effects (m,), or all those of a structure; and the responses (n,)."""
    design, area = layout.cells(0)[2:4]
    if layout.structure is None:
        effects = AREA_EFFECT.draw(parameters._asdict(), source.normal(layout.present.shape))
        random = effects[area]
    else:
        effects = layout.structure.draw(source, parameters.others)
        random = layout.structure.placement.predict(area, effects)
    probability = layout.form.mean(combine(design, parameters.beta) + random)
    return effects, 1.0 * (
        source.uniform(layout.cell.shape) < probability[masked(layout.answered, layout.cell)]
    )


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    effects, responses = respond(source, layout, parameters)
    data, beta = layout.data(responses), parameters.beta
    if layout.structure is not None:
        effects = effects._replace(shared=namespace(effects).concatenate([effects.shared, beta]))
        return layout.sample(mixed.problem(data).outcome.theta(source, effects), responses)
    truth = data.predict(beta, effects)
    if data.people is not None:
        asked = shares.respondents_mean(data, beta, effects)
        evenness = shares.evenness_at(data, beta, effects)
        truth = shares.draw(source, data.people, truth, asked, evenness)
    return layout.sample(truth, responses)


def scaled(weights: Any, group: Any, groups: int) -> Any:
    """Weights that sum to the number above 0 in each group."""
    count, total = (segment_sum(x, group, groups)[group] for x in (1.0 * (weights > 0), weights))
    return weights * count / masked(weights > 0, total, 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Frame:
    """All the units that a sample can have, and their cells."""

    layout: Layout
    #: "scaled" or "raw"; None if the weights of the likelihood are all 1.
    weighting: str | None = field(metadata={"static": True})


def of_units(sample: Sample, drawn: Drawn, frame: Frame) -> tuple[Sample, Layout]:
    """The sample's own cells are moved to the front, in their order."""
    whole, cell = frame.layout, frame.layout.cell[drawn.unit]
    weights = masked(drawn.answered, whole.survey_weights[drawn.unit])
    used = segment_sum(weights, cell, len(whole.area)) > 0
    own = positions(used, min(len(used), len(cell)))
    likelihood = None if frame.weighting is None else weights
    if frame.weighting == "scaled":
        likelihood = scaled(weights, whole.area[cell] * whole.form.area_effect, len(whole.present))
    layout = whole._replace(
        answered=weights > 0,
        cell=jnp.cumsum(used)[cell] - 1,
        survey_weights=weights,
        weights=likelihood,
        design=whole.design[own],
        area=whole.area[own],
        structure=whole.structure and whole.structure.of_rows(own),
    )
    return layout.sample(sample.truth, drawn.response), layout


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    responses, squares = masked(layout.answered, sample.records), None
    if layout.weights is not None:
        squares = Squares(layout.by_cell(layout.weights**2 * responses), layout.by_cell(layout.weights**2))
    ones, zeros = (layout.answered & (responses == outcome) for outcome in (1, 0))
    valid = ((ones | zeros) == layout.answered).all() & ones.any() & zeros.any()
    data = layout.data(responses)
    valid &= namespace(data).isfinite(whitening(data.cells.design, data.cells.size > 0)).all()
    effective = squares is not None and (layout.size is not None or layout.structure is not None)
    dispersion = layout.dispersion(responses) if effective else None
    return Standardised(data, squares, dispersion), valid


def fit(key: Array, counts: Standardised, method: Method) -> tuple[Estimates, Any]:
    """Without an area that has both outcomes the area variance has no estimate, and the areas get none."""
    people, possible = counts.data.people, mixed_areas(counts.data).any() | (not counts.data.form.area_effect)
    if counts.data.structure is not None:
        estimates, found = mixed.fit(counts, method.name, people, known=False)
        return estimates.only_if(possible), found
    estimates, details = model.fit(key, counts, method)
    if people is not None:
        theta = estimates.estimate
        estimates, shared = share_errors.errors(counts.effective(), people, details, theta, theta)
        details = details._replace(shared=shared)
    return estimates.only_if(possible), details


def posterior(
    counts: Standardised, dtype: str, single: tuple[bool, bool], fewest: int, layers: Layers
) -> tuple[Data, Any]:
    """It is proper if at least ``fewest`` areas have both outcomes."""
    data = sampler_data(counts.effective(), dtype, single)._replace(layers=layers)
    return data, mixed_areas(counts.data).sum() >= fewest
