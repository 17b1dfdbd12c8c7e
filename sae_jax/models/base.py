"""The public face of every model. Its methods hand the pure functions to the compiler and the engine."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from sae_jax.arguments import one_of
from sae_jax.engine import numpyro_sampler, pieces
from sae_jax.engine.settings import Settings
from sae_jax.errors import InputError, collecting
from sae_jax.models.definition import Definition
from sae_jax.models.mixed import running
from sae_jax.models.prepared import Prepared
from sae_jax.models.subclasses import Subclass, SubclassHooks
from sae_jax.models.tails import steady_parameters, steady_rows
from sae_jax.results.fit import Fit


class Model(SubclassHooks):
    """A model bound to checked data."""

    def _prepare(self, definition: Definition, arguments: Mapping[str, Any]) -> None:
        """From the arguments of the constructor. Each warning is given once, and stays with the fits."""
        options = {option.name: arguments[option.name] for option in definition.options}
        with collecting() as warnings:
            self._prepared = definition.functions().prepare(arguments[definition.table], options)
        self._prepared.kind, self._prepared.warnings = type(self), warnings

    @cached_property
    def _prepared(self) -> Prepared:
        return Subclass(self)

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
        """Sample the posterior. Every model has this method.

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
            checkpoint_every: Seconds between checkpoints.
            thin: Steps for each draw.
            max_rhat: The largest R̂ at which the chains count as agreeing.
            min_ess: The effective sample size that every quantity must reach.
            max_draws: The most draws to take from each chain, when ``draws`` is None.
            max_memory: Bytes, or a size such as ``"4GB"``, for the draws. Past it they are thinned.
            dtype: ``"float32"`` computes in single precision, for GPUs.
            device: ``"cpu"``, ``"gpu"`` or ``"tpu"``; by default JAX's choice.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> fit = model.sample(seed=1)
            >>> fit.convergence.converged
            True
            >>> model.sample(chains=4, draws=2000, seed=1).draws["theta"].shape  # chain, draw, area
            (4, 2000, 43)
        """
        model, settings = self._prepared, Settings.among(locals())
        model.check_sampler(sampler)
        one_of(dtype, "dtype", ("float64", "float32"))
        with collecting() as warnings:
            if checkpoint is not None:
                stored = [
                    x for x in pieces.stored_options(checkpoint) if x.get("model") == model.kind.__name__
                ]
                model = model.as_begun(stored, "checkpoint")
            model.check_sampling()
            if sampler == "nuts" and dtype != "float64":
                raise InputError(
                    "sampler='nuts' computes in float64. Drop dtype, or give numpyro_model() to NumPyro "
                    "itself."
                )
            own, tails = model.job("auto" if sampler == "nuts" else sampler, dtype), model.tails()
            job = model.twin().job(own, settings.warmup) if sampler == "nuts" else own
            chosen = {"sampler": sampler, "dtype": dtype}
            run = model.run(
                replace(job, heavy=tails.heavy()), settings, lambda: model.identity().with_options(chosen)
            )
            if sampler == "nuts":
                run = numpyro_sampler.with_divergences_counted(run, "Use sampler='auto', or a longer warmup.")
            moments = dict(zip(("estimate", "se"), run.theta_moments, strict=True))
            columns = steady_rows(moments, run.draws["theta"], model.tails_of_rows(), model.rows)
            more, arrays = running.of_draws(model, own.data, run.draws) if model.further else ({}, {})
            parts = {"parameters": steady_parameters(run.draws, model.labels, tails), "arrays": arrays}
            parts = model.with_own_parts(parts, run.draws)
        return model.named(
            "mcmc",
            columns | more | model.further_columns(run.draws),
            chosen | run.settings,
            warnings,
            convergence=run.convergence,
            draws=run.draws,
            statistics=run.info,
            **parts,
        )

    def numpyro_model(self) -> Callable[[], None]:
        """This model and its data as a NumPyro model of no arguments, for NUTS, SVI and Predictive.

        It has a deterministic site for each of a Fit's draws, in the same units. Under ``Predictive``,
        the site ``direct`` holds new direct estimates for the areas in the fit.

        Examples:
            >>> import jax
            >>> from numpyro.infer import MCMC, NUTS
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> mcmc = MCMC(NUTS(model.numpyro_model()), num_warmup=200, num_samples=200, progress_bar=False)
            >>> mcmc.run(jax.random.key(0))
            >>> mcmc.get_samples()["theta"].shape
            (200, 43)
        """
        self._prepared.check_sampling()
        return self._prepared.twin().bound()

    def _fit_by(self, name: str, **options: Any) -> Fit:
        """What a model's ``fit`` does with its arguments."""
        model, results = self._prepared, self._prepared.definition.functions().results
        assert results is not None
        with collecting() as warnings:
            method, settings = model.method(name, options)
            columns, parts = results(model, method, settings, *model.fitted(method, settings.get("seed", 0)))
        return model.named(name, columns, settings, warnings, **parts)

    def __repr__(self) -> str:
        return repr(self._prepared)


def prepared(model: object) -> Prepared:
    """What the rest of the project may know of one of the user's models."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as sae.FayHerriot(...), not a {type(model).__name__}.")
    return model._prepared
