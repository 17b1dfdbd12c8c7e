"""The model with its likelihood replaced by a Gaussian one, in coordinates that make it diagonal.

In each area r = Bc, where B turns both the data's precision and the prior covariance at some reference
parameters into diagonal matrices. With one variance the prior stays diagonal at other parameters. With more,
its off-diagonal part is taken to first order. All this only shapes proposals: none of it has to be exact.

A random area effect beside one other variance is kept out of B, and added exactly as a term of rank one. As
that variance nears 0 the prior shrinks to a line, which the first order cannot follow.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core import lapack
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import cholesky, log_determinant, solve, solve_lower
from sae_kernels.core.priors import Prior
from sae_kernels.time_series import effects
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.products import over_periods


class Posterior(NamedTuple):
    """Of each area's c at given parameters, but for the coupling.

    Its covariance is diag(variance) + level_variance·level·level'.
    """

    shrinkage: Array  # (D, m): given the area effect, c's posterior variance over its prior variance
    variance: Array  # (D, m): given the area effect
    log_growth: Array  # (m,): the log determinant of the prior covariance over the posterior's
    level: Array | None = None  # (D, m): the change in c's mean with the area effect
    level_variance: Array | None = None  # (m,): of the area effect

    def mean(self, shift: Array) -> Array:
        """Where the log likelihood has the slopes ``shift`` (D, m) at c = 0."""
        if self.level is None or self.level_variance is None:
            return self.variance * shift
        return self.variance * shift + self.level * (over_periods(self.level * shift) * self.level_variance)

    def stretch(self) -> Array | None:
        """s (D, m), for which √variance·(I + ss') is a square root of the covariance."""
        if self.level is None or self.level_variance is None:
            return None
        direction = self.level / jnp.sqrt(self.variance)
        longer = jnp.sqrt(1 + over_periods(direction**2) * self.level_variance)
        return direction * jnp.sqrt(self.level_variance / (1 + longer))


def stretched(normals: Array, stretch: Array | None) -> Array:
    """(I + ss') times each area's normals (D, m)."""
    return normals if stretch is None else normals + stretch * over_periods(stretch * normals)


class Spectrum(NamedTuple):
    """The variance (D, m) of each coordinate under the data and under each part of the prior."""

    reference: Array  # (d,): the unconstrained parameters at which the prior is diagonal
    precision: Array  # the data's
    parts: dict[str, Array]  # by the name of the variance that multiplies it; "level" stands alone
    #: (d, D, D, m): for each parameter, the off-diagonal covariances that come with a change in it.
    coupling: Array | None
    level: Array | None  # (D, m): the coordinates of an area effect of 1, if B leaves it out

    def prior_variance(self, point: Array, form: Form) -> Array:
        """Of the effects that B takes in."""
        parameters, zero = effects.constrain(point, form), jnp.zeros((), point.dtype)
        return sum((parameters.get(name, 1) * part for name, part in self.parts.items()), zero)

    def changes(self, point: Array) -> Array:
        """The multiples (d,) of the couplings that make up the prior's off-diagonal part."""
        return jnp.exp(point) - jnp.exp(self.reference)

    def posterior(self, point: Array, form: Form) -> Posterior:
        variance = self.prior_variance(point, form)
        shrinkage = 1 / (1 + variance * self.precision)
        given_level = shrinkage, variance * shrinkage
        log_growth = -log(shrinkage).sum(0)
        if self.level is None:
            return Posterior(*given_level, log_growth)
        area_variance, level = effects.constrain(point, form)["area_variance"], shrinkage * self.level
        growth = 1 + area_variance * over_periods(self.level * self.precision * level)
        return Posterior(*given_level, log_growth + log(growth), level, area_variance / growth)


class Gaussian(NamedTuple):
    """The log likelihood shift'c + moment'β − ½(c'Λc + 2β'Wc + β'Gβ)."""

    spectrum: Spectrum
    shift: Array  # (D, m)
    loadings: Array  # W (p, D, m)
    gram: Array  # G (p, p)
    moment: Array  # (p,)

    def _log_likelihood(self, point: Array, beta: Array, form: Form) -> Array:
        """With c integrated out, and without the terms in β alone."""
        spectrum, posterior = self.spectrum, self.spectrum.posterior(point, form)
        shift = self.shift - jnp.tensordot(beta, self.loadings, 1)
        value = (shift * posterior.mean(shift)).sum() - posterior.log_growth.sum()
        if spectrum.coupling is not None:
            residual = posterior.shrinkage * shift
            forms = (spectrum.coupling * (residual[:, None] * residual)).sum((1, 2, 3))
            value += spectrum.changes(point) @ forms
        return value / 2

    @jax.jit
    def coefficients(self, point: Array, form: Form, prior: Prior) -> tuple[Array, Array]:
        """β's mean at unconstrained parameters, and the Cholesky factor of its precision."""
        weighted = jax.vmap(self.spectrum.posterior(point, form).mean)(self.loadings)
        gram = self.gram - jnp.einsum("pkm,qkm->pq", weighted, self.loadings)
        jitter = 100 * jnp.finfo(gram.dtype).eps * jnp.diag(self.gram)
        factor = cholesky(gram + jnp.diag(jitter + prior.precision))
        return solve(factor, self.moment - (weighted * self.shift).sum((1, 2))), factor

    def log_posterior(self, point: Array, form: Form, prior: Prior) -> tuple[Array, Array, Array]:
        """Of unconstrained parameters, with what ``coefficients`` gives there."""
        beta, factor = self.coefficients(point, form, prior)
        density = self._log_likelihood(point, beta, form) + effects.log_prior(point, form, prior)
        density += beta @ (self.moment - (self.gram @ beta + prior.precision * beta) / 2)
        density -= log_determinant(factor) / 2
        return jnp.where(jnp.isfinite(density), density, -jnp.inf), beta, factor

    def score(self, point: Array, beta: Array, form: Form, prior: Prior) -> Array:
        """The gradient of the log posterior at a given β."""
        return jax.jacfwd(lambda x: self._log_likelihood(x, beta, form) + effects.log_prior(x, form, prior))(
            point
        )

    @jax.jit
    def information(self, point: Array, form: Form, prior: Prior) -> Array:
        """Fisher's, with the prior's curvature, and a little more so that it is never singular."""
        spectrum, posterior = self.spectrum, self.spectrum.posterior(point, form)
        weight = spectrum.precision * posterior.shrinkage
        slopes = jax.jacfwd(lambda x: spectrum.prior_variance(x, form) * weight)(point)
        twice = jnp.einsum("kmi,kmj->ij", slopes, slopes)
        if spectrum.level is not None:
            twice += _level_information(
                weight * spectrum.level**2, slopes, effects.constrain(point, form)["area_variance"]
            )
        gradient = jax.grad(lambda x: effects.log_prior(x, form, prior))
        bend = jax.jvp(gradient, (point,), (jnp.ones_like(point),))[1]
        return twice / 2 + jnp.diag(0.7 - bend)


def _level_information(weights: Array, slopes: Array, area_variance: Array) -> Array:
    """What an area effect of rank one adds to twice the information (d, d). Its variance comes last.

    ``weights`` (D, m) are the coordinates' precisions as measures of that effect, and ``slopes`` (D, m, d)
    those of their log variances without it.
    """
    left = 1 / (1 + area_variance * weights.sum(0))
    shares = area_variance * left * weights  # of the estimate of the area effect
    taken = jnp.einsum("km,kmi->mi", shares, slopes)
    own = jnp.zeros_like(taken).at[:, -1].set(1)
    cross = (left[:, None] * taken).T @ own
    own *= (1 - left)[:, None]
    lost = jnp.einsum("km,kmi,kmj->ij", shares, slopes, slopes)
    return taken.T @ taken + cross + cross.T + own.T @ own - 2 * lost


def diagonalise(precision: Array, point: Array, form: Form, sampled: Array) -> tuple[Array, Spectrum]:
    """The bases (m, T, D) and the spectrum, for the data's precisions (m, T, T) at reference parameters."""
    periods, parameters = precision.shape[-1], effects.constrain(point, form)
    size = effects.rank(form, periods)

    ones = dict.fromkeys(parameters, jnp.ones((), point.dtype))
    parts = {effect.variance: effect.covariance(ones, size) for effect in form.effects}
    apart = form.area_effect == "random" and len(point) == 2
    if apart:
        del parts["area_variance"]
    if form.area_effect == "fixed":  # a prior a thousand times wider than anything else stands for flat
        widest = sum(parameters[name] * part[-1, -1] for name, part in parts.items())
        noisiest = 1 / precision.sum((1, 2)).min(where=sampled, initial=jnp.inf)
        parts["level"] = 1e3 * (widest + noisiest) * jnp.ones((size, size), point.dtype)
    factor = lapack.cholesky(sum(parameters.get(name, 1) * part for name, part in parts.items()))
    spanning = jnp.broadcast_to(factor, (periods, size))
    values, vectors = lapack.eigh(spanning.T @ precision @ spanning)

    def rotated(part: Array) -> Array:
        whitened = lapack.solve_triangular(factor, lapack.solve_triangular(factor, part).T)
        return vectors.mT @ (whitened @ vectors)

    def diagonal(matrices: Array) -> Array:
        return jnp.maximum(jnp.diagonal(matrices, axis1=1, axis2=2).T, 1e-30)

    # A level has rank one, and all parts add up to the identity, so at most one takes matrix products.
    level, flat = solve_lower(factor, jnp.ones(size, point.dtype)) @ vectors, {"level", "area_variance"}
    covariances = {name: parts[name][0, 0] * level[:, :, None] * level[:, None] for name in flat & set(parts)}
    others = [name for name in parts if name not in flat]
    covariances |= {name: rotated(parts[name]) for name in others[:-1]}
    if others:
        taken = sum(
            (parameters.get(name, 1) * part for name, part in covariances.items()), jnp.zeros_like(vectors)
        )
        covariances[others[-1]] = (jnp.eye(size, dtype=point.dtype) - taken) / parameters[others[-1]]
    coupling = None
    variances = {name: diagonal(matrices) for name, matrices in covariances.items()}
    if len(point) > 1 and not apart:
        coupling = jnp.stack([covariances[name] for name in form.parameters]) * (
            1 - jnp.eye(size, dtype=point.dtype)
        )
        coupling = coupling.transpose(0, 2, 3, 1)
    spectrum = Spectrum(point, jnp.maximum(values.T, 0), variances, coupling, level.T if apart else None)
    return spanning @ vectors, spectrum
