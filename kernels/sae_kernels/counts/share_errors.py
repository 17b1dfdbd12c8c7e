"""Errors (m,) of a classical fit of a share, which allow for the area variance being unknown.

The working linear model at the fit gives each area's logit a normal posterior for each A. These are averaged
over the posterior of A, so that an estimate of 0 is not taken for the truth. The people who were not asked
then add their binomial noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import namespace, while_loop
from sae_kernels.core.elementary import log
from sae_kernels.core.model import NORMAL_QUANTILE, Estimates, Shared
from sae_kernels.core.transforms import inverse_link, link
from sae_kernels.counts import shares
from sae_kernels.counts.data import Data, People
from sae_kernels.counts.model import Details
from sae_kernels.counts.mse import derivatives
from sae_kernels.counts.scoring import solve
from sae_kernels.counts.sites import sites_at

_PLACES = (np.arange(14) + 0.5) / 14  # of √A in its range
_BELOW, _ABOVE = 4, 8  # that range of A, in standard errors
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
_WEIGHTS /= _WEIGHTS.sum()
_SIDES = NORMAL_QUANTILE * np.array([[-1], [1]])


class Logits(NamedTuple):
    """The posterior of the logit of each area's mean probability."""

    gap: Array  # (m,): its mean, less the estimate
    variance: Array  # (m,)
    #: (m,): the part of the variance that is there if A is taken as known.
    given: Array
    gradient: Array  # (m, p): in β, with the effects following
    covariance: Any  # (p, p): of β; None for the identity
    trend: Array  # (m,): the change of the mean for a standard deviation of √A


def _logits(data: Data, found: Details, in_effect: Array, in_beta: Array) -> Logits:
    """A has an exponential prior, whose mean is 2, or twice the estimate if that is more.

    It is flat near 0, like the adjustment of Li and Lahiri (2010), and bounds A where few areas say little.
    """
    fitted, cells, estimate = found.fitted, data.cells, found.fitted.area_variance
    if not data.form.area_effect:
        covariance = found.errors.covariance
        variance = ((in_beta @ covariance) * in_beta).sum(1)
        return Logits(0 * variance, variance, variance, in_beta, covariance, 0 * variance)
    eta = cells.design @ fitted.beta + fitted.effects[cells.area]
    flat = data._replace(prior=data.prior._replace(precision=0.0))
    sites = sites_at(fitted.beta, fitted.effects, eta, 0 * in_effect, flat)

    def given(variance: Array) -> tuple[Array, ...]:
        change, information, density = sites.regression(variance)
        effects, spread, kept, _ = sites.effects_given(variance, sites.means @ change)
        gradient = in_beta - (in_effect * (1 - kept))[:, None] * sites.means
        covariance = solve(information, jnp.eye(len(change)))
        doubt = in_effect**2 * spread + ((gradient @ covariance) * gradient).sum(1)
        return density, in_beta @ change + in_effect * (effects - fitted.effects), doubt, kept, covariance

    # Weights leave less to go on than the fit's own standard error of A says.
    least = 2 / ((sites.precision / (1 + estimate * sites.precision)) ** 2).sum()
    se = jnp.sqrt(jnp.maximum(found.errors.components[0, 0], least))
    scale = jnp.maximum(estimate, 1)
    low, high = jnp.sqrt(jnp.clip(estimate + se * np.array([-_BELOW, _ABOVE]), 0, 16 * scale))
    roots = low + (high - low) * _PLACES
    density, gaps, doubts, kept, covariances = jax.vmap(given)(jnp.append(roots**2, estimate))
    weights = jax.nn.softmax(density[:-1] + jnp.log(roots) - roots**2 / (2 * scale))
    gap, centred = weights @ gaps[:-1], roots - weights @ roots
    return Logits(
        gap,
        weights @ (doubts[:-1] + (gaps[:-1] - gap) ** 2),
        doubts[-1],
        in_beta - (in_effect * (1 - weights @ kept[:-1]))[:, None] * sites.means,
        jnp.tensordot(weights, covariances[:-1], 1),
        (weights * centred) @ gaps[:-1] / jnp.sqrt(jnp.maximum(weights @ centred**2, 1e-30)),
    )


