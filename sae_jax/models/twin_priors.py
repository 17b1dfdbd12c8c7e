"""Pieces that twins share. Twins work in standard units, and name their results in the user's."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.tree_util import Partial
from numpyro.distributions import constraints

from sae_jax.errors import InputError
from sae_kernels.core.arrays import masked, namespace


class ImproperPriorError(InputError, NotImplementedError):
    """NumPyro's starting strategies catch NotImplementedError, and then start elsewhere."""


class Flat(dist.ImproperUniform):
    """A flat prior that explains why it cannot be drawn from."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        raise ImproperPriorError(
            "This model has flat priors, so it has no prior predictive distribution. Give Predictive a "
            "guide, or the samples of a NumPyro run with all their sites; or use model.simulate(parameters)."
        )


def predicting() -> bool:
    """Whether the model is being run by ``Predictive``, which masks every density."""
    return numpyro.get_mask() is False


def flat(name: str, *shape: int) -> Array:
    """Real numbers with a flat prior."""
    return numpyro.sample(name, Flat(constraints.real, (), shape))


def rows_inside(observed: Any) -> tuple[Any, Any]:
    """The places of the rows to carry, and a mask of those in the fit: None, unless all are carried."""
    return (
        (np.flatnonzero(observed), None)
        if namespace(observed) is np
        else (jnp.arange(len(observed)), observed)
    )


def only(used: Any, values: Any, fill: Any = 0) -> Any:
    """``values``, with ``fill`` outside such a mask."""
    return values if used is None else jnp.where(used, values, fill)


def flat_variance() -> Flat:
    return Flat(constraints.positive, (), ())


def standard_prior(prior: Any, scale: Any, like: Any = None) -> Partial:
    """A VariancePrior for values divided by ``scale``, as a pytree whose call gives the distribution.

    One that is being traced is of the same family as the prior that it is ``like``.
    """
    if (like or prior).rate > 0:  # a half-normal standard deviation has a gamma square
        return Partial(dist.Gamma, -prior.shape, prior.rate * scale**2)
    if (like or prior).scale > 0:
        return Partial(dist.InverseGamma, prior.shape, prior.scale / scale**2)
    return Partial(flat_variance)


def variance(name: str, prior: Callable[[], Any], scale: Array | float = 1.0) -> Array:
    """Sample a variance in standard units, and record it under its name in the user's."""
    value = numpyro.sample(f"standard_{name}", prior())
    numpyro.deterministic(name, value * scale**2)
    return value


class Regression(NamedTuple):
    """A design whitened about a least squares fit: x'β = origin + scale · basis @ coordinates."""

    origin: Any
    scale: Any
    basis: Any
    #: β = centre + rotation @ coordinates.
    centre: Any
    rotation: Any


def regression(design: Any, value: Any, weight: Any, scale: Any = 1.0) -> Regression:
    """Whiten a design so that its columns have weighted mean square 1. Rows of weight 0 are ignored."""
    xp, used = namespace(design, value, weight), weight > 0
    rows, values, shares = (x[used] if xp is np else masked(used, x) for x in (design, value, weight))
    root = xp.sqrt(shares / weight.sum())
    orthonormal, triangle = xp.linalg.qr(rows * root[:, None])
    inverse = xp.linalg.inv(triangle)
    centre = inverse @ (orthonormal.T @ (root * values))
    return Regression(design @ centre, scale, design @ inverse, centre, scale * inverse)


def flat_coefficients(name: str, fit: Regression, spread: Array | float) -> Array:
    """Sample coefficients with a flat prior, and return x'β less the origin, in standard units.

    ``spread``, about their posterior standard deviation, may depend on other sites: that removes the
    funnel between coefficients and a variance, and leaves the posterior as it is.
    """
    return fit.basis @ flat_coordinates(name, fit, spread)


def flat_coordinates(name: str, fit: Regression, spread: Array | float) -> Array:
    """The same, but it returns their coordinates in the basis."""
    count = fit.basis.shape[1]
    coordinates = spread * flat(f"whitened_{name}", count)
    numpyro.factor(f"{name}_jacobian", count * jnp.log(spread))
    numpyro.deterministic(name, fit.centre + fit.rotation @ coordinates)
    return coordinates


def original_scale(transform: str | None, value: Array) -> Array:
    """Undo a model's transform."""
    if transform == "arcsine":
        return jnp.sin(jnp.clip(value, 0, jnp.pi / 2)) ** 2
    if transform == "logit":
        return jax.nn.sigmoid(value)
    return jnp.exp(value) if transform == "log" else value
