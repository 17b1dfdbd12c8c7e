"""The Poisson model as pure functions: counts (m,) ~ φ·Poisson(exposure·exp(x'β + v)/φ) (Ardilly, §5).

A sample's ``direct`` holds the counts, and its ``variance`` is not read.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import masked, namespace
from sae_kernels.core.model import Estimates, Method, Sample
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import whitening
from sae_kernels.counts import mixed, model
from sae_kernels.counts.data import Cells, Data, Form, Population
from sae_kernels.counts.model import Standardised, divided, sampler_data
from sae_kernels.counts.variates import poisson
from sae_kernels.mixed.structure import Structure, area_effects


class Layout(NamedTuple):
    form: Form
    present: Any  # (areas,) bool
    exposure: Any  # (areas,)
    design: Any  # (areas, p), whitened
    to_coefficients: Any  # (p, p)
    prior: Prior
    structure: Structure | None = None


class Parameters(NamedTuple):
    """Of a simulation."""

    log_rate: Any  # (areas,): x'β
    area_variance: Any
    dispersion: Any
    observed: Any  # (areas,) bool: those that get a count
    others: Any = None  # by name, the parameters of the layout's structure


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    effects = area_effects(source, layout.structure, parameters, source.normal(layout.present.shape))
    dispersion = parameters.dispersion
    truth = layout.exposure * namespace(effects).exp(parameters.log_rate + effects)
    counts = masked(parameters.observed, dispersion * poisson(source, truth / dispersion), np.nan)
    return Sample(truth, counts, dispersion * counts)


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    xp, form, present = namespace(sample, layout), layout.form, layout.present
    observed, index = present & ~xp.isnan(sample.direct), xp.arange(len(present), dtype=np.int32)
    total, design = masked(observed, sample.direct).astype(float), masked(present, layout.design)
    cells = Cells(total, masked(observed, layout.exposure), design, index)
    population = Population(masked(present, layout.exposure), design, index)
    valid = observed.sum() >= design.shape[1] + form.area_effect + form.overdispersion
    valid &= (total > 0).any() & ((total >= 0) & (total < np.inf)).all()
    valid &= xp.isfinite(whitening(design, observed)).all()
    data = Data(form, cells, population, observed, layout.prior, layout.to_coefficients)
    return Standardised(data._replace(structure=layout.structure)), valid


def fit(key: Any, counts: Standardised, method: Method) -> tuple[Estimates, Any]:
    if counts.data.structure is None:
        return model.fit(key, counts, method)
    return mixed.fit(counts, method.name, None, known=False)


def posterior(counts: Standardised, dtype: str, dispersion: Any) -> tuple[Data, Any]:
    """The log likelihood is divided by the ``dispersion``; or, for None, by its estimate."""
    data = counts.data
    proper: Any = np.True_
    if data.form.area_effect:  # as A grows, an area with a count of 0 keeps a likelihood near ½
        flat = data.prior.variance.shape == -1
        proper = ~flat | ((data.cells.total > 0).sum() >= data.cells.design.shape[1] + 3)
    if dispersion is None:
        estimates, found = model.fit(jax.random.key(0), counts, Method("pql"))
        dispersion, proper = found.dispersion, proper & estimates.converged
    return sampler_data(divided(data, dispersion), dtype, (True, True)), proper
