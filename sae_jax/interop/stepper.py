"""A model's kernel with its data, one draw at a time, for another library's loop."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sae_jax.arguments import one_of
from sae_jax.engine.compiled import compiled
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, silence
from sae_jax.models.base import Model, prepared
from sae_kernels.core.arrays import cast
from sae_kernels.core.kernel import Kernel

#: The kernel's own state, the named draws, and the NamedTuple about the step.
Step = tuple[Any, dict[str, Array], Any]


@partial(jax.jit, static_argnums=0)
def _step(kernel: Kernel, key: Array, state: Any, data: Any) -> Step:
    state, draws, info = kernel.run(key, state, data, 1)
    return state, *jax.tree.map(lambda x: x[0], (draws, info))


@partial(jax.jit, static_argnums=0)
def _start(kernel: Kernel, key: Array, data: Any) -> Step:
    start_key, completion_key = jax.random.split(key)
    state = kernel.init(start_key, data)
    draws = kernel.complete(
        completion_key, jax.tree.map(lambda x: x[None], kernel.keep(kernel.unfold(state, data))), data
    )
    info = jax.eval_shape(partial(_step, kernel), key, state, data)[2]
    return state, jax.tree.map(lambda x: x[0], draws), jax.tree.map(jnp.zeros_like, info)


def _reported(job: Job, state: Any, draws: dict[str, Array], info: Any) -> Step:
    return state, draws | {name: draws[name][kept] for name, kept in job.reported.items()}, info


class Stepper:
    """It computes in the precision that the caller's ``jax_enable_x64`` gives at the time of each call."""

    def __init__(self, model: Model, sampler: str) -> None:
        self._model = prepared(model)
        self._model.check_sampling()
        self._sampler = one_of(
            sampler, "sampler", tuple(name for name in self._model.samplers if name != "nuts")
        )
        self._jobs: dict[str, Job] = {}

    def _bound(self) -> Job:
        dtype = jnp.result_type(float).name
        if dtype not in self._jobs:
            if self._model.further and dtype != "float64":
                raise InputError(
                    "Spatial and multilevel effects need float64: call numpyro.enable_x64() first."
                )
            if self._model.needs_float64 and dtype != "float64":
                raise InputError("This model needs float64: call numpyro.enable_x64() first.")
            with (
                silence()
            ):  # a kernel that the engine would keep in float64 follows the caller's precision here
                job = self._model.job(self._sampler, dtype)
            data = cast(job.data, dtype)
            # An executable gives concrete arrays even while the caller is tracing, so they can be kept.
            with jax.enable_x64(True):
                data = compiled(job.kernel.prepare, (), (data,), jax.local_devices()[0])(data)
            self._jobs[dtype] = replace(job, data=cast(data, dtype))
        return self._jobs[dtype]

    def start(self, key: Array) -> Step:
        """An overdispersed start, with an info of zeros."""
        job = self._bound()
        return _reported(job, *_start(job.kernel, key, job.data))

    def step(self, key: Array, state: Any) -> Step:
        job = self._bound()
        return _reported(job, *_step(job.kernel, key, state, job.data))

    def shapes(self) -> Step:
        """The shapes of what a step returns. Nothing is drawn."""
        return jax.eval_shape(lambda: self.start(jax.random.key(0)))
