"""The models, kernels and conditional updates, for use from NumPyro and BlackJAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sae_jax.interop.algorithms import blackjax_algorithm, blackjax_update, gibbs_cycle
    from sae_jax.interop.conditionals import (
        beta_update,
        lognormal_sampling_variance_update,
        sampling_variance_update,
        theta_update,
        variance_update,
    )
    from sae_jax.interop.densities import log_density
    from sae_jax.interop.mcmc_kernel import numpyro_kernel
    from sae_jax.interop.monitored import sample
    from sae_jax.interop.updates import gibbs_fn

# Each name is imported on first use, so that using one of the two libraries does not load the other.
_HOMES = {
    "beta_update": "conditionals",
    "blackjax_algorithm": "algorithms",
    "blackjax_update": "algorithms",
    "gibbs_cycle": "algorithms",
    "gibbs_fn": "updates",
    "log_density": "densities",
    "lognormal_sampling_variance_update": "conditionals",
    "numpyro_kernel": "mcmc_kernel",
    "sample": "monitored",
    "sampling_variance_update": "conditionals",
    "theta_update": "conditionals",
    "variance_update": "conditionals",
}

__all__ = [
    "beta_update",
    "blackjax_algorithm",
    "blackjax_update",
    "gibbs_cycle",
    "gibbs_fn",
    "log_density",
    "lognormal_sampling_variance_update",
    "numpyro_kernel",
    "sample",
    "sampling_variance_update",
    "theta_update",
    "variance_update",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
