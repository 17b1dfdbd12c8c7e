"""The model with its likelihood replaced by a Gaussian one, in coordinates that make it diagonal.

In each area r = Bc, where B turns both the data's precision and the prior covariance at some reference
parameters into diagonal matrices. At other parameters the prior is taken as diagonal too, which is true when
there is one variance. Everything here only shapes proposals: none of it has to be exact.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from sae_kernels.elementary import log
from sae_kernels.linalg import cholesky, log_determinant, solve_lower, solve_upper
from sae_kernels.priors import Prior
from sae_kernels.time_series import effects
from sae_kernels.time_series.data import Form


class Spectrum(NamedTuple):
    """The variance (D, m) of each coordinate under the data and under each part of the prior."""

    precision: Array  # the data's
    parts: dict[str, Array]  # by the name of the variance that multiplies it; "level" stands alone
    #: For an AR(1): the reference artanh ρ, and the slope and curvature in it of the trend part's logarithm.
    bend: tuple[Array, Array, Array] | None

    def prior_variance(self, point: Array, form: Form) -> Array:
        parameters, parts = effects.constrain(point, form), dict(self.parts)
        if self.bend is not None:
            reference, slope, curvature = self.bend
            gap = point[form.parameters.index("autocorrelation")] - reference
            parts["trend_variance"] *= jnp.exp(gap * (slope + curvature * jnp.clip(gap, -2, 2)))
        return sum(
            (parameters.get(name, 1) * part for name, part in parts.items()), jnp.zeros((), point.dtype)
        )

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

    def regression(self, point: Array, form: Form, prior: Prior) -> tuple[Array, Array, Array]:
        """At unconstrained parameters: their log posterior, β's mean, and a factor of its precision."""
        variance = self.spectrum.prior_variance(point, form)
        growth = 1 + variance * self.spectrum.precision
        weighted = self.loadings * (variance / growth)
        gram = self.gram - jnp.einsum("pkm,qkm->pq", weighted, self.loadings, precision="highest")
        jitter = 100 * jnp.finfo(gram.dtype).eps * jnp.diag(self.gram)
        factor = cholesky(gram + jnp.diag(jitter + prior.precision))
        rotated = solve_lower(factor, self.moment - (weighted * self.shift).sum((1, 2)))
        fit = (self.shift**2 * variance / growth - log(growth)).sum() + (rotated**2).sum()
        density = (fit - log_determinant(factor)) / 2 + effects.log_prior(point, form, prior)
        return jnp.where(jnp.isfinite(density), density, -jnp.inf), solve_upper(factor, rotated), factor

    def score(self, point: Array, beta: Array, form: Form, prior: Prior) -> tuple[Array, Array]:
        """The gradient of the log posterior at a given β, and its Fisher information."""
        variance, slopes = jax.vmap(
            lambda tangent: jax.jvp(lambda x: self.spectrum.prior_variance(x, form), (point,), (tangent,)),
            out_axes=(None, 0),
        )(jnp.eye(len(point), dtype=point.dtype))
        growth = 1 + variance * self.spectrum.precision
        weight = self.spectrum.precision / growth
        residual = (self.shift - jnp.tensordot(beta, self.loadings, 1)) / growth
        slope, bend = jax.jvp(
            jax.grad(lambda x: effects.log_prior(x, form, prior)), (point,), (jnp.ones_like(point),)
        )
        information = jnp.einsum("ikm,jkm->ij", slopes * weight, slopes * weight) / 2
        return (slopes * (residual**2 - weight)).sum((1, 2)) / 2 + slope, information + jnp.diag(0.7 - bend)


def diagonalise(precision: Array, point: Array, form: Form) -> tuple[Array, Spectrum]:
    """The bases (m, T, D) and the spectrum, for the data's precisions (m, T, T) at reference parameters."""
    periods, parameters = precision.shape[-1], effects.constrain(point, form)
    size = effects.rank(form, periods)
    times = jnp.arange(1, size + 1, dtype=point.dtype)
    parts = {"area_variance": jnp.ones((size, size), point.dtype)}
    if form.irregular:
        parts["irregular_variance"] = jnp.eye(size, dtype=point.dtype)
    if form.trend:
        parts["trend_variance"] = effects.trend_covariance(parameters.get("autocorrelation"), times)
    if form.area_effect == "fixed":  # a prior a thousand times wider than anything else stands for flat
        others = sum(parameters[name] * parts[name][-1, -1] for name in parts if name in parameters)
        parts["level"] = 1e3 * (others + 1 / precision.sum((1, 2)).min()) * parts.pop("area_variance")
    factor = jnp.linalg.cholesky(sum(parameters.get(name, 1) * part for name, part in parts.items()))
    spanning = jnp.broadcast_to(factor, (periods, size))
    values, vectors = jnp.linalg.eigh(spanning.T @ precision @ spanning)

    def diagonal(part: Array) -> Array:
        whitened = solve_triangular(factor, solve_triangular(factor, part, lower=True).T, lower=True)
        return jnp.maximum((vectors * (whitened @ vectors)).sum(1).T, 1e-30)

    variances, bend = {name: diagonal(part) for name, part in parts.items()}, None
    if form.trend == "ar1":
        reference = point[form.parameters.index("autocorrelation")]
        below, above = (
            jnp.log(
                diagonal(effects.trend_covariance(jnp.tanh(reference + gap), times))
                / variances["trend_variance"]
            )
            for gap in (-0.5, 0.5)
        )
        bend = reference, above - below, 2 * (above + below)
    return spanning @ vectors, Spectrum(jnp.maximum(values.T, 0), variances, bend)
