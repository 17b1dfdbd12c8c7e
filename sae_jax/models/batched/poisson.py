"""The Poisson model in a study. A sample's ``direct`` holds the counts, and its ``variance`` is not read."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.engine.settings import Job
from sae_jax.models.base import Model
from sae_jax.models.batched import _counts
from sae_jax.models.batched._pieces import Bound, is_analytic, rebuild
from sae_jax.models.batched.protocol import Batched, Estimates, Program, Sample
from sae_jax.models.counts import classical
from sae_jax.models.options import cast, is_flat
from sae_jax.models.poisson import Poisson
from sae_jax.models.simulated import with_direct
from sae_kernels.core.random import Source
from sae_kernels.counts.data import Data
from sae_kernels.counts.variates import poisson


class _Truth(NamedTuple):
    median: Any  # (areas,), of θ
    area_sd: Any
    dispersion: Any
    observed: Any


def _simulate(key: Array, arrays: _Truth) -> Sample:
    source, dispersion = Source(key, "float64"), arrays.dispersion
    truth = arrays.median * jnp.exp(arrays.area_sd * source.normal(arrays.median.shape))
    counts = jnp.where(arrays.observed, dispersion * poisson(source, truth / dispersion), jnp.nan)
    return Sample(truth, counts, dispersion * counts)


def _with_counts(overdispersion: bool, sample: Sample, data: Data) -> tuple[Data, Array]:
    """The data of a sample, and whether the model would accept it."""
    observed = ~jnp.isnan(sample.direct)
    total = jnp.where(observed, sample.direct, 0).astype(data.cells.total.dtype)
    cells = data.cells._replace(total=total, size=jnp.where(observed, data.population.weight, 0))
    enough = observed.sum() >= cells.design.shape[1] + data.form.area_effect + overdispersion
    usable = enough & (total > 0).any() & ((total >= 0) & (total < jnp.inf)).all()
    return data._replace(cells=cells, sampled=observed), usable


def _fit(method: str, overdispersion: bool, key: Array, sample: Sample, data: Data) -> Estimates:
    return _counts.fit(method, overdispersion, *_with_counts(overdispersion, sample, data))[0]


def _kernel_data(overdispersion: bool, flat: bool, sample: Sample, arrays: tuple[Data, Data]) -> Data:
    counts, template = arrays
    data, usable = _with_counts(overdispersion, sample, counts)
    if overdispersion:
        fitted, dispersion = _counts.fit("pql", True, data, usable)
        data, usable = classical.divided(data, dispersion), fitted.converged
    if flat:
        usable &= (data.cells.total > 0).sum() >= data.cells.design.shape[1] + 3
    cells = template.cells._replace(total=data.cells.total, size=data.cells.size)
    return _counts.unless_refused(usable, template._replace(cells=cells, sampled=data.sampled), template)


class BatchedPoisson(Batched):
    methods = ("pql", "laplace")
    model: Poisson

    def simulator(self, parameters: Any) -> Program:
        model = self.model
        values, dispersion = model._true_values(parameters)
        with np.errstate(over="ignore"):
            median = model._exposure * np.exp(model._design.matrix @ values["beta"])
        sd, observed = np.sqrt(values.get("area_variance", 0.0)), model._rows["in_sample"].to_numpy()
        return Program(_simulate, cast(_Truth(median, sd, dispersion, observed), "float64"))

    def classical(self, method: str, options: dict[str, Any]) -> Program | None:
        settings = self.model._settings
        static = classical.checked_options(method, settings["area_effect"], settings["overdispersion"])
        return Program(Bound(_fit, static), self.model._counts) if is_analytic(options) else None

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        if sampler == "nuts":
            return None
        model, job = self.model, self.model._job(sampler, self.dtype)
        flat = model._settings["area_effect"] and is_flat(model._prior)
        function = Bound(_kernel_data, (model._settings["overdispersion"], flat))
        return job, Program(function, (model._counts, job.data))

    def frame(self, sample: Sample) -> pd.DataFrame:
        model = self.model
        truth, counts = np.asarray(sample.truth), np.asarray(sample.direct)
        return with_direct(model._frame, model._design.response_name, model._settings, truth, counts)

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        return rebuild(self.model, frame)


batched = BatchedPoisson
