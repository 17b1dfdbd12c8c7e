"""What every model shares: sampling through the engine, and the making of a Fit."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from typing import Any, ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data.columns import id_names
from sae_jax.engine import driver, numpyro_sampler
from sae_jax.engine.compiled import make_room
from sae_jax.engine.identity import Identity, digest, fingerprint
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import InputError, collecting, listing
from sae_jax.models import likelihoods, twins
from sae_jax.models.tails import Tails, steady_parameters, steady_rows, warn_of_missing_moments
from sae_jax.results import carried
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record


class Model(ABC):
    """A model bound to checked data."""

    _samplers: ClassVar[tuple[str, ...]] = ("auto", "gibbs", "nuts")

    #: The formula and the options, as plain values.
    _settings: dict[str, Any]
    #: area, any time, direct, direct_se and in_sample, with a row for each estimate.
    _rows: pd.DataFrame
    #: For each drawn quantity that is a parameter, the names of its entries.
    _labels: dict[str, list[str]]
    #: What the checks of a fit need; saved with it.
    _arrays: dict[str, np.ndarray]
    #: Those given while it was built. See ``keeping_warnings``.
    _warnings: list[str]
    #: The input table. If it has a row for each estimate, a Fit carries its columns.
    _frame: pd.DataFrame

    @abstractmethod
    def _job(self, sampler: str, dtype: str) -> Job:
        """The kernel for a sampler's name, with its data in the given precision."""

    def _check_posterior(self) -> list[str]:
        """Refuse an improper posterior, and return the warnings given about a doubtful one."""
        return []

    def _further_arrays(self) -> dict[str, np.ndarray]:
        """Saved with a fit as ``_arrays`` are, but no part of the digest by which a study knows its model."""
        return {}

    def _tails(self) -> Tails:
        """By default every posterior moment exists."""
        return Tails()

    def _vet_posterior(self) -> list[str]:
        """``_check_posterior``, and the warnings about moments that do not exist."""
        return [*self._check_posterior(), *warn_of_missing_moments(self._tails())]

    def sample(
        self,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        seed: int = 0,
        sampler: str = "auto",
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        *,
        checkpoint_every: float = Settings.checkpoint_every,
        thin: int = 1,
        max_rhat: float = Settings.max_rhat,
        min_ess: float = Settings.min_ess,
        max_draws: int = Settings.max_draws,
        max_memory: int | str = Settings.max_memory,
        dtype: str = "float64",
        device: str | None = None,
    ) -> Fit:
        """Sample the posterior.

        Args:
            chains: Chains, spread over all cores or devices.
            draws: Draws to keep from each chain. With None the run goes on until every quantity has
                R̂ ≤ ``max_rhat`` and an ESS of ``min_ess``, or until ``max_draws``, and then warns.
            warmup: Steps to discard first; by default what the sampler needs.
            seed: The same seed gives the same draws.
            sampler: ``"auto"`` is the fastest exact sampler, ``"gibbs"`` the paper's own, and ``"nuts"``
                NumPyro's NUTS on ``numpyro_model()``, which adapts during the warm-up.
            progress: Show a bar; by default only on a terminal.
            checkpoint: A folder in which progress is saved, every ``checkpoint_every`` seconds, on Ctrl-C
                and at the end. The same call goes on from there.
            thin: Steps for each draw.
            max_memory: Bytes, or a size such as ``"4GB"``, for the draws. Past it they are thinned.
            dtype: ``"float32"`` computes in single precision, for GPUs.
            device: ``"cpu"``, ``"gpu"`` or ``"tpu"``; by default JAX's choice.
        """
        settings = Settings(
            chains,
            draws,
            warmup,
            seed,
            thin,
            max_rhat,
            min_ess,
            max_draws,
            max_memory,
            device,
            progress,
            checkpoint,
            checkpoint_every,
        )
        one_of(sampler, "sampler", self._samplers)
        one_of(dtype, "dtype", ("float64", "float32"))
        warnings, tails = self._vet_posterior(), self._tails()
        identify = partial(self._identity, sampler=sampler, dtype=dtype)
        job = self._nuts_job(settings, dtype) if sampler == "nuts" else self._job(sampler, dtype)
        run = driver.run(replace(job, heavy=tails.heavy()), settings, identify)
        if sampler == "nuts":
            run = numpyro_sampler.with_divergences_counted(run, "Use sampler='auto', or a longer warmup.")
        moments = dict(zip(("estimate", "se"), run.theta_moments, strict=True))
        columns, unsteady = steady_rows(moments, run.draws["theta"], tails, self._rows)
        return self._fit(
            "mcmc",
            columns,
            {"sampler": sampler, "dtype": dtype, **run.settings},
            [*warnings, *unsteady, *run.warnings],
            parameters=steady_parameters(run.draws, self._labels, tails),
            convergence=run.convergence,
            draws=run.draws,
            statistics=run.info,
            log_likelihood=likelihoods.pointwise,
        )

    def _identity(self, **options: str) -> Identity:
        """The options and the data as the user gave them, which no change to a kernel affects."""
        data: dict[str, Any] = {name: fingerprint(values) for name, values in self._arrays.items()}
        data |= {name: digest(self._rows[name]) for name in id_names(self._rows)}
        data |= {name: fingerprint(self._rows[name]) for name in ("direct", "direct_se")}
        if (census := getattr(self, "_census", None)) is not None:
            data["population sizes"] = fingerprint(census.size)
        named = " ".join(value for value in self._settings.values() if isinstance(value, str))
        for table in ("_frame", "_sample"):
            if isinstance(frame := getattr(self, table, None), pd.DataFrame):
                for name, column in frame.items():
                    if re.search(rf"(?<!\w){re.escape(str(name))}(?!\w)", named):
                        data[f"{'sample ' * (table == '_sample')}column {name}"] = digest(column)
        return Identity({"model": type(self).__name__, **self._settings, **options}, data)

    def _nuts_job(self, settings: Settings, dtype: str) -> Job:
        if dtype != "float64":
            raise InputError(
                "sampler='nuts' computes in float64. Drop dtype, or give numpyro_model() to NumPyro itself."
            )
        return twins.twin_of(self).job(self._job("auto", dtype), settings.warmup)

    def numpyro_model(self) -> Callable[[], None]:
        """This model and its data as a NumPyro model of no arguments, for NUTS, SVI and Predictive.

        It has a deterministic site for each of a Fit's draws, in the same units. Under ``Predictive``,
        the site ``direct`` holds new direct estimates for the areas in the fit.
        """
        self._vet_posterior()
        return twins.twin_of(self).bound()

    def _fit(
        self,
        method: str,
        columns: dict[str, Any],
        settings: dict[str, Any],
        warnings: list[str],
        **parts: Any,
    ) -> Fit:
        """A Fit from the columns of estimates and whatever else the method found."""
        make_room()
        record = Record(
            model=type(self).__name__,
            method=method,
            settings=self._settings | settings,
            rows=pd.concat([self._rows, pd.DataFrame(columns)], axis=1),
            labels=self._labels,
            warnings=(*self._warnings, *warnings),
            data=partial(carried.aligned, getattr(self, "_frame", None), self._rows, self._settings),
            arrays=self._arrays | self._further_arrays(),
            **parts,
        )
        return Fit(record)

    def _read_parameters(self, parameters: Any) -> dict[str, np.ndarray]:
        """Values by drawn quantity, from a Fit, its ``parameters``, or a mapping by either kind of name."""
        parameters = named_values(parameters)
        given, values = dict(parameters), {}
        for name, labels in self._labels.items():
            by_entry = name not in given or all(label in given for label in labels)
            if by_entry and (missing := [label for label in labels if label not in given]):
                raise InputError(f"parameters lacks {listing(missing)}. It has {listing(parameters.keys())}.")
            raw = [given.pop(label) for label in labels] if by_entry else given.pop(name)
            value = pd.to_numeric(np.ravel(raw), errors="coerce").astype(float)
            if value.size != len(labels) or not np.isfinite(value).all():
                raise InputError(f"parameters must give a finite number for each of {listing(labels)}.")
            if name.endswith("_variance") and (value < 0).any():
                raise InputError(f"{name} cannot be negative.")
            values[name] = value[0] if labels == [name] and name != "beta" else value
        if given:
            raise InputError(f"This model has no parameter {listing(given)}.")
        return values

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._settings['formula']!r}, {len(self._rows):,} rows)"


