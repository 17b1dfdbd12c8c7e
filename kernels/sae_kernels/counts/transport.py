"""A change of variables under which the posterior of a model for counts is close to independent parts.

β becomes ω and each area's effect becomes ξ, both about standard normal whatever A is. The likelihood is
taken as a difference from a centre, so that a count of 1e9 loses no digits, in single precision either.
"""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core import grid, lapack
from sae_kernels.core.arrays import cast
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.linalg import combine
from sae_kernels.core.priors import Prior
from sae_kernels.counts.data import Data, Form, People, Population, area_sums, to_cells
from sae_kernels.counts.layers import layered
from sae_kernels.counts.shares import evenness_at, respondents
from sae_kernels.counts.sites import Sites, approximate
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import area_effect_given

_NODES = 48
_STEEP = 60.0  # a change of η past which softplus is a straight line, and a Poisson likelihood is 0


class Centred(NamedTuple):
    """The cells at the centre. Successes and failures change places where that makes the mean below ½.

    In ``layers``, (c,) is (layers, m) and there is no ``area``.
    """

    residual: Array  # (c,): total − size·mean
    size: Array  # (c,); for Poisson, times the mean
    mean: Array  # (c,)
    sign: Array  # (c,): −1 where they changed places
    within: Array  # (c, p): x − x̄, along the axes
    area: Array | None


class Transport(NamedTuple):
    form: Form
    cells: Centred
    population: Population
    prior: Prior
    to_coefficients: Array
    real_cells: tuple[Array | None, Array | None]  # as in the data
    sites: Sites  # with x̄ along the axes
    axes: Array  # (p, p): along which β is about uncorrelated, whatever A is
    grid: grid.Grid  # of log A
    table: Array  # (nodes, 2, p): the mean and the log spread of β along the axes, at the grid's nodes
    roughness: Array  # (m,): about the skewness of each effect
    people: People | None
    #: With ``people``, the sample's cells, unless all the people of an area have one probability.
    respondents: Population | None
    #: (m,): of the population, with them. It hardly changes, and is that at the centre.
    evenness: Array | None


class Frame(NamedTuple):
    """All that follows from log A and ω."""

    log_variance: Array
    omega: Array  # (p,)
    coordinates: Array  # (p,): of β less the centre, along the axes
    level: Array  # (m,): the approximate mean of the area's level, less the centre
    effect: Array  # (m,): that of v/√A
    spread: Array  # (m,): the approximate spread of v/√A
    log_prior: Array  # of log A and ω

    def effects(self, xi: Array) -> Array:
        """v/√A."""
        return self.effect + self.spread * xi

    def levels(self, xi: Array) -> Array:
        return self.level + jnp.exp(self.log_variance / 2) * self.spread * xi


def _axes(sites: Sites, variance: Array) -> Array:
    """They make the precision of β the identity at this A, and its derivative in A diagonal."""
    factor = lapack.cholesky(sites.regression(variance)[1])
    inverse = lapack.solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype))
    rates = (sites.means @ inverse.T) * (sites.precision / (1 + variance * sites.precision))[:, None]
    slopes = rates.T @ rates
    last = jnp.diag((1 + jnp.trace(slopes)) * jnp.arange(1, len(slopes) + 1))  # where spare axes must stay
    return inverse.T @ lapack.eigh(sites.extent.of_coefficients(slopes, last))[1]


def _proposal(sites: Sites, axes: Array, data: Data) -> tuple[grid.Grid, Array]:
    if not data.form.area_effect:
        return grid.Grid(jnp.arange(2.0), jnp.zeros(2)), jnp.zeros((2, 2, len(axes)))
    # The density is flattened a little, since a proposal does better too wide than too narrow.
    located = grid.locate(lambda t: 0.8 * sites.tabulate(t, data)[2], axes.dtype, _NODES, 12.0, 4)
    change, information, _ = sites.tabulate(located.nodes, data)
    log_spread = -jnp.log(((information @ axes) * axes).sum(1)) / 2
    table = jnp.stack([change @ lapack.inverse(axes).T, log_spread], 1)
    return located, jnp.where(jnp.isfinite(table), table, 0)


def _centred(sites: Sites, axes: Array, data: Data) -> Centred:
    total, size, design, area, _ = data.cells
    eta = design @ sites.beta + to_cells(sites.effects, area)
    within = (design - to_cells(sites.means, area)) @ axes
    if data.form.family == "poisson":
        expected = jnp.where(size > 0, size * jnp.exp(eta), 0)
        return Centred(total - expected, expected, jnp.zeros(()), jnp.ones(()), within, area)
    mean, rarer = data.form.mean(-jnp.abs(eta)), jnp.where(eta > 0, size - total, total)
    cells = Centred(rarer - size * mean, size, mean, jnp.where(eta > 0, -1.0, 1.0), within, area)
    return _in_layers(cells, size, data.layers.sample, data)


