"""A model written again in NumPyro. A twin shares no density code with the kernels, so it checks them."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sae_jax.engine import numpyro_sampler
from sae_jax.engine.settings import Job
from sae_kernels.core.kernel import Kernel

_TARGET_ACCEPTANCE = 0.9  # above NumPyro's 0.8, since the log of a variance has one steep tail


class Replicate(NamedTuple):
    """A sample, as each of the model's pure functions in turn has it."""

    sample: Any
    layout: Any
    standardised: Any
    #: The tuned sampler's data, and the further arguments of ``posterior`` that gave them.
    posterior: Any
    arguments: tuple[Hashable, ...]


@dataclass(frozen=True)
class Twin:
    """A NumPyro model, kept apart from its data so that new data of the same shape compile nothing."""

    #: A module-level function of (arrays, *options).
    function: Callable[..., None]
    #: A pytree of NumPy arrays.
    arrays: Any
    #: The sites that are a Fit's draws.
    outputs: tuple[str, ...]
    #: Choices that change the computation.
    options: tuple[Hashable, ...] = ()
    #: The arrays for a replicate of a study, in JAX, with masks for what it lacks.
    renew: Callable[[Replicate], Any] | None = None

    def bound(self) -> Callable[[], None]:
        """The model with its data, in whichever precision is in force when it is called."""

        def model() -> None:
            # JAX remembers the first precision that it gave a NumPy array, so it never gets the model's own.
            self.function(jax.tree.map(lambda x: jnp.asarray(np.array(x)), self.arrays), *self.options)

        return model

    def job(self, like: Job, warmup: int | None) -> Job:
        """NUTS on this twin, judged as another job of the same model is."""
        return self.job_on(jax.tree.map(np.asarray, self.arrays), like, warmup)

    def job_on(self, arrays: Any, like: Job, warmup: int | None) -> Job:
        warmup = numpyro_sampler.WARMUP if warmup is None else warmup
        leaves, structure = jax.tree.flatten(arrays)
        shapes = structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        kernel = _nuts(self.function, self.options, self.outputs, warmup, shapes)
        own = replace(like, kernel=kernel, data=arrays, width=numpyro_sampler.WIDTH, warmup=warmup)
        return replace(own, reported={}, padded=None)


@functools.lru_cache(maxsize=64)
def _nuts(function: Callable, options: tuple, outputs: tuple[str, ...], warmup: int, shapes: tuple) -> Kernel:
    """``shapes`` is only part of the cache's key: a NumPyro sampler remembers what it was started on."""
    from numpyro.infer import NUTS

    return numpyro_sampler.as_kernel(
        NUTS(function, target_accept_prob=_TARGET_ACCEPTANCE),
        warmup,
        arguments=lambda arrays: ((arrays, *options), {}),
        outputs=lambda sites: {name: sites[name] for name in outputs},
    )
