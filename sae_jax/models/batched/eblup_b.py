"""EBLUP-B in a study: the records give the sample of its Fay-Herriot model of the area means."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.engine.settings import Job
from sae_jax.models.batched._pieces import Bound, responses
from sae_jax.models.batched._records import (
    BatchedRecords,
    Records,
    Regression,
    normal_estimates,
    unless_refused,
)
from sae_jax.models.batched.area_samples import Layout, Reader, reader_of
from sae_jax.models.batched.fay_herriot import BatchedFayHerriot
from sae_jax.models.batched.protocol import Estimates, Program, Sample
from sae_jax.models.eblup_b import EblupB, evidence, without_unit_variance
from sae_jax.models.options import cast
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot.eblup import eblup
from sae_kernels.nested_error.eblup_b import eblup_b


class _Truth(NamedTuple):
    records: Records
    mean: Any  # X̄'β
    area_sd: Any
    unit_sd: Any


def _simulate(key: Array, arrays: _Truth) -> Sample:
    source, records = Source(key, "float64"), arrays.records
    truth = arrays.mean + arrays.area_sd * source.normal(arrays.mean.shape)
    return records.sample(
        truth, truth[records.position] + arrays.unit_sd * source.normal(records.position.shape)
    )


def _area_means(sample: Sample, records: Records) -> tuple[Sample, Array]:
    """The sample means with variances σ²/n, and the pooled σ². Without any spread there are no means."""
    values, count = responses(sample, len(records.position)), records.count
    mean, spread = records.moments(values)
    unit_variance = count @ spread / (count.sum() - (count > 0).sum())
    usable = (count > 0) & (unit_variance > 1e-12 * jnp.var(mean[records.position]))
    direct = jnp.where(usable & (unit_variance > 0), mean, jnp.nan)
    return Sample(sample.truth, direct, unit_variance / jnp.maximum(count, 1)), unit_variance


def _fit(
    reader: Reader,
    method: str,
    coefficients: str,
    key: Array,
    sample: Sample,
    arrays: tuple[Regression, Layout],
) -> Estimates:
    regression, layout = arrays
    means, unit_variance = _area_means(sample, regression.records)
    data, _, valid = reader(means, layout)
    aggregate = eblup(reader.guarded(data, valid, layout).areas, method)
    summary, units = regression.standardised(sample)
    direct = jnp.nan_to_num((means.direct - units.origin) / units.scale)
    variances = data.units.scale**2 * aggregate.area_variance / units.scale**2, unit_variance / units.scale**2
    source = evidence(coefficients, summary, direct, regression.target)
    fitted = eblup_b(source, direct, regression.target, *variances, units.to_coefficients)
    return normal_estimates(unless_refused(valid, units), fitted.estimate, fitted.mse, aggregate.converged)


def _kernel_data(aggregate: Any, sample: Sample, arrays: tuple[Records, Any]) -> Any:
    return aggregate(_area_means(sample, arrays[0])[0], arrays[1])


class BatchedEblupB(BatchedRecords):
    methods = ("ml", "reml")
    model: EblupB

    def simulator(self, parameters: Any) -> Program:
        model = self.model
        parameters, unit_variance = without_unit_variance(parameters, model._unit_variance)
        values = model._read_parameters(parameters)
        sds = np.sqrt([float(values["area_variance"]), unit_variance])
        arrays = _Truth(self._records(), model._means.matrix @ values["beta"], sds[0], sds[1])
        return Program(_simulate, cast(arrays, "float64"))

    def classical(self, method: str, options: dict[str, Any]) -> Program | None:
        model, coefficients = self.model, options.get("coefficients", "population")
        model._check_fit(method, coefficients)
        if not set(options) <= {"coefficients", "seed"}:
            return None
        reader, layout = reader_of(model._aggregate, "float64")
        arrays = self._regression(model._population_design), layout
        return Program(Bound(_fit, (reader, method, coefficients)), arrays)

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        if (found := BatchedFayHerriot(self.model._aggregate, self.dtype).posterior(sampler)) is None:
            return None
        job, (function, arrays) = found
        return job, Program(Bound(_kernel_data, (function,)), (self._records(), arrays))


batched = BatchedEblupB
