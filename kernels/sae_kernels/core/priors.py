"""One family of priors for a variance, so that a change of prior compiles nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.arrays import namespace


class VariancePrior(NamedTuple):
    """The density v^−(shape+1) · exp(−scale/v − rate·v).

    Flat is (−1, 0, 0), inverse gamma is (a, b, 0), and a half-normal of scale s on √v is (−½, 0, 1/(2s²)).
    """

    shape: ArrayLike = -1.0
    scale: ArrayLike = 0.0
    rate: ArrayLike = 0.0

    def rescaled(self, scale: Any) -> "VariancePrior":
        """The same prior, for the variance of values divided by ``scale``."""
        return VariancePrior(self.shape, self.scale / scale**2, self.rate * scale**2)

    def log_density(self, log_variance: Any) -> Any:
        """The log density of log v, up to a constant."""
        variance = namespace(log_variance).exp(log_variance)
        return -log_variance * self.shape - self.scale / variance - variance * self.rate

    def update(self, current: Array, sum_of_squares: Array, gamma: Array, log_uniform: Array) -> Array:
        """Draw v given n normal terms, from a Gamma(shape + n/2) variate.

        The draw is IG(shape + n/2, scale + SS/2). A rate is not conjugate, and enters by a Metropolis test.
        """
        proposed = (sum_of_squares / 2 + self.scale) / gamma
        return jnp.where(log_uniform > (current - proposed) * self.rate, current, proposed)


class StatedPrior(NamedTuple):
    """A prior as the user gave it. A half-normal with no scale is ``relative`` to the spread of the data."""

    prior: VariancePrior
    relative: ArrayLike = False

    def given(self, spread: Any) -> VariancePrior:
        """In the user's units."""
        divisor = namespace(self, spread).where(self.relative, spread**2, 1)
        return self.prior._replace(rate=self.prior.rate / divisor)


class Prior(NamedTuple):
    """The prior of a regression with one variance. Coefficients are N(0, 1/precision): flat at 0."""

    variance: VariancePrior = VariancePrior()
    precision: ArrayLike = 0.0
