"""EBLUP-B as pure functions: ȳ = X̄'β + v + e in areas (m,), with v ~ N(0, A), e ~ N(0, σ²/n) (Ardilly, §7).

σ² is the pooled variance within areas. A sample's ``records`` are its responses.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core.arrays import namespace
from sae_kernels.core.model import Drawn, Estimates, Method, Sample
from sae_kernels.core.random import AnySource
from sae_kernels.eblup_b.predictor import EblupB, between_areas, eblup_b
from sae_kernels.effects.independent import AREA_EFFECT
from sae_kernels.fay_herriot import data as area_data
from sae_kernels.fay_herriot import model as area_level
from sae_kernels.fay_herriot import survey
from sae_kernels.fay_herriot.eblup import Eblup, eblup
from sae_kernels.nested_error import model as unit_level
from sae_kernels.nested_error.data import Data


class Layout(NamedTuple):
    units: unit_level.Layout
    means: survey.Layout


class Parameters(NamedTuple):
    """Of a simulation."""

    area_mean: Any  # (areas,): X̄'β
    area_variance: Any
    unit_variance: Any


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    records = layout.units.records
    truth = parameters.area_mean + AREA_EFFECT.draw(
        parameters._asdict(), source.normal(records.present.shape)
    )
    error = namespace(parameters).sqrt(parameters.unit_variance) * source.normal(records.area.shape)
    return records.sample(truth, records.of_area(truth) + error)


def of_units(sample: Sample, drawn: Drawn, frame: Layout) -> tuple[Sample, Layout]:
    sample, units = unit_level.of_units(sample, drawn, frame.units)
    return sample, frame._replace(units=units)


class Standardised(NamedTuple):
    units: Data
    means: area_level.Standardised
    unit_variance: Any  # in the user's units
    degrees: Any  # of that

    def padded(self) -> "Standardised":
        return self._replace(units=self.units.padded(), means=self.means.padded())


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    """The paper's estimator has no finite-population correction."""
    xp, records = namespace(sample, layout), layout.units.records
    records = records._replace(size=xp.full(records.size.shape, np.inf))
    units, varies = unit_level.summarise(sample, layout.units._replace(records=records))
    degrees = records.answered.sum() - (records.count > 0).sum()
    variance = (records.deviations(sample.records) ** 2).sum() / degrees
    of_means = records.sample(sample.truth, sample.records)._replace(
        variance=variance / xp.maximum(records.count, 1)
    )
    means, valid = area_level.standardise(of_means, layout.means)
    valid &= varies & (degrees >= 1) & (variance > 1e-12 * units.units.scale**2)
    return Standardised(units, means, variance, degrees), valid


def fit(key: Array, data: Standardised, method: Method) -> tuple[Estimates, tuple[Eblup, EblupB]]:
    """β is fitted to the variant's evidence: the "unit" records, or the "sample" or "population" means."""
    (summary, population, _, _, units, *_), (areas, _, area_units) = data.units, data.means.data
    of_means = eblup(areas, method.name)
    direct = (
        areas.observed * (area_units.origin - units.origin + area_units.scale * areas.direct) / units.scale
    )
    if method.variant == "population":
        summary = summary._replace(mean=direct, design=population.design)
    fitted = eblup_b(
        summary if method.variant == "unit" else between_areas(summary),
        direct,
        population.design,
        of_means.area_variance * (area_units.scale / units.scale) ** 2,
        data.unit_variance / units.scale**2,
        units.to_coefficients,
    )
    return data.units.estimates(fitted.estimate, fitted.mse, of_means.converged), (of_means, fitted)


def posterior(data: Standardised, dtype: str, orthonormal: bool) -> tuple[area_data.Data, Any]:
    """σ² is held fixed."""
    return area_level.posterior(data.means, dtype, orthonormal)