def _in_layers(cells: Any, size: Array, layers: int | None, data: Data) -> Any:
    if layers is None:
        return cells
    return layered(cells._replace(area=None), size > 0, cells.area, layers, len(data.sampled))


def prepare(given: Data) -> Transport:
    """The chain takes the precision of the population. The approximation takes the highest there is."""
    data = cast(jax.tree.map(jnp.asarray, given), jax.dtypes.canonicalize_dtype(jnp.float64))
    with jax.default_matmul_precision("highest"):
        sites, variance = approximate(data)
        axes = _axes(sites, variance)
        cells, proposal = _centred(sites, axes, data), _proposal(sites, axes, data)
        sites = sites._replace(means=sites.means @ axes)
    roughness = sites.precision * (variance / (1 + variance * sites.precision)) ** 1.5
    population = _in_layers(data.population, data.population.weight, data.layers.population, data)
    shared = population, data.prior, data.to_coefficients, data.real_cells
    asked = evenness = None
    if data.people is not None and data.population.area is not None:
        asked = _in_layers(respondents(data), data.cells.size, data.layers.sample, data)
        evenness = evenness_at(data, sites.beta, sites.effects)
    transport = Transport(
        data.form, cells, *shared, sites, axes, *proposal, roughness, data.people, asked, evenness
    )
    return cast(transport, given.population.weight.dtype)


def coefficient_scale(log_variance: Array, transport: Transport) -> Array:
    """(2, p): the approximate mean and log spread of β along the axes."""
    nodes = transport.grid.nodes
    place = jnp.clip((log_variance - nodes[0]) / (nodes[1] - nodes[0]), 0, len(nodes) - 1.001)
    below = place.astype(jnp.int32)
    low, high = transport.table[below], transport.table[below + 1]
    return low + (place - below) * (high - low)


@jax.jit
def frame(log_variance: Array, omega: Array, transport: Transport) -> Frame:
    sites, prior = transport.sites, transport.prior
    mean, log_spread = coefficient_scale(log_variance, transport)
    coordinates = mean + jnp.exp(log_spread) * omega
    beta = sites.beta + combine(transport.axes, coordinates)
    log_prior = log_spread.sum() - prior.precision * (beta**2).sum() / 2
    gap = combine(sites.means, coordinates) - sites.effects
    if not transport.form.area_effect:
        return Frame(log_variance, omega, coordinates, gap, 0 * gap, 0 * gap, log_prior)
    variance = jnp.exp(log_variance)
    evidence = Evidence(sites.slope - sites.precision * gap, sites.precision)
    share = area_effect_given(variance, evidence).kept
    level, effect = share * (gap + variance * sites.slope), jnp.sqrt(variance) * share * evidence.total
    log_prior += prior.variance.log_density(log_variance)
    return Frame(log_variance, omega, coordinates, level, effect, jnp.sqrt(share), log_prior)


def _remainder(change: Array, mean: Array, family: str) -> Array:
    """b(η + change) − b(η) − b'(η)·change; for Poisson, over b(η)."""
    single, capped = change.dtype != jnp.float64, jnp.minimum(change, _STEEP)
    growth = jnp.expm1(capped) if single else jnp.exp(capped) - 1
    if family == "poisson":
        value, curvature, bend = growth - capped, 1.0, 1.0
    else:
        value = jnp.log1p(mean * growth) if single else log(1 + mean * growth)
        value += change - capped - mean * change
        curvature = mean * (1 - mean)  # type: ignore[assignment]
        bend = 1 - 6 * curvature
    if not single:
        return value
    series = curvature * change**2 / 2 * (1 + change * (1 - 2 * mean) / 3 + change**2 * bend / 12)
    return jnp.where(jnp.abs(change) < 0.03, series, value)


@jax.jit
def log_likelihood(frame: Frame, xi: Array, transport: Transport) -> Array:
    """(m,): each area's exact log likelihood, less that at the centre."""
    cells, levels = transport.cells, frame.levels(xi)

    def terms(
        area: Array | None, residual: Array, size: Array, mean: Array, sign: Array, within: Array | None
    ) -> Array:
        change = sign * (levels if within is None else to_cells(levels, area) + within)
        return residual * change - size * _remainder(change, mean, transport.form.family)

    within = combine(cells.within.reshape(-1, len(frame.coordinates)), frame.coordinates)
    alone = cells.area is None and cells.size.ndim == 1
    rows = (*cells[:4], None if alone else computed_once(within.reshape(cells.size.shape)))
    if cells.size.ndim == 2:
        return reduce(add, terms(None, *rows))
    return area_sums(terms, cells.area, rows, transport.real_cells[0], xi)
