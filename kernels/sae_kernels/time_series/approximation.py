"""Find the Gaussian approximation of the posterior.

The likelihood's slope is averaged over the approximation itself, as in variational Bayes. At the mode alone
it would be a little off in every area, and over many areas those errors would add up.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import cholesky, solve
from sae_kernels.core.random import Source
from sae_kernels.core.transforms import link
from sae_kernels.time_series import likelihood
from sae_kernels.time_series.data import Data, Form
from sae_kernels.time_series.gaussian import Gaussian, diagonalise, stretched

_PAIRS = 8  # of antithetic points that the averages are taken over
_STEPS = 8  # between two diagonalisations
_MOST_ROUNDS = 14


class Approximation(NamedTuple):
    point: Array  # (d,): the unconstrained parameters
    mean: Array  # (T, m): of η
    deviations: Array  # (2·_PAIRS, T, m): typical departures of η from it
    basis: Array  # (m, T, D)
    gaussian: Gaussian
    roughness: Array  # (m,): the standard deviation of the error in each area's log likelihood


def first_mean(data: Data) -> Array:
    """η from a moving average of the direct estimates, kept where θ is possible."""
    xp, survey, form = namespace(data), data.survey, data.form
    seen = survey.observed.astype(survey.direct.dtype)
    bounded = form.link != "identity" or survey.variance is None
    direct = xp.maximum(survey.direct, 0) if bounded else survey.direct
    level = direct.sum(0) / xp.maximum(seen.sum(0), 1)
    level = xp.where(level != 0, level, direct.sum() / seen.sum())
    times = xp.arange(len(seen), dtype=seen.dtype)
    weights = xp.exp(-xp.abs(times[:, None] - times) / 3)
    theta = (weights @ direct + 0.1 * level) / (weights @ seen + 0.1)
    theta = xp.where(likelihood.possible(theta, survey), theta, 0.9)
    return link(form.link, xp.minimum(theta, 0.999) if form.link == "logit" else theta)


def _as_matrices(precision: Array) -> Array:
    return precision if precision.ndim == 2 else jnp.moveaxis(precision, 2, 0)


class _Derivatives(NamedTuple):
    """Of the log likelihood in η, at several points: the first axis."""

    value: Array  # (n, m)
    slope: Array  # (n, T, m)
    steepness: Array  # (n, T, m): of the standardised errors
    curvature: Array  # (n, T, m): what the second derivative has beyond their outer product


@jax.jit
def derivatives(mean: Array, deviations: Array, data: Data) -> _Derivatives:
    """Points where θ is not possible are moved to the mean."""
    deviations = jnp.concatenate([jnp.zeros_like(mean)[None], deviations])
    survey, ones = data.survey, jnp.ones_like(deviations)
    points = jnp.where(
        likelihood.possible(data.form.to_theta(mean + deviations), survey), mean + deviations, mean
    )

    def first(eta: Array) -> tuple:
        return jax.jvp(lambda x: likelihood.errors(data.form.to_theta(x), survey), (eta,), (ones,))

    ((error, log_variance), (steepness, growth)), (_, (bend, growth_bend)) = jax.jvp(
        first, (points,), (ones,)
    )
    pull = jnp.einsum(
        "st,ntm->nsm" if survey.precision.ndim == 2 else "stm,ntm->nsm", survey.precision, error
    )
    value = -(pull * error + log_variance).sum(1) / 2
    parts = -pull * steepness - growth / 2, steepness, pull * bend + growth_bend / 2
    # A point close to the edge of the possible values would swamp the averages.
    usual = jnp.abs(steepness[0])
    limits = 8 * usual + 2 * jnp.abs(parts[0][0]), 3 * usual, 8 * usual**2 + 2 * jnp.abs(parts[2][0])
    return _Derivatives(
        value[1:], *(jnp.clip(x[1:], -most, most) for x, most in zip(parts, limits, strict=True))
    )


def _precision(found: _Derivatives, data: Data) -> Array:
    """The likelihood's precision (m, T, T), by Gauss and Newton, so that it cannot be negative."""
    seen = data.survey.observed
    steepness = jnp.sqrt((found.steepness**2).mean(0)).T
    # The rest of the curvature counts where it is positive, scaled to keep its sum in each area.
    curvature = found.curvature.mean(0)
    extra = jnp.maximum(curvature, 0)
    extra *= jnp.maximum(curvature.sum(0), 0) / jnp.maximum(extra.sum(0), 1e-30)
    # A trace of precision everywhere settles the basis in the periods that have no data. It differs between
    # periods, or two gaps of one length would tie, and rounding would choose the basis and so the draws.
    fading = jnp.exp(-jnp.arange(len(seen), dtype=steepness.dtype) / len(seen))
    trace = 1e-6 * fading * jnp.where(seen.T, steepness**2, jnp.inf).min()
    diagonal = extra.T + trace + jnp.finfo(steepness.dtype).tiny ** 0.5
    outer = steepness[:, :, None] * _as_matrices(data.survey.precision) * steepness[:, None, :]
    return outer + diagonal[:, :, None] * jnp.eye(len(seen), dtype=outer.dtype)


