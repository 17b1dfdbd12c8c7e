"""A change of variables under which the posterior is close to independent parts.

The parameters become ζ, along the axes of their approximate posterior. β becomes ω and each area's effects
become ξ, both about standard normal whatever ζ is. Moving ζ with ω and ξ fixed then carries along everything
that the parameters govern, however strong or weak the data are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import grid
from sae_kernels.core.arrays import cast
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.linalg import cholesky, combine, solve_upper
from sae_kernels.time_series import effects
from sae_kernels.time_series.approximation import Approximation, approximate, first_mean
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.gaussian import Spectrum, stretched
from sae_kernels.time_series.likelihood import log_likelihood
from sae_kernels.time_series.products import Packed, over_periods, pack, weighted_sum

_NODES = 48
_FLOOR = -5.5  # of the log density of a proposal along an axis; it spends a few per cent of them
_REACH = 3.0  # in ζ, up to which the mean and the spread of β follow it


class Transport(NamedTuple):
    data: Data
    point: Array  # (d,): the unconstrained parameters at ζ = 0
    axes: Array  # (d, d)
    grids: grid.Grid  # (d, nodes): the approximate posterior along each axis
    beta: Array  # (p,) at ζ = 0 and ω = 0
    beta_axes: Array  # (p, p)
    beta_drift: Array  # (p, d): of its mean along those axes, with ζ
    beta_growth: Array  # (p, d): of its log spread
    spectrum: Spectrum
    shift: Array  # (D, m)
    loadings: Array  # (p, D, m)
    centre: Array  # (D, m): the coordinates c at ζ = 0, ω = 0 and ξ = 0
    effects: Array  # (T, m): r there
    #: (D, T, m), in single precision, since reading it is the cost. It gives only the departures from the
    #: centre, so rounding is about 1e-7 of a posterior standard deviation.
    basis: Array | Packed
    #: The spectrum's couplings (d·D, D, m), whole and on one side of the diagonal.
    coupling: tuple[Array | Packed, Array | Packed] | None
    roughness: Array  # (m,)
    sampled: Array  # (m,): as in the data


class Frame(NamedTuple):
    """All that follows from ζ and ω."""

    zeta: Array  # (d,)
    omega: Array  # (p,)
    point: Array  # (d,)
    beta: Array  # (p,)
    mean: Array  # (D, m): of c, less the centre
    spread: Array  # (D, m)
    shrinkage: Array  # (D, m): as in the Gaussian's posterior
    stretch: Array | None  # (D, m): likewise
    trend: Array  # (T, m): offset + x'β
    jacobian: Array  # (m,): of c in ξ, as a logarithm
    log_prior: Array  # of ζ and ω


def _axes(found: Approximation, data: Data) -> Array:
    """A Cholesky factor of the covariance, so that the first parameter is the one taken marginally."""
    information = found.gaussian.information(found.point, data.form, data.prior)
    inverse = solve_upper(cholesky(information), jnp.eye(len(found.point), dtype=information.dtype))
    return cholesky(inverse.T @ inverse)


def _parameter_proposal(found: Approximation, beta: Array, factor: Array, data: Data) -> tuple:
    """The axes, the grids, and how β's mean and spread change along them."""
    size, dtype = len(found.point), beta.dtype
    if size == 0:
        none = jnp.zeros((len(beta), 0), dtype)
        return jnp.zeros((0, 0), dtype), grid.Grid(*jnp.zeros((2, 0, _NODES), dtype)), none, none
    axes = _axes(found, data)
    nodes = (jnp.arange(_NODES, dtype=dtype) - _NODES // 2) / 4
    points = found.point + nodes[:, None] * axes.T[:, None]
    outcome = lax.map(
        lambda x: found.gaussian.log_posterior(x, data.form, data.prior), points.reshape(-1, size)
    )
    density, betas, factors = jax.tree.map(lambda x: x.reshape(size, _NODES, *x.shape[1:]), outcome)
    # A proposal does better too wide than too narrow, and the more so when its parts are not independent.
    density = (0.95 if size == 1 else 0.6) * (density - density.max(1, keepdims=True))
    if size > 1:  # one variance can vanish while another takes its place, far from any axis
        density = jnp.maximum(density, _FLOOR)
    below, above = _NODES // 2 - 4, _NODES // 2 + 4
    drift = (betas[:, above] - betas[:, below]) @ factor / 2
    diagonals = jnp.log(jnp.diagonal(factors, axis1=2, axis2=3))
    growth = (diagonals[:, below] - diagonals[:, above]) / 2
    grids = grid.Grid(jnp.broadcast_to(nodes, density.shape), density)
    return axes, grids, jnp.nan_to_num(drift.T), jnp.nan_to_num(growth.T)


def prepare(given: Data) -> Transport:
    """The approximation is found in the highest precision there is, whatever that of the chain."""
    dtype = given.offset.dtype
    data = cast(jax.tree.map(jnp.asarray, given), jax.dtypes.canonicalize_dtype(jnp.float64))
    mean = first_mean(data)
    if data.form.area_effect == "fixed":  # a flat prior does not mind where each level is measured from
        data = data._replace(offset=data.offset + (mean - data.offset).mean(0))
    with jax.default_matmul_precision("highest"):
        found = approximate(data, mean)
        gaussian = found.gaussian
        beta, factor = gaussian.coefficients(found.point, data.form, data.prior)
        axes, grids, drift, growth = _parameter_proposal(found, beta, factor, data)
        shift = gaussian.shift - jnp.tensordot(beta, gaussian.loadings, 1)
        centre = gaussian.spectrum.posterior(found.point, data.form).mean(shift)
        middle = jnp.einsum("mtk,km->tm", found.basis, centre)
    beta_axes = solve_upper(factor, jnp.eye(len(beta), dtype=beta.dtype)).T
    spectrum = gaussian.spectrum._replace(coupling=None)
    fields = found.point, axes, grids, beta, beta_axes, drift, growth, spectrum, shift
    chain = cast((*fields, gaussian.loadings, centre, middle), dtype)
    basis, coupling = pack(found.basis.transpose(2, 1, 0).astype(jnp.float32)), None
    if gaussian.spectrum.coupling is not None:
        whole = gaussian.spectrum.coupling.astype(jnp.float32)
        triangle = whole * jnp.tri(len(centre), dtype=jnp.float32)[..., None]
        coupling = tuple(pack(x.reshape(-1, *centre.shape)) for x in (whole, triangle))
    precision: Any = given.survey.precision
    precision = pack(precision) if precision.ndim == 3 else precision
    survey = given.survey._replace(precision=precision)
    data = given._replace(survey=survey, offset=data.offset.astype(dtype))
    roughness = jnp.nan_to_num(found.roughness, nan=10).astype(dtype)
    return Transport._make((data, *chain, basis, coupling, roughness, given.sampled))


def _coupled(matrices: Array | Packed, point: Array, vector: Array, transport: Transport) -> Array:
    """The prior's off-diagonal part, or its triangle, times each area's vector (D, m)."""
    changes = transport.spectrum.changes(point)
    return weighted_sum(matrices, (changes[:, None, None] * vector).reshape(-1, vector.shape[1]))


@jax.jit
def frame(zeta: Array, omega: Array, transport: Transport) -> Frame:
    data, near = transport.data, jnp.clip(zeta, -_REACH, _REACH)
    point = transport.point + combine(transport.axes, zeta)
    growth = combine(transport.beta_growth, near)
    change = combine(transport.beta_axes, combine(transport.beta_drift, near) + jnp.exp(growth) * omega)
    beta = transport.beta + change
    posterior = transport.spectrum.posterior(point, data.form)
    shift = transport.shift - weighted_sum(transport.loadings, change)
    mean, shrinkage = posterior.mean(shift) - transport.centre, posterior.shrinkage
    if transport.coupling is not None:
        mean += shrinkage * _coupled(transport.coupling[0], point, shrinkage * shift, transport)
    trend = data.offset + weighted_sum(data.design, beta)
    log_prior = effects.log_prior(point, data.form, data.prior) - (beta**2).sum() * data.prior.precision / 2
    spread, jacobian = jnp.sqrt(posterior.variance), over_periods(log(posterior.variance)) / 2
    if (stretch := posterior.stretch()) is not None:
        jacobian += log(1 + over_periods(stretch**2))
    log_prior += growth.sum()
    return Frame(zeta, omega, point, beta, mean, spread, shrinkage, stretch, trend, jacobian, log_prior)


@jax.jit
def place(xi: Array, frame: Frame, transport: Transport) -> tuple[Array, Array]:
    """η (T, m) at ξ (D, m), and each area's exact log density of y and r."""
    form, xi = transport.data.form, stretched(xi, frame.stretch)
    coordinates = frame.mean + frame.spread * xi
    if transport.coupling is not None:  # a shear, which leaves the Jacobian as it is
        scaled = frame.shrinkage * xi / frame.spread
        coordinates += frame.shrinkage * _coupled(transport.coupling[1], frame.point, scaled, transport)
    effect = computed_once(transport.effects + weighted_sum(transport.basis, computed_once(coordinates)))
    eta = frame.trend + effect
    density = log_likelihood(form.to_theta(eta), transport.data.survey)
    density += effects.log_density(effect, effects.constrain(frame.point, form), form)
    return eta, computed_once(jnp.where(jnp.isnan(density), -jnp.inf, density))
