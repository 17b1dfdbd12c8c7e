"""Where a study's data come from: the model's own simulator, or the user's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.data.columns import id_names
from sae_jax.data.keys import positions
from sae_jax.errors import InputError
from sae_jax.models.base import prepared
from sae_jax.models.definition import Functions
from sae_jax.models.prepared import Prepared
from sae_jax.models.simulated import with_direct
from sae_jax.studies.lanes import DATA, Lane, host_seed, keyed
from sae_jax.studies.variants import response_of, takes_units
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Sample
from sae_kernels.core.random import Source as RandomSource


def ids_of(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[id_names(rows)]


def aligned(values: Any, keys: pd.DataFrame, ids: pd.DataFrame) -> np.ndarray:
    """Values (rows, ...) with these ``keys``, in the order of ``ids``. NaN where they have none."""
    values = np.asarray(values, float)
    if keys.equals(ids):
        return values
    place = positions(keys, ids)
    result = np.full((len(ids), *values.shape[1:]), np.nan)
    result[place[place >= 0]] = values[place >= 0]
    return result


class Batch(NamedTuple):
    """Consecutive replicates: as arrays, and on request as tables."""

    seed: int
    replicates: np.ndarray
    #: The replicates after this many only fill the batch.
    real: int
    sample: Sample
    #: (a model, a place in the batch) → that model's input table, without the truth.
    table: Callable[[Prepared, int], pd.DataFrame]

    @property
    def seeds(self) -> np.ndarray:
        return np.full(len(self.replicates), self.seed, np.int64)


class Source:
    """The data of one scenario."""

    #: Whether a batch's ``sample`` holds all that the model's vmapped fits need.
    vmapped = False

    def __init__(self, model: Prepared) -> None:
        self.model, self.ids = model, ids_of(model.rows)

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        raise NotImplementedError

    def _batch(
        self, seed: int, replicates: np.ndarray, real: int, sample: Sample, own: Callable[[int], pd.DataFrame]
    ) -> Batch:
        """``own`` gives the tables of the study's model. Another model keeps its own other columns."""
        base, own = self.model, cache(own)

        def table(model: Prepared, index: int) -> pd.DataFrame:
            drawn = own(index).drop(columns="truth", errors="ignore")
            if takes_units(model) == takes_units(base):
                extra = model.table.drop(columns=[*drawn, "truth"], errors="ignore")
                return drawn.join(extra) if len(extra.columns) else drawn
            counts = drawn[base.settings["area"]].value_counts()
            sizes = aligned(counts, counts.index.to_frame(index=False), self.ids)
            return area_table(model, self.ids, *(np.asarray(x)[index] for x in sample[1:3]), sizes)

        return Batch(seed, replicates, real, sample, table)

    def _from_tables(
        self, seed: int, replicates: np.ndarray, tables: list[pd.DataFrame], truth: Any
    ) -> Batch:
        """A batch whose direct estimates are those that the model finds in each table."""
        columns = np.full((3, len(replicates), len(self.ids)), np.nan)
        for i, table in enumerate(tables):
            try:
                rows = prepared(self.model.rebuilt(table)).rows
            except InputError:  # the replicate is left without a truth, and so fails for every estimator
                continue
            direct, se = aligned(rows[["direct", "direct_se"]], ids_of(rows), self.ids).T
            columns[:, i] = truth[i], direct, se**2
        return self._batch(seed, replicates, len(tables), Sample(*columns), tables.__getitem__)


def area_table(model: Prepared, ids: pd.DataFrame, *columns: np.ndarray) -> pd.DataFrame:
    """An area-level model's table, with these direct estimates, variances and sample sizes."""
    direct, variance, n = aligned(np.transpose(columns), ids, ids_of(model.rows)).T
    # One respondent has a variance of 0 in sae.direct, and the model's `zero_variance` deals with that.
    variance = np.where(np.isnan(variance) & ~np.isnan(direct), 0, variance)
    table = with_direct(model.table, response_of(model), model.settings, direct, direct, variance)
    if (name := model.settings.get("n")) is not None:
        table[name] = np.where(n > 0, n, np.nan)
    if isinstance(name := model.settings.get("degrees"), str):
        table[name] = np.where(n > 0, n - 1, np.nan)
    return table.drop(columns="truth")