def _beta_limits(a: Array, b: Array) -> tuple[Array, Array]:
    """The median of Beta(a, b), and its 97.5% point in the first row and its 2.5% point in the second."""
    xp = namespace(a, b)

    def log_gamma(shape: Array, z: np.ndarray | float) -> Array:  # its cube root is nearly normal
        return 3 * log(1 - 1 / (9 * shape) + z / (3 * xp.sqrt(shape)))

    own, other = log_gamma(a, 0.0), log_gamma(b, 0.0)
    reach = xp.hypot(log_gamma(a, -_SIDES) - own, log_gamma(b, _SIDES) - other)
    centre = log(a / b) + own - other
    return inverse_link("logit", centre), inverse_link("logit", centre - np.sign(_SIDES) * reach)


def _counts(rest: Array, centre: Array, ends: Array) -> Array:
    """The 2.5% and 97.5% points (2, m) of the others' count, from the median and the limits of their rate.

    The count is at most k if Beta(k + 1, rest − k) exceeds the rate. The limits of that difference follow
    from those of its two terms, and bisection finds the first k at which they pass 0.
    Unlike people would give a narrower count than this binomial, but real ones follow no regression exactly.
    """
    xp = namespace(rest, centre)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        k = xp.floor((low + high) / 2)
        median, limit = _beta_limits(k + 1, xp.maximum(rest - k, 1))
        reach = xp.hypot(limit - median, ends - centre)
        passed = (median - centre >= np.sign(_SIDES) * reach) | (low == high)
        return xp.where(passed, low, k + 1), xp.where(passed, k, high)

    start = xp.zeros_like(ends), xp.zeros_like(ends) + xp.minimum(rest, 2.0**52)
    return while_loop(lambda bracket: (bracket[0] < bracket[1]).any(), halve, start)[0]


def errors(
    data: Data, people: People, found: Details, theta: Array, estimate: Array
) -> tuple[Estimates, Shared]:
    """Those of an ``estimate`` of the share, where the fit gives the population the mean probability θ.

    The cells of ``data`` are at their effective sizes.
    """
    fitted, binary = found.fitted, jnp.maximum(theta * (1 - theta), 1e-300)
    in_effect, in_beta = derivatives(data, fitted)
    evenness = in_effect / binary
    logits = _logits(data, found, evenness, in_beta / binary[:, None])
    variance = logits.variance
    if found.link_se is not None:
        variance = found.link_se**2 + jnp.maximum(variance - logits.given, 0)
    asked = shares.respondents_mean(data, fitted.beta, fitted.effects)
    return of_logits(
        people, logits._replace(variance=variance), (theta, asked, evenness), estimate, fitted.converged
    )


def of_logits(
    people: People, logits: Logits, means: tuple[Any, Any, Any], estimate: Any, converged: Any
) -> tuple[Estimates, Shared]:
    """``means`` holds θ, the respondents' mean probability and the population's evenness, each (m,)."""
    xp, (theta, asked, evenness), variance = namespace(people, logits), means, logits.variance
    shift, centre = shares.shift(people, theta, asked), link("logit", theta) + logits.gap

    def rate_at(z: np.ndarray | float) -> Array:
        return shares.others_rate(inverse_link("logit", centre + z * xp.sqrt(variance)), shift)

    endless, rates, ends = xp.isinf(people.rest), rate_at(_NODES[:, None]), rate_at(_SIDES)
    rest, rate, size = xp.where(endless, 0, people.rest), _WEIGHTS @ rates, people.asked + people.rest
    unknown = xp.where(endless, 1, rest / xp.maximum(size, 1))
    bias = shares.of_count(people, rest * rate, rate) - estimate
    noise = unknown / xp.maximum(size, 1) * evenness * (_WEIGHTS @ (rates * (1 - rates)))
    mse = unknown**2 * (_WEIGHTS @ (rates - rate) ** 2) + noise + bias**2
    lower, upper = shares.of_count(people, _counts(rest, rate_at(0.0), ends), ends)
    limits = xp.minimum(lower, estimate), xp.maximum(upper, estimate)
    slope = (unknown * ((_WEIGHTS * _NODES) @ rates) / xp.sqrt(xp.maximum(variance, 1e-300)))[:, None]
    others = xp.concatenate([slope * logits.trend[:, None], bias[:, None]], axis=1)
    shared = Shared(slope * logits.gradient, logits.covariance, mse, others)
    return Estimates(estimate, xp.sqrt(mse), *limits, converged), shared
