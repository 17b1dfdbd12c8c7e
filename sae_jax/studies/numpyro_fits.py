"""NumPyro's samplers on a batch of replicates: for the user's own model, and for the twin of one of ours.

On an accelerator, chains and replicates are vmapped. On a CPU they take turns within the program: none
waits for another's trajectory, and the rounding, which NUTS magnifies, is that of any batch.
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.engine.batch import FixedRun
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import InputError
from sae_jax.interop.estimators import NumPyroEstimator
from sae_jax.models.definition import Functions
from sae_jax.models.prepared import Prepared, Sampler
from sae_jax.models.twin import Replicate, Twin
from sae_jax.studies.fitters import Draws, Vmapped
from sae_jax.studies.sources import Source, aligned, ids_of
from sae_kernels.core.arrays import cast, median
from sae_kernels.core.model import Drawn, Sample


def _arguments(model: NumPyroEstimator, sample: Sample, drawn: Drawn, design: Any) -> dict[str, Any]:
    """An area that the model cannot use has no ``direct``, and harmless stand-ins for the rest."""
    direct, variance = cast(sample[1:3], "float64")
    used = ~jnp.isnan(direct) & ((variance > 0) | ("variance" not in model.arguments))
    given = {
        "direct": jnp.where(used, direct, np.nan),
        "variance": jnp.where(used, variance, median(variance, used)),
        "n": None if drawn.n is None else jnp.where(used, drawn.n, 1),
        "design": design,
    }
    return {name: given[name] for name in model.arguments}


def _draws(key: Array, job: Job, settings: Settings, valid: Any) -> Draws:
    run = FixedRun.of(job, settings)
    drawn = run.draws(key, job.data)
    theta = drawn["theta"].reshape(-1, drawn["theta"].shape[-1])
    return Draws(jnp.where(valid, theta, np.nan), run.converged(drawn))


@dataclass(frozen=True, eq=False)
class _Own:
    """Each study traces the user's model anew, in case what it reads has changed."""

    model: NumPyroEstimator
    settings: Settings

    def __call__(self, key: Array, sample: Sample, drawn: Drawn, design: Any) -> Draws:
        from sae_jax.interop.monitored import job_of

        arguments = _arguments(self.model, sample, drawn, design)
        areas = {"the study's model": arguments["direct"]}
        job = job_of(self.model.sampler(), (), arguments, "theta", areas, self.settings.warmup)
        start = _at_a_point(self.model, arguments)["log density"]
        return _draws(key, job, self.settings, ~jnp.isnan(start).any())


def _at_a_point(model: NumPyroEstimator, arguments: dict[str, Any]) -> dict[str, Array]:
    from numpyro import handlers
    from numpyro.infer import init_to_uniform
    from numpyro.infer.util import log_density

    started = handlers.substitute(handlers.seed(model.masked, 0), substitute_fn=init_to_uniform)
    density, sites = log_density(started, (), arguments, {})
    return {"log density": jnp.atleast_1d(density)} | {k: sites[k]["value"] for k in sites.keys() & {"theta"}}


@dataclass(frozen=True, eq=False)
class _Density:
    model: NumPyroEstimator

    def __call__(self, key: Array, sample: Sample, drawn: Drawn, design: Any) -> dict[str, Array]:
        return _at_a_point(self.model, _arguments(self.model, sample, drawn, design))


def of_user(
    own: NumPyroEstimator, model: Prepared, source: Source, settings: Settings
) -> tuple[Vmapped, Vmapped]:
    """Its draws; and its density and θ at one arbitrary point, by which a saved study knows it."""
    design = None
    if "n" in own.arguments and source.n is None and not source.has_units:
        raise InputError("It takes `n`, which the study's model lacks: name its column of sample sizes.")
    if "design" in own.arguments:
        if (design := model.area_design()) is None:
            raise InputError(f"It takes `design`, and {model.kind.__name__} has none for the areas.")
        design = aligned(design, ids_of(model.rows), source.ids)
    return Vmapped(_Own(own, settings), design, in_turn=True), Vmapped(_Density(own), design)


@dataclass(frozen=True, eq=False)
class OfTwin:
    """What ``model.sample(sampler="nuts")`` does. The tuned ``sampler`` says what is proper."""

    functions: Functions
    twin: Twin
    sampler: Sampler
    settings: Settings

    def __call__(self, key: Array, sample: Sample, layout: Any) -> Draws:
        assert self.twin.renew is not None
        data, valid = self.functions.standardise(sample, layout)
        posterior, proper = self.sampler.posterior(data, "float64", *self.sampler.arguments)
        arrays = self.twin.renew(Replicate(sample, layout, data, posterior, self.sampler.arguments))
        job = self.twin.job_on(arrays, self.sampler.job, self.settings.warmup)
        return _draws(key, job, self.settings, valid & proper)
