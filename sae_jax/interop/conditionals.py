"""The conditional updates of the area-level models, in the user's own units and site names.

Each input is a number or an array, the name of a site, or a function of the mapping of current sites.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from sae_jax.errors import InputError
from sae_jax.interop.updates import Input, Sites, Update, fixed, reader
from sae_jax.models import options
from sae_kernels.core.metropolis import Info, decide
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot.conditionals import draw_theta
from sae_kernels.fay_herriot.data import Areas


def _source(key: Array) -> Source:
    return Source(key, jnp.result_type(float))


def _present(value: Input) -> Any:
    numbers = fixed(value)
    return True if numbers is None else ~np.isnan(numbers)


def theta_update(
    site: str, *, direct: Input, sampling_variance: Input, prior_mean: Input, prior_variance: Input
) -> Update:
    """Draw θ, where direct ~ N(θ, sampling_variance) and θ ~ N(prior_mean, prior_variance).

    An area whose ``direct`` is NaN is drawn from its prior.

    Args:
        site: The name of the site that it draws.
        direct: The direct estimates.
        sampling_variance: Their variances.
        prior_mean, prior_variance: Those of θ, such as x'β and A.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> y, psi = milk["direct"].to_numpy(), milk["se"].to_numpy() ** 2
        >>> update = sae.interop.theta_update(
        ...     "theta", direct=y, sampling_variance=psi, prior_mean=1.0, prior_variance=0.05
        ... )
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"theta": y}))
        >>> state.position["theta"].shape
        (43,)
    """
    readers = (
        reader(direct, "direct", "finite or NaN"),
        reader(sampling_variance, "sampling_variance", "finite and not negative", _present(direct)),
        reader(prior_mean, "prior_mean"),
        reader(prior_variance, "prior_variance", "finite and positive"),
    )

    def move(key: Array, sites: Sites) -> tuple[dict[str, Array], None]:
        # Each area is a model of its own, with an intercept alone, so that it can have its own variance.
        value, variance, mean, spread = (read(sites, sites[site].shape)[..., None] for read in readers)
        observed = ~jnp.isnan(value)
        areas = Areas(jnp.where(observed, value, 0), variance, jnp.ones((1, 1)), observed)
        return {site: draw_theta(_source(key).normal(value.shape), mean, spread[..., 0], areas)[..., 0]}, None

    return Update((site,), move)


def _refuse_collinear(design: np.ndarray | None, prior_variance: np.ndarray | None) -> None:
    if design is None or prior_variance is None or design.ndim != 2:
        return
    if prior_variance.shape not in ((), (1,), design.shape[1:]):
        raise InputError(f"prior_variance must be a number, or one for each of {design.shape[1]} columns.")
    flat = design[:, np.broadcast_to(np.isinf(prior_variance), design.shape[1:])]
    lengths = np.linalg.norm(flat, axis=0)
    if flat.size and (not lengths.all() or np.linalg.matrix_rank(flat / lengths) < flat.shape[1]):
        raise InputError("The columns of design are collinear: drop one, or give a finite prior_variance.")


def beta_update(
    site: str,
    *,
    values: Input,
    design: Input,
    variance: Input,
    prior_mean: Input = 0.0,
    prior_variance: Input = np.inf,
) -> Update:
    """Draw β, where values ~ N(design @ β, variance) and each β ~ N(prior_mean, prior_variance) or flat.

    Args:
        site: The name of the site that it draws.
        values: What is regressed, such as the site of θ.
        design: The covariates: (areas, p).
        variance: That of the values about the regression.
        prior_mean, prior_variance: Those of each coefficient. An infinite variance is the flat prior.

    Examples:
        >>> import jax
        >>> import numpy as np
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> design = np.eye(4)[milk["major_area"] - 1]
        >>> update = sae.interop.beta_update("beta", values=milk["direct"], design=design, variance=0.02)
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"beta": np.zeros(4)}))
        >>> state.position["beta"].shape
        (4,)
    """
    read_values, read_design = reader(values, "values"), reader(design, "design")
    read_variance = reader(variance, "variance", "finite and positive")
    read_mean = reader(prior_mean, "prior_mean")
    read_spread = reader(prior_variance, "prior_variance", "positive")
    _refuse_collinear(fixed(design), fixed(prior_variance))

    def move(key: Array, sites: Sites) -> tuple[dict[str, Array], None]:
        matrix, shape = read_design(sites), sites[site].shape
        if matrix.ndim != 2 or matrix.shape[1] != sites[site].size or len(shape) > 1:
            raise InputError(
                f"design has shape {matrix.shape} and {site!r} has {shape}: it needs a row for each value "
                "and a column for each coefficient."
            )
        rows, columns = matrix.shape[:1], matrix.shape[1:]
        # The prior enters as further rows. QR keeps the digits that X'X would lose on raw covariates.
        weight = jnp.concatenate([read_variance(sites, rows), read_spread(sites, columns)]) ** -0.5
        target = weight * jnp.concatenate([read_values(sites, rows), read_mean(sites, columns)])
        basis, factor = jnp.linalg.qr(weight[:, None] * jnp.vstack([matrix, jnp.eye(columns[0])]))
        rotated = (basis.T * target).sum(-1) + _source(key).normal(columns)
        return {site: solve_triangular(factor, rotated).reshape(shape)}, None

    return Update((site,), move)


def variance_update(site: str, *, residuals: Input, prior: str = "flat") -> Update:
    """Draw a variance v, where residuals ~ N(0, v). The site is v itself, not its square root.

    Args:
        site: The name of the site that it draws.
        residuals: Such as θ − x'β.
        prior: ``"flat"`` in v, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √v.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> y = sae.datasets.milk()["direct"].to_numpy()
        >>> update = sae.interop.variance_update("A", residuals=y - y.mean(), prior="half-normal(1)")
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"A": 1.0}))
        >>> bool(0 < state.position["A"] < 1)
        True
    """
    read, density = reader(residuals, "residuals"), options.variance_prior(prior)
    if prior.strip() != "flat" and not any(character.isdigit() for character in prior):
        raise InputError(f"Give the numbers of prior {prior!r} in brackets, as they are in your model.")

    def move(key: Array, sites: Sites) -> tuple[dict[str, Array], None]:
        current, errors, source = sites[site], read(sites), _source(key)
        if current.size != 1:
            raise InputError(f"{site!r} must be one variance, but it has shape {current.shape}.")
        shape = errors.size / 2 + np.asarray(density.shape).item()
        if shape <= 0:
            raise InputError(f"{errors.size} residual(s) are too few for {site!r} under a {prior} prior.")
        drawn = density.update(current, (errors**2).sum(), source.gamma(shape), source.log_uniform())
        return {site: drawn}, None

    return Update((site,), move)


class _Evidence:
    """What direct ~ N(θ, σ²) and d·s² ~ σ²χ²(d) say about σ². A NaN in direct or s² drops that term."""

    def __init__(self, direct: Input, theta: Input, estimated_variance: Input, freedom: Input) -> None:
        self._readers = (
            reader(direct, "direct", "finite or NaN"),
            reader(theta, "theta"),
            reader(estimated_variance, "estimated_variance", "NaN, or finite and not negative"),
            reader(freedom, "degrees_of_freedom", "finite and not negative", _present(estimated_variance)),
        )

    def __call__(self, sites: Sites, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Half of the count d + 1, and half of the sum of squares (y − θ)² + d·s²."""
        direct, theta, estimate, freedom = (read(sites, shape) for read in self._readers)
        no_direct, no_estimate = jnp.isnan(direct), jnp.isnan(estimate)
        count = jnp.where(no_direct, 0, 1) + jnp.where(no_estimate, 0, freedom)
        squares = jnp.where(no_direct, 0, (direct - theta) ** 2)
        return count / 2, (squares + jnp.where(no_estimate, 0, freedom * estimate)) / 2


