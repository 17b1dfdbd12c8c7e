"""A model's kernel with its data, one draw at a time, for another library's loop."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sae_jax.arguments import one_of
from sae_jax.engine.compiled import compiled
from sae_jax.errors import InputError
from sae_jax.models.base import Model
from sae_jax.models.options import cast
from sae_kernels.core.kernel import Kernel

#: The kernel's own state, the named draws, and the NamedTuple about the step.
Step = tuple[Any, dict[str, Array], Any]


def check_model(model: object) -> None:
    """Refuse what is not one of our models, or has no proper posterior."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a model such as sae.FayHerriot(...), not a {type(model).__name__}.")
    model._vet_posterior()


@partial(jax.jit, static_argnums=0)
def _step(kernel: Kernel, key: Array, state: Any, data: Any) -> Step:
    state, draws, info = kernel.run(key, state, data, 1)
    return state, *jax.tree.map(lambda x: x[0], (draws, info))


@partial(jax.jit, static_argnums=0)
def _start(kernel: Kernel, key: Array, data: Any) -> Step:
    start_key, completion_key = jax.random.split(key)
    state = kernel.init(start_key, data)
    draws = kernel.complete(completion_key, jax.tree.map(lambda x: x[None], kernel.keep(state)), data)
    info = jax.eval_shape(partial(_step, kernel), key, state, data)[2]
    return state, jax.tree.map(lambda x: x[0], draws), jax.tree.map(jnp.zeros_like, info)


class Stepper:
    """It computes in the precision that the caller's ``jax_enable_x64`` gives at the time of each call."""

    def __init__(self, model: Model, sampler: str) -> None:
        check_model(model)
        self._model = model
        self._sampler = one_of(sampler, "sampler", tuple(name for name in model._samplers if name != "nuts"))
        self._prepared: dict[str, tuple[Kernel, Any]] = {}

    def _bound(self) -> tuple[Kernel, Any]:
        dtype = jnp.result_type(float).name
        if dtype not in self._prepared:
            job = self._model._job(self._sampler, dtype)
            data = cast(job.data, dtype)
            # An executable gives concrete arrays even while the caller is tracing, so they can be kept.
            with jax.enable_x64(True):
                prepared = compiled(job.kernel.prepare, (), (data,), jax.local_devices()[0])(data)
            self._prepared[dtype] = job.kernel, cast(prepared, dtype)
        return self._prepared[dtype]

    def start(self, key: Array) -> Step:
        """An overdispersed start, with an info of zeros."""
        kernel, data = self._bound()
        return _start(kernel, key, data)

    def step(self, key: Array, state: Any) -> Step:
        kernel, data = self._bound()
        return _step(kernel, key, state, data)

    def shapes(self) -> Step:
        """The shapes of what a step returns. Nothing is drawn."""
        return jax.eval_shape(lambda: self.start(jax.random.key(0)))
