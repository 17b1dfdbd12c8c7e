"""The ways to get from a batch of samples to estimates, or to posterior draws."""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.engine.batch import FixedRun
from sae_jax.errors import InputError, is_out_of_memory
from sae_jax.models.definition import Functions
from sae_jax.models.prepared import Prepared
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_jax.studies.lanes import FITS, Lane, host_seed, keyed
from sae_jax.studies.sources import Batch, aligned, ids_of
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Estimates, Method, Sample


class Fitted(NamedTuple):
    #: Estimates; or draws (replicates, draws, areas) and whether they converged.
    value: Any
    #: Why a replicate failed, if one raised an error.
    reason: str = ""


class Fitter(Protocol):
    def __call__(self, lane: Lane, batch: Batch) -> Fitted: ...


class UnusableError(InputError):
    """An estimator's answer has the wrong form. That is no accident, so it ends the study."""


@dataclass(frozen=True, eq=False)
class Vmapped:
    """A function (key, sample, layout) of one replicate, on the device. Equal ones are compiled once."""

    function: Callable[..., Any]
    layout: Any = ()

    def __call__(self, lane: Lane, batch: Batch) -> Fitted:
        own = (batch.seeds, batch.replicates, batch.sample)
        return Fitted(lane.each(keyed, (self.function, FITS), own, (self.layout,)))


@dataclass(frozen=True)
class Classical:
    """What ``model.fit`` does. A sample that the model would refuse gives NaN."""

    functions: Functions
    method: Method

    def __call__(self, key: Array, sample: Sample, layout: Any) -> Estimates:
        assert self.functions.fit is not None
        data, valid = self.functions.standardise(cast(sample, "float64"), layout)
        return self.functions.fit(key, data, self.method)[0].only_if(valid)


@dataclass(frozen=True)
class Sampled:
    """What ``model.sample`` does. A sample that the model would refuse, or its posterior, gives NaN."""

    functions: Functions
    posterior: Callable[..., tuple[Any, Any]]
    arguments: tuple[Hashable, ...]
    run: FixedRun

    def __call__(self, key: Array, sample: Sample, layout: Any) -> tuple[Array, Array]:
        data, valid = self.functions.standardise(cast(sample, "float64"), layout)
        data, proper = self.posterior(data, *self.arguments)
        theta, converged = self.run(key, data)
        return jnp.where(valid & proper, theta, jnp.nan), converged


def _checked(columns: list[Any], areas: int) -> list[Any]:
    """Estimate, se, lower and upper from the first one, two or all. An se alone gives a normal interval."""
    if len(columns) not in (1, 2, 4) or any(column.shape != (areas,) for column in columns):
        raise UnusableError(
            "An estimator must return estimates, (estimates, se) or (estimates, se, lower, upper), each with "
            f"{areas:,} numbers in the model's order. It returned shapes {[x.shape for x in columns]}."
        )
    if len(columns) == 4:
        return columns
    se = columns[1] if len(columns) == 2 else columns[0] * np.nan
    return list(Estimates.normal(columns[0], se, True)[:4])


def direct(key: Array, sample: Sample, layout: Any) -> Estimates:
    return Estimates.normal(sample.direct, jnp.sqrt(sample.variance), jnp.array(True))


@dataclass(frozen=True, eq=False)
class Jitted:
    """The user's (direct, variance[, key]) → estimates. Each study traces it anew, in case it changed."""

    function: Callable[..., Any]

    def __call__(self, key: Array, sample: Sample, layout: Any) -> Estimates:
        keywords = {"key": key} if "key" in inspect.signature(self.function).parameters else {}
        answer = self.function(sample.direct, sample.variance, **keywords)
        columns = [jnp.asarray(x, float) for x in (answer if isinstance(answer, tuple) else [answer])]
        return Estimates._make([*_checked(columns, len(sample.truth)), jnp.array(True)])


def _from_table(table: pd.DataFrame, model: Prepared, ids: pd.DataFrame) -> list[np.ndarray]:
    """By id if the table has the ids, and otherwise in order."""
    if "estimate" not in table:
        raise UnusableError(f"An estimator's table needs a column 'estimate'. It has {list(table)}.")
    names = SUMMARY_COLUMNS if {"lower", "upper"} <= set(table) else SUMMARY_COLUMNS[:2]
    values = table.reindex(columns=names).to_numpy(float)
    keys = [key if key in table else model.settings.get(key) for key in ids]
    if not all(key in table for key in keys):
        return list(values.T)
    if table.duplicated(keys).any():
        raise UnusableError("An estimator's table has more than one row for an area.")
    return list(aligned(values, table[keys], ids).T)


def _read(answer: Any, model: Prepared, ids: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """Columns (4, areas) from what a Python function returned, and whether it converged."""
    converged = answer.convergence.converged if isinstance(answer, Fit) else True
    if isinstance(answer, pd.Series) and answer.index.name in ("area", model.settings["area"] or "area"):
        answer = answer.rename("estimate").reset_index()
    if isinstance(answer, Fit | pd.DataFrame):
        columns = _from_table(answer.estimates if isinstance(answer, Fit) else answer, model, ids)
    else:
        columns = [np.asarray(x, float) for x in (answer if isinstance(answer, tuple) else [answer])]
    return np.stack(_checked(columns, len(ids))), converged


@dataclass(frozen=True, eq=False)
class Looped:
    """A Python function (table, seed), called on one replicate after another."""

    function: Callable[[pd.DataFrame, int], Any]
    model: Prepared
    ids: pd.DataFrame
    #: The number of draws to take from each Fit, or None for its estimates.
    draws: int | None = None

    def _one(self, table: pd.DataFrame, seed: int) -> tuple[np.ndarray, bool]:
        answer = self.function(table, seed)
        if self.draws is None:
            return _read(answer, self.model, self.ids)
        theta = answer.draws["theta"].reshape(self.draws, -1)
        return aligned(theta.T, ids_of(answer._record.rows), self.ids).T, answer.convergence.converged

    def __call__(self, lane: Lane, batch: Batch) -> Fitted:
        values = np.full((len(batch.replicates), self.draws or 4, len(self.ids)), np.nan)
        converged, reason = np.zeros(len(values), bool), ""
        for i, replicate in enumerate(batch.replicates[: batch.real]):
            table = batch.table(self.model, i)
            try:
                values[i], converged[i] = self._one(table, host_seed(batch.seed, replicate, FITS))
            except Exception as error:
                if isinstance(error, UnusableError) or is_out_of_memory(error):
                    raise
                reason = max(reason, f"{type(error).__name__}: {error}")
        found = (values, converged) if self.draws else Estimates._make([*values.swapaxes(0, 1), converged])
        return Fitted(found, reason)


def call_user(function: Callable[..., Any], seeded: bool, table: pd.DataFrame, seed: int) -> Any:
    return function(table, seed=seed) if seeded else function(table)


def refit(model: Prepared, method: str, options: dict[str, Any], table: pd.DataFrame, seed: int) -> Fit:
    """Build the model on a replicate's table, and fit it."""
    if method == "mcmc":
        return model.rebuilt(table).sample(**options, seed=seed, progress=False, max_memory="1TB")
    return model.rebuilt(table).fit(method, **options, seed=seed)