def sampling_variance_update(
    site: str,
    *,
    direct: Input,
    theta: Input,
    estimated_variance: Input,
    degrees_of_freedom: Input,
    prior_shape: Input,
    prior_scale: Input,
) -> Update:
    """Draw each σ² ~ IG(prior_shape, prior_scale), where direct ~ N(θ, σ²) and d·s² ~ σ²χ²(d).

    This is the Gibbs step of You (2022) §3.

    Args:
        site: The name of the site that it draws.
        direct: The direct estimates.
        theta: The true values, usually the name of their site.
        estimated_variance: The survey's estimates s² of the sampling variances.
        degrees_of_freedom: Theirs, d, such as n − 1.
        prior_shape, prior_scale: Those of the inverse-gamma prior.

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> y, psi = milk["direct"].to_numpy(), milk["se"].to_numpy() ** 2
        >>> survey = {"direct": y, "estimated_variance": psi, "degrees_of_freedom": milk["n"] - 1}
        >>> update = sae.interop.sampling_variance_update(
        ...     "sigma2", theta="theta", prior_shape=2.0, prior_scale=0.02, **survey
        ... )
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"theta": y, "sigma2": psi}))
        >>> state.position["sigma2"].shape
        (43,)
    """
    evidence = _Evidence(direct, theta, estimated_variance, degrees_of_freedom)
    read_shape = reader(prior_shape, "prior_shape", "finite and positive")
    read_scale = reader(prior_scale, "prior_scale", "finite and positive")

    def move(key: Array, sites: Sites) -> tuple[dict[str, Array], None]:
        shape = sites[site].shape
        count, squares = evidence(sites, shape)
        gamma = _source(key).gamma(read_shape(sites, shape) + count)
        return {site: (read_scale(sites, shape) + squares) / gamma}, None

    return Update((site,), move)


