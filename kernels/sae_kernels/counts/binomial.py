"""The binomial model as pure functions: ñy ~ Binomial(ñ, expit(x'β + v)) for direct proportions y (m,).

ñ is an area's effective sample size (Chen, Wakefield and Lumley 2014; Franco and Bell 2013).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core.arrays import masked, namespace
from sae_kernels.core.model import Drawn, Estimates, Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import whitening
from sae_kernels.counts import mixed, model, share_errors, shares
from sae_kernels.counts.data import Cells, Data, Form, People, Population
from sae_kernels.counts.model import Standardised, mixed_areas, sampler_data
from sae_kernels.counts.variates import binomial
from sae_kernels.mixed.structure import Structure, area_effects

FORM = Form("binomial", area_effect=True)
_WHOLE = 1e-6  # a number of ones this near a whole number is one, but for the rounding of a file
_SLACK = 1.02  # for variances that were rounded, or that have the factor n/(n − 1) of a whole sample


class Layout(NamedTuple):
    form: Form
    present: Any  # (areas,) bool
    n: Any  # (areas,): the respondents
    design_n: Any  # (areas,): what is left of them by the weights and clusters that are known
    effective: Any  # (areas,): ñ; None if it follows from the variances
    size: Any  # (areas,): the population; None if the estimates are the model's rates
    design: Any  # (areas, p), whitened over all areas
    to_coefficients: Any  # (p, p)
    prior: Prior
    structure: Structure | None = None

    def people(self, observed: Any, direct: Any) -> People:
        xp, asked = namespace(self, direct), masked(observed, self.n)
        ones = asked * masked(observed, direct)
        ones = xp.where(abs(ones - xp.round(ones)) < _WHOLE * asked, xp.round(ones), ones)
        size = np.inf if self.size is None else masked(self.present, self.size)
        return shares.people_of(size, asked, ones, 0 * ones)


class Parameters(NamedTuple):
    """Of a simulation."""

    logit: Any  # (areas,): x'β
    area_variance: Any
    effective: Any  # (areas,): ñ, which is 0 where there is no sample
    others: Any = None  # by name, the parameters of the layout's structure


def design_effect(direct: Any, variance: Any, n: Any, design_n: Any) -> Any:
    """Beyond ``design_n``, pooled over the areas with both outcomes and a variance; NaN without any.

    A simple random sample has y(1 − y)/n or y(1 − y)/(n − 1) for its variance, by the way it is estimated.
    Variances that are no larger give 1: respondents tell no more of a rate than independent trials do.
    """
    xp, usable = namespace(direct, variance, n), (n > 1) & (direct * (1 - direct) > 0) & (variance > 0)
    parts = (
        masked(usable, (n - 1) * design_n * variance) / masked(usable, (n - 1) * direct * (1 - direct)).sum()
    )
    return xp.where((parts * masked(usable, (n - 1) / n)).sum() <= _SLACK, 1, parts.sum())


def effective_sizes(sample: Sample, layout: Layout) -> Any:
    """(areas,): 0 without a sample. The pooled effect takes no area below one respondent."""
    xp = namespace(sample, layout)
    n = masked(layout.present & ~xp.isnan(sample.direct) & (layout.n > 0), layout.n)
    if layout.effective is not None:
        return masked(n > 0, layout.effective)
    left = masked(n > 0, layout.design_n)
    effect = design_effect(sample.direct, sample.variance, n, left)
    return xp.maximum(left / xp.where(xp.isnan(effect), 1, effect), xp.minimum(left, 1))


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    """A direct estimate is the share of successes in ñ trials, rounded to a whole number."""
    xp, observed = namespace(layout, parameters), layout.present & (parameters.effective > 0)
    effects = area_effects(source, layout.structure, parameters, source.normal(layout.present.shape))
    rate = masked(layout.present, FORM.mean(parameters.logit + effects))
    trials = masked(observed, xp.maximum(xp.round(parameters.effective), 1))
    direct = masked(observed, binomial(source, trials, rate) / trials, np.nan)
    truth = rate if layout.size is None else shares.draw(source, layout.people(observed, direct), rate)
    return Sample(truth, direct, direct * (1 - direct) / parameters.effective)


def resized(sample: Sample, drawn: Drawn, layout: Layout) -> tuple[Sample, Layout]:
    """A layout that has effective sizes is of a simple random sample, where they are the new sizes."""
    n, left = 1.0 * drawn.n, 1.0 * (drawn.n if drawn.design_n is None else drawn.design_n)
    return sample, layout._replace(n=n, design_n=left, effective=None if layout.effective is None else n)


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    xp, present, size = namespace(sample, layout), layout.present, effective_sizes(sample, layout)
    observed, index = size > 0, xp.arange(len(present), dtype=np.int32)
    direct, design = masked(observed, sample.direct), masked(present, layout.design)
    cells, population = Cells(size * direct, size, design, index), Population(1.0 * present, design, index)
    people = None if layout.size is None else layout.people(observed, direct)
    valid = ((direct >= 0) & (direct <= 1)).all() & xp.isfinite(whitening(design, observed)).all()
    data = Data(FORM, cells, population, observed, layout.prior, layout.to_coefficients, people=people)
    return Standardised(data._replace(structure=layout.structure)), valid


def fit(key: Array, counts: Standardised, method: Method) -> tuple[Estimates, Any]:
    """Without an area that has both outcomes the area variance has no estimate, and the areas get none."""
    data, people = counts.data, counts.data.people
    if people is None:
        people = shares.people_of(np.inf, *[0.0 * data.sampled] * 3)
    if data.structure is not None:
        estimates, details = mixed.fit(counts, method.name, people, known=True)
        return estimates.only_if(mixed_areas(data).any()), details
    rates, found = model.fit(key, counts, method)
    rate = rates.estimate
    estimate = shares.of_count(people, people.rest * rate, rate)
    estimates, shared = share_errors.errors(data, people, found, rate, estimate)
    return estimates.only_if(mixed_areas(data).any()), found._replace(shared=shared)


def posterior(counts: Standardised, dtype: str, fewest: int) -> tuple[Data, Any]:
    """It is proper if at least ``fewest`` areas have both outcomes."""
    return sampler_data(counts.data, dtype, (True, True)), mixed_areas(counts.data).sum() >= fewest
