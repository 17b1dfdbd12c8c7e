"""The result of fitting any model by any method."""

import copy
import os
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import id_names
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import InputError
from sae_jax.results import notebook, storage, text
from sae_jax.results.record import Record
from sae_jax.results.summaries import interval, summarise_parameters

_ORDER = ["direct", "direct_se", "estimate", "se", "cv", "lower", "upper", "in_sample"]


class Fit:
    """Estimates with their errors. Made by a model's ``fit`` or ``sample``, or by ``load``.

    The frames are copies: changing one does not change the fit.
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @cached_property
    def _estimates(self) -> pd.DataFrame:
        rows = self._record.rows.copy(deep=False)
        if "lower" not in rows and self._record.draws is not None:
            rows["lower"], rows["upper"] = interval(self._record.draws["theta"])
        rows["cv"] = rows["se"] / rows["estimate"].abs()
        first = [name for name in (*id_names(rows), *_ORDER) if name in rows]
        return rows[[*first, *(name for name in rows if name not in first)]]

    @cached_property
    def _parameters(self) -> pd.DataFrame:
        if self._record.parameters is not None:
            return self._record.parameters
        return summarise_parameters(self._record.draws or {}, self._record.labels)

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each area: the direct and the model estimate, its error and its 95% interval."""
        return self._estimates.copy()

    @property
    def parameters(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``lower`` and ``upper`` of the coefficients and variances, by name."""
        return self._parameters.copy()

    @property
    def tests(self) -> pd.DataFrame | None:
        """``t``, ``df`` and ``p_value`` of each coefficient; None for a Bayesian fit."""
        return None if self._record.tests is None else self._record.tests.copy()

    @property
    def draws(self) -> Mapping[str, np.ndarray] | None:
        """Read-only arrays (chain, draw, ...) by name; None for a fit without MCMC."""
        return None if self._record.draws is None else MappingProxyType(self._record.draws)

    @property
    def convergence(self) -> Convergence:
        """``converged``, ``max_rhat``, ``min_ess``, ``max_gelman_rubin`` and a ``table`` by quantity."""
        return self._record.convergence

    @property
    def statistics(self) -> dict[str, float]:
        """``log_likelihood``, ``aic`` and ``bic`` of a classical fit; acceptance rates of a sampled one."""
        return dict(self._record.statistics)

    @property
    def settings(self) -> dict[str, Any]:
        """The model, the method, the formula and the options that made this fit."""
        record = self._record
        return {"model": record.model, "method": record.method, **copy.deepcopy(dict(record.settings))}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Every warning given on the way to this fit."""
        return self._record.warnings

    def summary(self, rows: int | None = 10) -> str:
        """The text that ``print`` shows, with at most ``rows`` areas (None for all)."""
        return text.summary(self._record, self._estimates, self._parameters, rows)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file that ``load`` and ArviZ open. A failed write leaves an older file whole."""
        storage.save(self._record, self._estimates, self._parameters, path)

    def to_arviz(self) -> Any:
        """The draws and pointwise log likelihoods: a DataTree for ArviZ 1, an InferenceData before it."""
        return storage.to_arviz(self._record)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        lines = [*text.heading(self._record), repr(self.convergence)]
        return notebook.view(lines, self.warnings, [self._parameters.reset_index(), self._estimates])


def record_of(fit: Fit) -> Record:
    if not isinstance(fit, Fit):
        raise InputError(f"Expected a Fit, from model.fit() or model.sample(), not a {type(fit).__name__}.")
    return fit._record


def load(path: str | os.PathLike[str]) -> Fit:
    """Open a fit written by ``Fit.save``. No code or formula in the file is run."""
    return Fit(storage.load(path))
