"""Simulated samples: from the model's own simulator, or from the user's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.data.keys import positions
from sae_jax.errors import InputError
from sae_jax.models.base import prepared
from sae_jax.models.definition import Functions
from sae_jax.models.prepared import Prepared, View, unchanged
from sae_jax.studies.lanes import DATA, Lane, host_seed
from sae_jax.studies.sources import Batch, Source, Vmapped, aligned, ids_of
from sae_jax.studies.variants import response_of, takes_units
from sae_jax.studies.views import errors_read_by
from sae_kernels.core.arrays import cast, segment_sum
from sae_kernels.core.model import Drawn, Sample
from sae_kernels.core.random import Source as RandomSource


def _sizes(n: Any) -> Drawn:
    return Drawn() if n is None else Drawn(n, jnp.fmax(n - 1, 0))


@dataclass(frozen=True)
class _Simulate:
    """What ``model.simulate`` does."""

    functions: Functions

    def __call__(self, key: Array, arrays: tuple[Any, Any, Any]) -> tuple[Sample, Drawn]:
        layout, parameters, n = arrays
        return self.functions.simulate(RandomSource(key, "float64"), layout, parameters), _sizes(n)


class _FromModel(Vmapped):
    def __init__(self, model: Prepared, parameters: Any) -> None:
        super().__init__(model, _Simulate(model.definition.functions()), None)
        self._arrays = model.layout, cast(model.parameters(parameters), "float64"), self.n
        self.footprint = 8 * len(model.table) * takes_units(model)

    def _view(self, model: Prepared) -> View | None:
        if self.model.remeasured:
            own = positions(ids_of(model.rows), self.ids)
            return None if errors_read_by(model, self.model) else model.view_of_covariates(self.model, own)
        if model is self.model and model.steady:
            return View(unchanged, model.layout, partial(model.sampler, varying=False))
        return super()._view(model)


class _Looped(Source):
    """Tables from ``model.simulate``, one by one, for a model that has no pure functions."""

    def __init__(self, model: Prepared, parameters: Any) -> None:
        super().__init__(model)
        self._parameters = parameters
        model.simulated(parameters, 0)  # refuses bad parameters now

    def _truth(self, table: pd.DataFrame) -> np.ndarray:
        names = [self.model.settings[key] for key in self.ids]
        return table["truth"].to_numpy() if None in names else aligned(table["truth"], table[names], self.ids)

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        """The direct estimates are those that the model finds in each table."""
        seeds = (host_seed(seed, replicate, DATA) for replicate in replicates[:real])
        tables, truths = zip(
            *(self.model.simulated_with_truth(self._parameters, x) for x in seeds), strict=True
        )
        columns = np.full((3, len(replicates), len(self.ids)), np.nan)
        for i, table in enumerate(tables):
            try:
                rows = prepared(self.model.rebuilt(table)).rows
            except InputError:  # the replicate is left without a truth, and so fails for every estimator
                continue
            direct, se = aligned(rows[["direct", "direct_se"]], ids_of(rows), self.ids).T
            columns[:, i] = self._truth(table) if truths[i] is None else truths[i], direct, se**2
        n = None if self.n is None else np.tile(self.n, (len(replicates), 1))
        return self._batch(seed, replicates, real, Sample(*columns), Drawn(n), tables.__getitem__)


def from_model(model: Prepared, parameters: Any) -> Source:
    return (_FromModel if model.vmappable else _Looped)(model, parameters)


@dataclass(frozen=True, eq=False)
class _Simulator:
    """The user's (key, parameters) → (truth, direct[, variance]), as a function to a Sample.

    Each study has its own, and so traces the function anew: what it reads may have changed since the last.
    """

    function: Callable[..., Any]
    dtype: str
    lengths: tuple[int, int]
    #: For a model of units, whose responses the function gives: how the model reads them.
    read: Callable[..., tuple[Sample, Any]] | None

    def _drawn(self, key: Array, parameters: Any) -> list[Array]:
        drawn = self.function(key, parameters)
        if isinstance(drawn, Mapping):
            drawn = [drawn[name] for name in Sample._fields[:3] if name in drawn]
        shapes = [jnp.shape(jnp.asarray(x)) for x in drawn] if isinstance(drawn, tuple | list) else []
        rows, values = ((length,) for length in self.lengths)
        if shapes not in ([rows, values], [rows, rows, values]) or (len(shapes) == 3 and rows != values):
            raise InputError(
                f"simulate must return (truth, direct) with shapes {rows} and {values}, and for a model of "
                f"areas may add their variances. It returned shapes {shapes or jnp.shape(drawn)}."
            )
        return [jnp.asarray(x, self.dtype) for x in drawn]

    def __call__(self, key: Array, arrays: tuple[Any, Any, Any]) -> tuple[Sample, Drawn]:
        truth, values, *own = self._drawn(key, arrays[0])
        if self.read is None:
            _, variance, n = arrays
            return Sample(truth, values, own[0] if own else variance.astype(self.dtype)), _sizes(n)
        (_, frame, area), answered = arrays, ~jnp.isnan(values)
        drawn = _sizes(segment_sum(1.0 * answered, area, len(truth)))._replace(
            unit=jnp.arange(len(values)), answered=answered, response=values.astype(float)
        )
        return self.read(Sample(truth, None, None), drawn, frame)[0]._replace(records=None), drawn


class _FromFunction(Vmapped):
    def _view(self, model: Prepared) -> View | None:
        if takes_units(model):
            return model.view_of_units(model.table)
        if model.sample.records is not None:  # it reads more than the function gives, and says so
            model.table_of(model.sample._replace(records=None))
        return super()._view(model)

    def _table(self, sample: Sample, drawn: Drawn) -> pd.DataFrame:
        if drawn.response is None:
            return super()._table(sample, drawn)
        return self.model.table.assign(**{response_of(self.model): drawn.response})


def _numbers(value: Any) -> np.ndarray:
    if (array := np.asarray(value)).dtype.kind not in "biuf":
        raise InputError(f"The parameters of simulate must be numbers or arrays of them, not {value!r}.")
    return array


def from_function(model: Prepared, function: Any, scenarios: list[Any], dtype: str) -> list[Source]:
    """A source for each scenario's parameters.

    Without variances from the function, the analyst is told those in the model's own table.
    """
    if not callable(function):
        raise InputError(f"simulate must be a function of a key and the parameters, not {function!r}.")
    rows, read, like = model.rows, None, Source(model)
    lengths, others = (len(rows), len(rows)), (rows["direct_se"].to_numpy() ** 2, like.n)
    if takes_units(model):
        if (view := model.view_of_units(model.table)) is None:
            raise InputError(f"{model.kind.__name__} cannot read the responses that a function simulates.")
        lengths, read = (len(rows), len(model.table)), view.read
        others = view.arrays, model.rows_of_units(model.table)
    simulator = _Simulator(function, dtype, lengths, read)
    values = [jax.tree.map(_numbers, own, is_leaf=lambda x: isinstance(x, list)) for own in scenarios]
    return [_FromFunction(model, simulator, (own, *others)) for own in values]