Built = TypeVar("Built", bound=Model)
Arguments = ParamSpec("Arguments")


def keeping_warnings(
    build: Callable[Concatenate[Built, Arguments], None],
) -> Callable[Concatenate[Built, Arguments], None]:
    """For a model's ``__init__``: every warning about its input is given once, and stays with its fits."""

    @wraps(build)
    def keeping(model: Built, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> None:
        with collecting() as model._warnings:
            build(model, *arguments, **keywords)

    return keeping


def named_values(parameters: Any) -> dict[str, Any]:
    """A new dict from a Fit, its ``parameters``, or a mapping from name to value."""
    if isinstance(parameters, Fit):
        parameters = parameters.parameters
    if isinstance(parameters, pd.DataFrame) and "estimate" in parameters:
        parameters = parameters["estimate"]
    if not isinstance(parameters, Mapping | pd.Series):
        raise InputError("parameters must be a Fit, or a mapping from name to value.")
    return dict(parameters)


def refuse_reserved_names(labels: Mapping[str, list[str]]) -> None:
    """A covariate may not share a row of ``parameters`` with a variance."""
    others = {label for name, group in labels.items() if name != "beta" for label in group}
    if clashes := others.intersection(labels["beta"]):
        raise InputError(f"{listing(sorted(clashes))} is the name of a parameter: rename that column.")
