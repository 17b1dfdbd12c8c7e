"""The nested-error model in a study."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.arguments import one_of
from sae_jax.engine.settings import Job
from sae_jax.models.batched._pieces import Bound, either, follows_data, is_analytic, like
from sae_jax.models.batched._records import (
    BatchedRecords,
    Records,
    Regression,
    normal_estimates,
    unless_refused,
)
from sae_jax.models.batched.protocol import Estimates, Program, Sample
from sae_jax.models.nested_error import NestedError
from sae_jax.models.options import cast, rescaled
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.random import Source
from sae_kernels.core.units import Units
from sae_kernels.nested_error.data import Data, Population, Summary
from sae_kernels.nested_error.eblup import eblup
from sae_kernels.nested_error.mse import errors


class _Truth(NamedTuple):
    records: Records
    record_mean: Any  # x'β
    area_mean: Any  # X̄'β
    remainder: Any
    area_sd: Any
    unit_sd: Any


def _simulate(key: Array, arrays: _Truth) -> Sample:
    source, records = Source(key, "float64"), arrays.records
    effect, unseen = source.normal((2, len(records.count)))
    effect, error = arrays.area_sd * effect, arrays.unit_sd * source.normal(records.position.shape)
    mean_error = (
        records.fraction * records.means(error) + arrays.unit_sd * jnp.sqrt(arrays.remainder) * unseen
    )
    values = arrays.record_mean + effect[records.position] + error
    return records.sample(arrays.area_mean + effect + mean_error, values)


def _standardised(sample: Sample, regression: Regression) -> tuple[Summary, Units]:
    summary, units = regression.standardised(sample)
    return summary, unless_refused(summary.squares > 1e-12 * summary.degrees, units)


def _fit(method: str, key: Array, sample: Sample, arrays: tuple[Regression, Population]) -> Estimates:
    regression, population = arrays
    summary, units = _standardised(sample, regression)
    fitted = eblup(summary, population, method)
    found = errors(summary, population, fitted, units.to_coefficients, method)
    return normal_estimates(units, fitted.estimate, found.mse, fitted.converged)


def _kernel_data(sample: Sample, arrays: tuple[Regression, VariancePrior, Data]) -> Data:
    regression, prior, template = arrays
    summary, units = _standardised(sample, regression)
    old = template.summary, template.area_prior
    new = like(old, (summary, rescaled(prior, units.scale)))
    summary, prior = either(jnp.isfinite(units.scale), new, old)
    return template._replace(summary=summary, area_prior=prior, units=units)


class BatchedNestedError(BatchedRecords):
    methods = ("reml", "ml")
    model: NestedError

    def simulator(self, parameters: Any) -> Program:
        model = self.model
        values = model._read_parameters(parameters)
        design = np.where(model._fraction[:, None] == 1, model._arrays["design"], model._means.matrix)
        arrays = _Truth(
            self._records(),
            model._design.matrix[model._answered] @ values["beta"],
            design @ values["beta"],
            model._data.population.remainder,
            np.sqrt(values["area_variance"]),
            np.sqrt(values["unit_variance"]),
        )
        return Program(_simulate, cast(arrays, "float64"))

    def _own_regression(self) -> Regression:
        summary, population = self.model._data[:2]
        return self._regression(np.asarray(population.design + population.fraction[:, None] * summary.design))

    def classical(self, method: str, options: dict[str, Any]) -> Program | None:
        function = Bound(_fit, (one_of(method, "method", self.methods),))
        arrays = self._own_regression(), self.model._data.population
        return Program(function, arrays) if is_analytic(options) else None

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        model = self.model
        if sampler == "nuts" or follows_data(model._settings["prior"]):
            return None
        job = model._job(sampler, self.dtype)
        return job, Program(_kernel_data, (self._own_regression(), cast(model._prior, "float64"), job.data))


batched = BatchedNestedError
