"""The user's own functions as estimators: a JAX function of arrays, or a Python function of a table."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.errors import InputError, is_out_of_memory, silence
from sae_jax.models.prepared import Prepared
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_jax.studies.fitters import Draws, Fitted
from sae_jax.studies.lanes import FITS, Lane, host_seed
from sae_jax.studies.sources import Batch, Source, aligned, ids_of
from sae_jax.studies.workers import Workers
from sae_kernels.core.model import Drawn, Estimates, Sample


class UnusableError(InputError):
    """An estimator's answer has the wrong form. That is no accident, so it ends the study."""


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


@dataclass(frozen=True, eq=False)
class Jitted:
    """The user's (direct, variance[, key]) → estimates. Each study traces it anew, in case it changed."""

    function: Callable[..., Any]

    def __call__(self, key: Array, sample: Sample, drawn: Drawn, arrays: Any) -> Estimates:
        keywords = {"key": key} if "key" in inspect.signature(self.function).parameters else {}
        answer = self.function(sample.direct, sample.variance, **keywords)
        columns = [jnp.asarray(x, float) for x in (answer if isinstance(answer, tuple) else [answer])]
        return Estimates._make([*_checked(columns, len(sample.truth)), jnp.array(True)])


def _from_table(table: pd.DataFrame, settings: Mapping[str, Any], ids: pd.DataFrame) -> list[np.ndarray]:
    """By id if the table has the ids, and otherwise in order."""
    if "estimate" not in table:
        raise UnusableError(f"An estimator's table needs a column 'estimate'. It has {list(table)}.")
    names = SUMMARY_COLUMNS if {"lower", "upper"} <= set(table) else SUMMARY_COLUMNS[:2]
    values = table.reindex(columns=names).to_numpy(float)
    keys = [key if key in table else settings.get(key) for key in ids]
    if not all(key in table for key in keys):
        return list(values.T)
    if table.duplicated(keys).any():
        raise UnusableError("An estimator's table has more than one row for an area.")
    return list(aligned(values, table[keys], ids).T)


def _read(answer: Any, settings: Mapping[str, Any], ids: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """Columns (4, areas) from what a Python function returned, and whether it converged."""
    converged = answer.convergence.converged if isinstance(answer, Fit) else True
    if isinstance(answer, pd.Series) and answer.index.name in ("area", settings["area"] or "area"):
        answer = answer.rename("estimate").reset_index()
    if isinstance(answer, Fit | pd.DataFrame):
        columns = _from_table(answer.estimates if isinstance(answer, Fit) else answer, settings, ids)
    else:
        columns = [np.asarray(x, float) for x in (answer if isinstance(answer, tuple) else [answer])]
    return np.stack(_checked(columns, len(ids))), converged


@dataclass(frozen=True, eq=False)
class _Attempt:
    """(table, seed) → columns (4, areas) or draws, whether they converged, and why there are none, if so."""

    function: Callable[[pd.DataFrame, int], Any]
    settings: Mapping[str, Any]
    ids: pd.DataFrame
    draws: int | None

    def __call__(self, table: pd.DataFrame, seed: int) -> tuple[np.ndarray, bool, str]:
        try:
            # Each replicate's model would repeat its warnings. Convergence is counted instead.
            with jax.enable_x64(True), silence():
                answer = self.function(table.copy(), seed)
                if self.draws is None:
                    return *_read(answer, self.settings, self.ids), ""
            theta = answer.draws["theta"].reshape(self.draws, -1)
            return aligned(theta.T, ids_of(answer._record.rows), self.ids).T, answer.convergence.converged, ""
        except Exception as error:
            if isinstance(error, UnusableError) or is_out_of_memory(error):
                raise
            return (
                np.full((self.draws or 4, len(self.ids)), np.nan),
                False,
                f"{type(error).__name__}: {error}",
            )


class Looped:
    """A Python function (table, seed), called on each replicate. Any ``draws`` come from its Fit."""

    def __init__(self, function: Callable, model: Prepared, source: Source, draws: int | None = None) -> None:
        self._model, self._draws, self._factor = model, draws, source.factor(model)
        self.workers = Workers(_Attempt(function, model.settings, source.ids, draws))

    def __call__(self, lane: Lane, batch: Batch) -> Fitted:
        seeds = (host_seed(batch.seed, replicate, FITS) for replicate in batch.replicates[: batch.real])
        answers = self.workers.map([(batch.table(self._model, i), seed) for i, seed in enumerate(seeds)])
        answers += answers[-1:] * (len(batch.replicates) - batch.real)
        values, converged, reasons = map(np.array, zip(*answers, strict=True))
        values = values if self._factor is None else values / self._factor
        found = (
            Draws(values, converged) if self._draws else Estimates._make([*values.swapaxes(0, 1), converged])
        )
        return Fitted(lane.put(found), str(max(reasons)))


def call_user(function: Callable[..., Any], seeded: bool, table: pd.DataFrame, seed: int) -> Any:
    return function(table, seed=seed) if seeded else function(table)


def refit(model: Prepared, method: str, options: dict[str, Any], table: pd.DataFrame, seed: int) -> Fit:
    """Build the model on a replicate's table, and fit it."""
    if method == "mcmc":
        return model.rebuilt(table).sample(**options, seed=seed, progress=False, max_memory="1TB")
    quiet = {"progress": False} if model.definition.long_fit else {}
    return model.rebuilt(table).fit(method, **options, **quiet, seed=seed)