@jax.jit
def _round(start: Approximation, radius: Array, data: Data) -> Approximation:
    """Diagonalise afresh, then improve the mean and the parameters in that basis. It is traced once."""
    form, prior, extent = data.form, data.prior, data.extent
    precision = _precision(derivatives(start.mean, start.deviations, data), data)
    basis, spectrum = diagonalise(precision, start.point, form, data.sampled)
    spectrum = spectrum._replace(precision=extent.of_areas(spectrum.precision))
    weighted = jnp.einsum("mst,ptm->psm", precision, data.design)
    loadings = jnp.einsum("mtk,ptm->pkm", basis, weighted)
    gram = extent.completed(jnp.einsum("ptm,qtm->pq", weighted, data.design))
    source = Source(jax.random.key(0), basis.dtype).among(extent.areas)
    normals = source.normal((_PAIRS, *spectrum.precision.shape))
    normals /= jnp.sqrt((normals**2).mean(0))

    def step(_: int, now: Approximation) -> Approximation:
        posterior = spectrum.posterior(now.point, form)
        offsets = jnp.sqrt(posterior.variance) * jax.vmap(stretched, (0, None))(normals, posterior.stretch())
        deviations = jnp.einsum("mtk,nkm->ntm", basis, offsets)
        deviations = jnp.concatenate([deviations, -deviations])
        found = derivatives(now.mean, deviations, data)
        slope = found.slope.mean(0)
        shift = extent.of_areas(slope + jnp.einsum("mst,tm->sm", precision, now.mean - data.offset))
        moment = (data.design * shift).sum((1, 2))
        gaussian = Gaussian(spectrum, jnp.einsum("mtk,tm->km", basis, shift), loadings, gram, moment)
        point, beta = now.point, gaussian.coefficients(now.point, form, prior)[0]
        if form.parameters:
            factor = cholesky(gaussian.information(point, form, prior))
            move = solve(factor, gaussian.score(point, beta, form, prior))
            point += 0.7 * move / jnp.maximum(1, jnp.abs(move).max())
            point = jnp.clip(point, start.point - radius, start.point + radius)
        centre = spectrum.posterior(point, form).mean(gaussian.shift - jnp.tensordot(beta, loadings, 1))
        change = data.offset + jnp.tensordot(beta, data.design, 1) + jnp.einsum("mtk,km->tm", basis, centre)
        change = 0.7 * (change - now.mean)
        mean = now.mean + (change if form.link == "identity" else jnp.clip(change, -0.5, 0.5))
        mean = jnp.where(likelihood.possible(form.to_theta(mean), data.survey), mean, now.mean)
        quadratic = jnp.tile((spectrum.precision * offsets**2).sum(1), (2, 1))
        roughness = (found.value - (slope * deviations).sum(1) + quadratic / 2).std(0)
        return Approximation(point, mean, deviations, basis, gaussian, roughness)

    blank = Gaussian(spectrum, spectrum.precision, loadings, gram, jnp.diag(gram))
    return lax.fori_loop(0, _STEPS, step, start._replace(basis=basis, gaussian=blank))


def first_variances(form: Form, noise: Any, between: Any, periods: int) -> Any:
    """Unconstrained parameters (d,), from the logarithms of a sampling variance and of that between areas."""
    length, values = math.log(periods), {"area_variance": between, "autocorrelation": 0.7 + 0 * noise}
    values |= {"slope_variance": noise - 2 - 2 * length, "area_slope_variance": noise - 2 * length}
    values |= {"seasonal_variance": noise - 3 - length, "area_seasonal_variance": noise - 3}
    return namespace(noise).array([values.get(name, noise - 2) for name in form.parameters])


def first_point(mean: Array, data: Data) -> Array:
    """Variances that are small beside the sampling variance, but for that between areas."""
    seen = data.survey.observed
    steepness = jax.jvp(
        lambda x: likelihood.errors(data.form.to_theta(x), data.survey)[0], (mean,), (mean**0,)
    )[1]
    noise = -2 * jnp.log(jnp.abs(steepness) + 1e-30).mean(where=seen)
    between = jnp.log(((mean - data.offset) ** 2).mean(where=seen) + jnp.exp(noise - 2))
    return first_variances(data.form, noise, between, len(mean)).astype(mean.dtype)


class _Search(NamedTuple):
    found: Approximation
    rounds: Array
    moving: Array
    move: Array  # (d,): of the parameters in the last round
    radius: Array  # (d,): how far they may go in the next; it shrinks when they turn back


def approximate(data: Data, mean: Array) -> Approximation:
    """Work in rounds from a first mean, until one changes little."""
    point = first_point(mean, data)
    deviations = jnp.zeros((2 * _PAIRS, *mean.shape), mean.dtype)
    start = Approximation._make((point, mean, deviations, None, None, jnp.zeros_like(mean[0])))
    radius = jnp.full_like(point, 1 if len(point) > 1 else _STEPS)
    shapes = _round.eval_shape(start, radius, data)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    def again(search: _Search) -> _Search:
        before = Approximation._make((*search.found[:3], None, None, search.found.roughness))
        after = _round(before, search.radius, data)
        move = after.point - before.point
        moved = ((after.mean - before.mean) ** 2 / (after.deviations**2).mean(0)).mean(0).max(
            where=data.sampled, initial=0
        ) > 0.5
        if len(point) > 1:  # only then can the basis depend on the parameters
            moved |= jnp.abs(move).max() > 0.2
        radius = jnp.where(move * search.move < 0, jnp.minimum(search.radius / 2, 0.5), search.radius)
        return _Search(after, search.rounds + 1, moved | (search.rounds == 0), move, radius)

    start = start._replace(basis=blank.basis, gaussian=blank.gaussian)
    search = _Search(start, jnp.zeros((), jnp.int32), jnp.array(True), jnp.zeros_like(point), radius)
    return lax.while_loop(lambda search: search.moving & (search.rounds < _MOST_ROUNDS), again, search).found