class Vmapped(Source):
    """Samples drawn on the device."""

    vmapped = True

    def __init__(self, model: Prepared, function: Callable[..., Sample], arrays: Any) -> None:
        """``function(key, arrays)`` draws one."""
        super().__init__(model)
        self._function, self._arrays = function, arrays

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        own = np.full(len(replicates), seed), replicates
        sample = lane.each(keyed, (self._function, DATA), own, (self._arrays,))

        def table(index: int) -> pd.DataFrame:
            return self.model.table_of(jax.tree.map(itemgetter(index), jax.device_get(sample)))

        return self._batch(seed, replicates, real, sample, table)


class VmappedUnits(Vmapped):
    """The responses of a sample of units, from the user's function. They reach the fits as tables."""

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        truth, responses = jax.device_get(super().draw(lane, seed, replicates, real).sample[:2])
        tables = [self.model.table.assign(**{response_of(self.model): y}) for y in responses[:real]]
        return self._from_tables(seed, replicates, tables, truth)


class Looped(Source):
    """Tables from ``model.simulate``, one by one."""

    def __init__(self, model: Prepared, parameters: Any) -> None:
        super().__init__(model)
        self._parameters = parameters
        self._simulate(0)  # refuses bad parameters now

    def _simulate(self, seed: int) -> pd.DataFrame:
        return self.model.simulated(self._parameters, seed)

    def _truth(self, table: pd.DataFrame) -> np.ndarray:
        names = [self.model.settings[key] for key in self.ids]
        return table["truth"].to_numpy() if None in names else aligned(table["truth"], table[names], self.ids)

    def draw(self, lane: Lane, seed: int, replicates: np.ndarray, real: int) -> Batch:
        tables = [self._simulate(host_seed(seed, replicate, DATA)) for replicate in replicates[:real]]
        return self._from_tables(seed, replicates, tables, list(map(self._truth, tables)))


@dataclass(frozen=True, eq=False)
class _Simulator:
    """The user's (key, parameters) → (truth, direct[, variance]), as a function to a Sample.

    Each study has its own, and so traces the function anew: what it reads may have changed since the last.
    """

    function: Callable[..., Any]
    dtype: str
    lengths: tuple[int, int]

    def __call__(self, key: Array, arrays: tuple[Any, Array]) -> Sample:
        parameters, variance = arrays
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
        truth, direct, *own = (jnp.asarray(x, self.dtype) for x in drawn)
        return Sample(truth, direct, own[0] if own else variance.astype(self.dtype))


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
    rows, units = model.rows, takes_units(model)
    lengths = len(rows), len(model.table if units else rows)
    simulator, variance = _Simulator(function, dtype, lengths), rows["direct_se"].to_numpy() ** 2
    values = [jax.tree.map(_numbers, own, is_leaf=lambda x: isinstance(x, list)) for own in scenarios]
    sources: list[Source] = [
        (VmappedUnits if units else Vmapped)(model, simulator, (own, variance)) for own in values
    ]
    for source in sources:  # the function gives no `records`
        source.vmapped = model.vmappable and model.sample.records is None
    return sources


@dataclass(frozen=True)
class _Simulate:
    """What ``model.simulate`` does."""

    functions: Functions

    def __call__(self, key: Array, arrays: tuple[Any, Any]) -> Sample:
        return self.functions.simulate(RandomSource(key, "float64"), *arrays)


def from_model(model: Prepared, parameters: Any) -> Source:
    if not model.vmappable:
        return Looped(model, parameters)
    arrays = model.layout, cast(model.parameters(parameters), "float64")
    return Vmapped(model, _Simulate(model.definition.functions()), arrays)
