"""A model's kernel under ``numpyro.infer.MCMC``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array
from numpyro.infer.mcmc import MCMCKernel
from numpyro.util import is_prng_key

from sae_jax.errors import InputError, warn
from sae_jax.interop.stepper import Stepper
from sae_jax.models.base import Model


class State(NamedTuple):
    rng_key: Array
    inner: Any
    z: dict[str, Array]
    info: Any

    def __getattr__(self, name: str) -> Array:
        """NumPyro collects extra fields as attributes, so each entry of the info is one."""
        return getattr(self.info, name)


def _for_chains(function: Callable, rng_key: Array) -> Callable:
    """Under ``chain_method="vectorized"`` the kernel is handed all chains at once."""
    return function if is_prng_key(rng_key) else jax.vmap(function)


class _Kernel(MCMCKernel):
    sample_field = "z"
    #: ArviZ asks for the NumPyro model behind the draws, and there is none.
    model = None

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", *self._stepper.shapes()[2]._fields

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: tuple, model_kwargs: dict
    ) -> State:
        if model_args or model_kwargs:
            raise InputError("The model holds its data already: call mcmc.run(key) with no model arguments.")
        if init_params is not None:
            warn("init_params is not used: each chain starts from its own overdispersed point.")

        def start(key: Array) -> State:
            key, start_key = jax.random.split(key)
            return State(key, *self._stepper.start(start_key))

        return _for_chains(start, rng_key)(rng_key)

    def sample(self, state: State, model_args: tuple, model_kwargs: dict) -> State:
        def step(state: State) -> State:
            key, step_key = jax.random.split(state.rng_key)
            return State(key, *self._stepper.step(step_key, state.inner))

        return _for_chains(step, state.rng_key)(state)


def numpyro_kernel(model: Model, *, sampler: str = "auto") -> MCMCKernel:
    """A model's sampler, ``"auto"`` or ``"gibbs"``, as a kernel for ``numpyro.infer.MCMC``.

    ``get_samples()`` has the draws of ``model.sample()`` by the same names and in the same units, and
    ``get_extra_fields()`` has the acceptance of each step.

    Args:
        model: Such as ``sae.FayHerriot(...)``.
        sampler: ``"auto"``, the fastest exact sampler, or ``"gibbs"``, the paper's own.

    Examples:
        >>> import jax
        >>> from numpyro.infer import MCMC
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> kernel = sae.interop.numpyro_kernel(model, sampler="gibbs")
        >>> mcmc = MCMC(kernel, num_warmup=200, num_samples=200, progress_bar=False)
        >>> mcmc.run(jax.random.key(0))
        >>> mcmc.get_samples()["theta"].shape
        (200, 43)
    """
    return _Kernel(Stepper(model, sampler))
