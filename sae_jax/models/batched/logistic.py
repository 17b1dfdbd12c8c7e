"""The logistic model in a study. A sample's ``records`` are its responses."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.engine.settings import Job
from sae_jax.models.base import Model
from sae_jax.models.batched import _counts
from sae_jax.models.batched._pieces import Bound, is_analytic, rebuild, responses
from sae_jax.models.batched.protocol import Batched, Estimates, Program, Sample
from sae_jax.models.binary import separation
from sae_jax.models.counts import classical
from sae_jax.models.logistic import Logistic
from sae_jax.models.options import cast
from sae_kernels.core.random import Source
from sae_kernels.counts.data import Data
from sae_kernels.counts.mse import Squares
from sae_kernels.design_based.means import ratio


class _Truth(NamedTuple):
    data: Data
    beta: Any  # whitened
    area_sd: Any
    cell: Any  # (records,)
    shares: Any  # (records,): the survey weights, which sum to 1 in each area
    count: Any  # (areas,)


class _Records(NamedTuple):
    cell: Any
    weights: Any  # of the likelihood
    squares: Any  # (cells,) Σw²; None without weights
    data: Data

    def totals(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.cell, len(self.data.cells.total))


def _simulate(key: Array, arrays: _Truth) -> Sample:
    data, beta, sd, cell, shares, count = arrays
    source, cells = Source(key, "float64"), data.cells
    effects, area = sd * source.normal(count.shape), cells.area[cell]
    probability = data.form.mean(cells.design @ beta + effects[cells.area])
    values = (source.uniform(cell.shape) < probability[cell]).astype(shares.dtype)

    def by_area(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, area, len(count))

    direct = by_area(shares * values) / by_area(shares)
    variance = by_area((shares * (values - direct[area])) ** 2) * len(cell) / (len(cell) - 1)
    return Sample(data.predict(beta, effects), direct, jnp.where(count > 1, variance, jnp.nan), values)


def _with_responses(sample: Sample, records: _Records) -> tuple[Data, Array, Array]:
    """The data of a sample, whether it has both outcomes and no other, and the areas that have both."""
    values, data = responses(sample, len(records.cell)), records.data
    total = records.totals(records.weights * values)
    outcomes = jax.ops.segment_sum(
        jnp.stack([values == 1, values == 0], 1).astype(int), data.cells.area[records.cell], len(data.sampled)
    )
    usable = (outcomes.sum() == len(values)) & (outcomes.sum(0) > 0).all()
    return data._replace(cells=data.cells._replace(total=total)), usable, (outcomes > 0).all(1)


def _fit(method: str, key: Array, sample: Sample, records: _Records) -> Estimates:
    (data, usable, mixed), squares = _with_responses(sample, records), None
    if records.squares is not None:
        squares = Squares(records.totals(records.weights**2 * sample.records), records.squares)
    return _counts.fit(method, False, data, usable & (mixed.any() | (not data.form.area_effect)), squares)[0]


def _kernel_data(sample: Sample, arrays: tuple[_Records, Any, Data]) -> Data:
    records, fewest, template = arrays
    data, usable, mixed = _with_responses(sample, records)
    total = data.cells.total
    if template.cells.area is None:  # the kernel then has one cell in every area
        total = jnp.zeros_like(template.cells.total).at[data.cells.area].set(total)
    data = template._replace(cells=template.cells._replace(total=total))
    return _counts.unless_refused(usable & (mixed.sum() >= fewest), data, template)


class BatchedLogistic(Batched):
    """A population with too many cells to hold is condensed afresh for each sample, so it is rebuilt."""

    methods = ("pql", "laplace")
    model: Logistic

    def simulator(self, parameters: Any) -> Program | None:
        model = self.model
        values, area, areas = model._read_parameters(parameters), model._area, len(model._rows)
        if not model._census.held:
            return None
        arrays = _Truth(
            model._data,
            np.linalg.solve(model._whitened.to_coefficients, values["beta"]),
            np.sqrt(values.get("area_variance", 0.0)),
            model._cell,
            ratio(np.zeros(len(area)), model._respondents.weights, area, areas).shares,
            model._rows["n"].to_numpy(),
        )
        return Program(_simulate, cast(arrays, "float64"))

    def _records(self) -> _Records:
        model = self.model
        return _Records(model._cell, model._weights, model._squares and model._squares[1], model._data)

    def classical(self, method: str, options: dict[str, Any]) -> Program | None:
        model, mixed = self.model, self.model._settings["area_effect"]
        method, _ = classical.checked_options(method, mixed, False)
        if mixed:
            model._require_area_variance()
        exact = is_analytic(options) and model._census.held
        return Program(Bound(_fit, (method,)), self._records()) if exact else None

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        model = self.model
        if sampler == "nuts" or not model._census.held:
            return None
        job, fewest = model._job(sampler, self.dtype), 0
        if model._settings["area_effect"] and model._prior.rate == 0:
            # The posterior is improper unless more areas than this have both outcomes.
            cells = model._data.cells
            free = separation.informative_areas(cells.design, cells.area, 0 * model._outcomes)[1]
            fewest = int(np.floor(free - 2 * float(np.asarray(model._prior.shape)))) + 1
        return job, Program(_kernel_data, (self._records(), np.array(fewest), job.data))

    def frame(self, sample: Sample) -> pd.DataFrame:
        values = np.asarray(responses(sample, len(self.model._area)))
        return self.model._simulated(values, np.asarray(sample.truth))

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        return rebuild(self.model, frame, population=self.model._census._source)


batched = BatchedLogistic
