"""The model with its likelihood replaced by a Gaussian one, in coordinates that make it diagonal.

In each area r = Bc, where B turns both the data's precision and the prior covariance at some reference
parameters into diagonal matrices. With one variance the prior stays diagonal at other parameters. With more,
its off-diagonal part is taken to first order. All this only shapes proposals: none of it has to be exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core import lapack
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import cholesky, log_determinant, solve, solve_lower
from sae_kernels.core.priors import Prior
from sae_kernels.effects.autoregression import Autoregression
from sae_kernels.effects.effect import Effect
from sae_kernels.time_series import effects
from sae_kernels.time_series.data import Form


class Spectrum(NamedTuple):
    """The variance (D, m) of each coordinate under the data and under each part of the prior."""

    reference: Array  # (d,): the unconstrained parameters at which the prior is diagonal
    precision: Array  # the data's
    parts: dict[str, Array]  # by the name of the variance that multiplies it; "level" stands alone
    bend: tuple[Array, Array] | None  # the slope and curvature in artanh ρ of the trend part's logarithm
    #: (d, D, D, m): for each parameter, the off-diagonal covariances that come with a change in it.
    coupling: Array | None

    def _gap(self, point: Array, form: Form) -> Array:
        return (point - self.reference)[form.parameters.index("autocorrelation")]

    def prior_variance(self, point: Array, form: Form) -> Array:
        parameters, parts = effects.constrain(point, form), dict(self.parts)
        if self.bend is not None:
            (slope, curvature), gap = self.bend, self._gap(point, form)
            parts["trend_variance"] *= jnp.exp(gap * (slope + curvature * jnp.clip(gap, -2, 2)))
        zero = jnp.zeros((), point.dtype)
        return sum((parameters.get(name, 1) * part for name, part in parts.items()), zero)

    def changes(self, point: Array, form: Form) -> Array:
        """The multiples (d,) of the couplings that make up the prior's off-diagonal part."""
        changes = jnp.exp(point) - jnp.exp(self.reference)
        if self.bend is None:
            return changes
        turn = jnp.exp(point[form.parameters.index("trend_variance")]) * jnp.clip(
            self._gap(point, form), -1, 1
        )
        return jnp.where(np.array(form.parameters) == "autocorrelation", turn, changes)

    def posterior_variance(self, point: Array, form: Form) -> Array:
        variance = self.prior_variance(point, form)
        return variance / (1 + variance * self.precision)


class Gaussian(NamedTuple):
    """The log likelihood shift'c + moment'β − ½(c'Λc + 2β'Wc + β'Gβ)."""

    spectrum: Spectrum
    shift: Array  # (D, m)
    loadings: Array  # W (p, D, m)
    gram: Array  # G (p, p)
    moment: Array  # (p,)

    def _log_likelihood(self, point: Array, beta: Array, form: Form) -> Array:
        """With c integrated out, and without the terms in β alone."""
        spectrum, variance = self.spectrum, self.spectrum.prior_variance(point, form)
        growth = 1 + variance * spectrum.precision
        residual = (self.shift - jnp.tensordot(beta, self.loadings, 1)) / growth
        value = (residual**2 * growth * variance - log(growth)).sum()
        if spectrum.coupling is not None:
            forms = (spectrum.coupling * (residual[:, None] * residual)).sum((1, 2, 3))
            value += spectrum.changes(point, form) @ forms
        return value / 2

    @jax.jit
    def coefficients(self, point: Array, form: Form, prior: Prior) -> tuple[Array, Array]:
        """β's mean at unconstrained parameters, and the Cholesky factor of its precision."""
        weighted = self.loadings * self.spectrum.posterior_variance(point, form)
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
        spectrum = self.spectrum
        weight = spectrum.precision / (1 + spectrum.prior_variance(point, form) * spectrum.precision)
        slopes = jax.jacfwd(lambda x: spectrum.prior_variance(x, form) * weight)(point)
        gradient = jax.grad(lambda x: effects.log_prior(x, form, prior))
        bend = jax.jvp(gradient, (point,), (jnp.ones_like(point),))[1]
        return jnp.einsum("kmi,kmj->ij", slopes, slopes) / 2 + jnp.diag(0.7 - bend)


def diagonalise(precision: Array, point: Array, form: Form, sampled: Array) -> tuple[Array, Spectrum]:
    """The bases (m, T, D) and the spectrum, for the data's precisions (m, T, T) at reference parameters."""
    periods, parameters = precision.shape[-1], effects.constrain(point, form)
    size = effects.rank(form, periods)

    def at_unit_variance(effect: Effect, **others: Array) -> Array:
        return effect.covariance(parameters | {effect.variance: jnp.ones((), point.dtype)} | others, size)

    parts = {"area_variance": jnp.ones((size, size), point.dtype)}
    parts |= {effect.variance: at_unit_variance(effect) for effect in form.effects}
    if form.area_effect == "fixed":  # a prior a thousand times wider than anything else stands for flat
        widest = sum(parameters[name] * parts[name][-1, -1] for name in parts if name in parameters)
        noisiest = 1 / precision.sum((1, 2)).min(where=sampled, initial=jnp.inf)
        parts["level"] = 1e3 * (widest + noisiest) * parts.pop("area_variance")
    factor = lapack.cholesky(sum(parameters.get(name, 1) * part for name, part in parts.items()))
    spanning = jnp.broadcast_to(factor, (periods, size))
    values, vectors = lapack.eigh(spanning.T @ precision @ spanning)

    def rotated(part: Array) -> Array:
        whitened = lapack.solve_triangular(factor, lapack.solve_triangular(factor, part).T)
        return vectors.mT @ (whitened @ vectors)

    def diagonal(matrices: Array) -> Array:
        return jnp.maximum(jnp.diagonal(matrices, axis1=1, axis2=2).T, 1e-30)

    # The first part has rank one, and all add up to the identity, so at most one takes matrix products.
    first, *others = sorted(parts, key=lambda name: name not in ("level", "area_variance"))
    level = solve_lower(factor, jnp.sqrt(parts[first][0])) @ vectors
    covariances = {first: level[:, :, None] * level[:, None]}
    covariances |= {name: rotated(parts[name]) for name in others[:-1]}
    if others:
        taken = sum(parameters.get(name, 1) * part for name, part in covariances.items())
        covariances[others[-1]] = (jnp.eye(size, dtype=point.dtype) - taken) / parameters[others[-1]]
    bend, coupling = None, None
    variances = {name: diagonal(matrices) for name, matrices in covariances.items()}
    if isinstance(drift := form.drift, Autoregression):
        middle = point[form.parameters.index("autocorrelation")]
        sides = [
            rotated(at_unit_variance(drift, autocorrelation=jnp.tanh(middle + gap))) for gap in (-0.5, 0.5)
        ]
        below, above = (jnp.log(diagonal(side) / variances["trend_variance"]) for side in sides)
        bend, covariances["autocorrelation"] = (above - below, 2 * (above + below)), sides[1] - sides[0]
    if len(point) > 1:
        coupling = jnp.stack([covariances[name] for name in form.parameters]) * (
            1 - jnp.eye(size, dtype=point.dtype)
        )
        coupling = coupling.transpose(0, 2, 3, 1)
    return spanning @ vectors, Spectrum(point, jnp.maximum(values.T, 0), variances, bend, coupling)
