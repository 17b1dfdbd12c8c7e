"""A model's posterior as a plain function of an unconstrained position."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy

from sae_jax.arguments import checked_seed
from sae_jax.errors import InputError
from sae_jax.models.base import Model, prepared

Position = dict[str, Array]


class LogDensity(NamedTuple):
    """What ``log_density`` returns.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> density = sae.interop.log_density(model)
        >>> sorted(jax.jit(density.to_draws)(density.initial_position))
        ['area_variance', 'beta', 'theta']
    """

    #: Position → the log posterior density up to a constant, Jacobians included.
    logdensity_fn: Callable[[Position], Array]
    #: A random position at which the density is finite.
    initial_position: Position
    #: One position → named draws in the user's units. Use ``jax.vmap`` for many.
    to_draws: Callable[[Position], dict[str, Array]]


def log_density(model: Model, *, seed: int = 0) -> LogDensity:
    """The log density of ``model.numpyro_model()``, for BlackJAX or any other sampler or optimiser.

    Args:
        model: Such as ``sae.FayHerriot(...)``.
        seed: The seed of the initial position.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> logdensity_fn, position, to_draws = sae.interop.log_density(model)
        >>> bool(jax.numpy.isfinite(jax.jit(logdensity_fn)(position)))
        True
        >>> jax.jit(to_draws)(position)["theta"].shape
        (43,)
    """
    own, numpyro_model = prepared(model), model.numpyro_model()
    outputs = own.twin().outputs

    def logdensity_fn(position: Position) -> Array:
        return -potential_energy(numpyro_model, (), {}, position)

    def to_draws(position: Position) -> dict[str, Array]:
        sites = constrain_fn(numpyro_model, (), {}, position, return_deterministic=True)
        return {name: sites[name] for name in outputs if name in sites}

    # Compiled as a whole, the search for a start takes a fraction of the time that it takes step by step.
    search = jax.jit(lambda key: initialize_model(key, numpyro_model, validate_grad=False).param_info)
    start = search(jax.random.key(checked_seed(seed)))
    if not np.isfinite(start.potential_energy):
        raise InputError("No starting position has a finite density. Call numpyro.enable_x64() first.")
    return LogDensity(logdensity_fn, start.z, to_draws)
