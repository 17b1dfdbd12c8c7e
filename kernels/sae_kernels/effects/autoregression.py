"""A stationary AR(1) over periods, u_t = ρ·u_(t−1) + N(0, variance), with ρ uniform (Rao and Yu 1994)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import namespace
from sae_kernels.core.priors import VariancePrior
from sae_kernels.effects.effect import Effect, Parameters, States
from sae_kernels.effects.random_walk import Dynamics

RHO = "autocorrelation"


class Autoregression(Effect):
    """ρ is free as its inverse hyperbolic tangent."""

    @property
    def parameters(self) -> tuple[str, ...]:
        return RHO, self.variance

    def root(self, parameters: Parameters, levels: int) -> Any:
        xp, times = namespace(parameters), np.arange(levels)
        first, rho, step = self.dynamics(parameters)
        powers, lags = xp.cumprod(xp.where(times == 0, 1, rho)), times[:, None] - times
        return xp.where(lags >= 0, powers[np.abs(lags)], 0) * xp.sqrt(xp.where(times == 0, first, step))

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        xp, times = namespace(parameters), np.arange(levels)
        first, rho, _ = self.dynamics(parameters)
        return first * xp.cumprod(xp.where(times == 0, 1, rho))[np.abs(times[:, None] - times)]

    def states(self, parameters: Parameters, levels: int) -> States:
        first, rho, step = self.dynamics(parameters)
        return States.of_one(RHO, rho, namespace(parameters).where(np.arange(levels) == 0, first, step))

    def dynamics(self, parameters: Parameters) -> Dynamics:
        rho, step = parameters[RHO], parameters[self.variance]
        return Dynamics(step / (1 - rho**2), rho, step)

    def log_density(self, parameters: Parameters, values: Array) -> Array:
        """Of each copy (..., levels), up to a constant. It is NaN for a ρ beyond ±1."""
        first, rho, step = self.dynamics(parameters)
        squares = (
            values[..., 0] ** 2 / first + ((values[..., 1:] - rho * values[..., :-1]) ** 2).sum(-1) / step
        )
        return -(squares + jnp.log(first) + (values.shape[-1] - 1) * jnp.log(step)) / 2

    def constrain(self, free: Parameters) -> dict[str, Any]:
        return {RHO: namespace(free).tanh(free[RHO])} | super().constrain(free)

    def log_prior(self, free: Parameters, prior: VariancePrior) -> Array:
        return super().log_prior(free, prior) - 2 * namespace(free).logaddexp(free[RHO], -free[RHO])