def lognormal_sampling_variance_update(
    site: str,
    *,
    direct: Input,
    theta: Input,
    estimated_variance: Input,
    degrees_of_freedom: Input,
    prior_mean: Input,
    prior_variance: Input,
) -> Update:
    """As ``sampling_variance_update``, where log σ² ~ N(prior_mean, prior_variance). The site is σ².

    This is the Metropolis-Hastings step of You (2022): propose from the likelihood, accept on the prior.

    Args:
        site: The name of the site that it draws.
        direct: The direct estimates.
        theta: The true values, usually the name of their site.
        estimated_variance: The survey's estimates s² of the sampling variances.
        degrees_of_freedom: Theirs, d, such as n − 1.
        prior_mean, prior_variance: Those of log σ².

    Examples:
        >>> import jax
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> y, psi = milk["direct"].to_numpy(), milk["se"].to_numpy() ** 2
        >>> survey = {"direct": y, "estimated_variance": psi, "degrees_of_freedom": milk["n"] - 1}
        >>> update = sae.interop.lognormal_sampling_variance_update(
        ...     "sigma2", theta="theta", prior_mean=-4.0, prior_variance=1.0, **survey
        ... )
        >>> cycle = sae.interop.gibbs_cycle(update)
        >>> state, info = jax.jit(cycle.step)(jax.random.key(0), cycle.init({"theta": y, "sigma2": psi}))
        >>> state.position["sigma2"].shape
        (43,)
    """
    evidence = _Evidence(direct, theta, estimated_variance, degrees_of_freedom)
    read_mean = reader(prior_mean, "prior_mean")
    read_spread = reader(prior_variance, "prior_variance", "finite and positive")

    def move(key: Array, sites: Sites) -> tuple[dict[str, Array], Info]:
        current, source = sites[site], _source(key)
        count, squares = evidence(sites, current.shape)
        mean, spread = read_mean(sites, current.shape), read_spread(sites, current.shape)
        proposed = squares / source.gamma(jnp.where(count > 0, count, 1))
        log_ratio = ((jnp.log(current) - mean) ** 2 - (jnp.log(proposed) - mean) ** 2) / (2 * spread)
        # An area with no data has no likelihood to propose from, and is drawn from its prior.
        proposed = jnp.where(count > 0, proposed, jnp.exp(mean + spread**0.5 * source.normal(mean.shape)))
        log_ratio = jnp.where(count > 0, log_ratio, 0)
        drawn, accepted = decide(source.log_uniform(mean.shape), log_ratio, proposed, current)
        return {site: drawn}, Info(accepted.mean())

    return Update((site,), move)
