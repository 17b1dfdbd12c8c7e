"""The tuned sampler for ``yllm``, with θ integrated out.

It draws θ (m,), β (p,), A and σ² (m,) from the posterior of y ~ N(θ, σ²), θ ~ N(x'β, A) and d·s² ~ σ²χ²_d,
with log σ² ~ N(δ₁ + δ₂ log n, τ²) (You 2022, §3 and appendix).

Each area's likelihood for l = log σ² is approximated once by a Gaussian site. Given δ and τ², that gives l an
approximate conditional mean and spread, from which it is proposed. δ and τ² are drawn from their conjugate
conditionals, and then proposed afresh from their approximate marginal while every l stays fixed in units of
that mean and spread. The exact density judges every proposal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import grid, multiple_try
from sae_kernels.core.elementary import log
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import combine, dot, solve_upper
from sae_kernels.core.random import Source
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import area_effect_given
from sae_kernels.fay_herriot import marginal
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.variances import means
from sae_kernels.variances.data import Data
from sae_kernels.variances.families import Line
from sae_kernels.variances.means import Guess, State

_CANDIDATES = 3  # fresh lines weighed in a step
_TRIES = 2  # proposals for each log σ² in a step
_LOGISTIC = 0.62  # the scale at which a logistic variate is a good proposal for a standard normal one
_FREEDOM = 8  # of the Student t that proposes δ


class Sites(NamedTuple):
    """The Gaussian approximations exp(shift·l − precision·l²/2), each (m,)."""

    shift: Array
    precision: Array

    def conditional(self, line: Line, design: Array) -> tuple[Array, Array]:
        """The approximate mean and variance (..., m) of l."""
        scatter = area_effect_given(line.scatter_variance, Evidence(self.shift, self.precision))
        return scatter.kept * combine(design, line.delta) + scatter.mean, scatter.variance

    def as_areas(self, design: Array) -> Areas:
        return Areas(self.shift / self.precision, 1 / self.precision, design, design[:, 0] > 0)


class Prepared(NamedTuple):
    data: Data
    guess: Guess
    products: Array | None
    sites: Sites
    grid: grid.Grid  # of log τ²
    delta: Array  # (q,): the centre of δ's proposal
    factor: Array  # (q, q): the Cholesky factor of its precision


class Info(NamedTuple):
    acceptance: Array  # of the sampling variances
    scatter_acceptance: Array  # of δ and τ² together


def _sites(mean: Array, variance: Array, guess: Guess, data: Data) -> Sites:
    """Match the slope and curvature of the likelihood, averaged over l ~ N(mean, variance)."""
    area_variance, sampling_variance = jnp.exp(guess.log_variance), jnp.exp(mean)
    share = sampling_variance / (area_variance + sampling_variance)
    residual = data.areas.direct - combine(data.areas.design, guess.beta)
    curvature = data.squares / 2 * jnp.exp(variance / 2 - mean)
    slope = curvature - data.degrees / 2 + share * (residual**2 * share / sampling_variance - 1) / 2
    precision = curvature + share**2 / 2 + 1e-3
    return Sites(precision * mean + slope, precision)


def prepare(data: Data) -> Prepared:
    design, prior = data.family.design, data.family.prior

    def improve(_: int, carry: tuple) -> tuple:
        guess, line, mean, variance = carry
        guess = means.improve(guess, data.areas._replace(variance=jnp.exp(mean)), data.base.prior)
        sites = _sites(mean, variance, guess, data)
        line = means.improve(line, sites.as_areas(design), prior)
        moved, variance = sites.conditional(Line(line.beta, jnp.exp(line.log_variance)), design)
        return guess, line, mean + jnp.clip(moved - mean, -1.5, 1.5), jnp.minimum(variance, 3)

    mean = jnp.log(data.areas.variance)
    guesses = means.first_guess(data.areas), means.first_guess(data.areas._replace(design=design))
    carry = lax.fori_loop(0, means.SCORING_STEPS, improve, (*guesses, mean, jnp.zeros_like(mean)))
    guess, line, mean, variance = carry
    sites = _sites(mean, variance, guess, data)
    areas = sites.as_areas(design)
    # The density is flattened a little, since a proposal does better too wide than too narrow.
    located = grid.locate(lambda t: 0.8 * marginal.log_posterior(t, areas, prior), mean.dtype, 48, 14.0, 4)
    fitted = marginal.regression(jnp.exp(line.log_variance)[None], areas, prior.precision)
    products = data.areas.tabulated()
    return Prepared(data, guess, products, sites, located, fitted.beta[0], fitted.factor[0])


def _line_weight(line: Line, prepared: Prepared) -> Array:
    """The log of a line's prior density over its proposal density."""
    prior, log_scatter = prepared.data.family.prior, log(line.scatter_variance)
    distance = (combine(prepared.factor.T, line.delta - prepared.delta) ** 2).sum(-1)
    proposal = grid.log_proposal(prepared.grid, log_scatter)
    proposal -= (_FREEDOM + len(prepared.delta)) / 2 * log(1 + distance / _FREEDOM)
    return prior.variance.log_density(log_scatter) - (line.delta**2).sum(-1) * prior.precision / 2 - proposal


def variates(key: Array, prepared: Prepared, steps: int) -> tuple:
    data = prepared.data
    source, shape = Source(key, data.squares.dtype), (steps, _CANDIDATES)
    stretch = jnp.sqrt(-_FREEDOM / 2 / source.log_uniform((*shape, _FREEDOM // 2, 1)).sum(-2))
    noise = stretch * solve_upper(prepared.factor, source.normal((*shape, len(prepared.delta))))
    lines = Line(prepared.delta + noise, jnp.exp(grid.propose(source, prepared.grid, shape)[0]))
    each, by_area = (steps, _TRIES, len(data.squares)), source.among(data.areas.extent.areas)
    return (
        means.variates(source, prepared.guess, steps, data.areas.extent),
        (by_area.uniform(each), by_area.uniform(each)),
        data.family.line_variates(source, (steps,)),
        (lines, _line_weight(lines, prepared), source.uniform((steps, 2))),
    )


def _density(
    log_variance: Array, line: Line, area_variance: Array, squares: Array, data: Data
) -> tuple[Array, Array]:
    """The density of l with y and s², as (deviance, v) in exp(−deviance/2)/√v, but for the factor 1/τ."""
    variance = jnp.exp(log_variance)
    gap = log_variance - combine(data.family.design, line.delta)
    deviance = gap**2 / line.scatter_variance[..., None] + data.degrees * log_variance
    return deviance + data.squares / variance + squares / (area_variance + variance), area_variance + variance


def _move_areas(
    variates: tuple, current: Array, line: Line, area_variance: Array, squares: Array, prepared: Prepared
) -> tuple[Array, Array]:
    """Independence proposals for every l, from a logistic distribution."""
    mean, variance = prepared.sites.conditional(line, prepared.data.family.design)
    spread = _LOGISTIC * jnp.sqrt(variance)

    def weigh(point: Array, proposal_density: Array) -> tuple[Array, Array, Array]:
        deviance, divisor = _density(point, line, area_variance, squares, prepared.data)
        return point, deviance, divisor * proposal_density**2

    odds = jnp.exp(-jnp.abs(current - mean) / spread)
    state = weigh(current, odds / (1 + odds) ** 2)
    for place, uniform in zip(*variates, strict=True):
        new = weigh(mean + spread * log(place / (1 - place)), place * (1 - place))
        accepted = uniform**2 * new[2] < state[2] * jnp.exp(state[1] - new[1])
        state = jax.tree.map(lambda a, b, accepted=accepted: jnp.where(accepted, a, b), new, state)
    return state[0], accepted


def _move_line(
    variates: tuple, current: Array, line: Line, area_variance: Array, squares: Array, prepared: Prepared
) -> tuple[Array, Line, Array]:
    """Choose among the line and some fresh ones, each carrying every l along with it."""
    (fresh, weights, uniforms), design = variates, prepared.data.family.design
    lines = jax.tree.map(lambda now, others: jnp.concatenate([now[None], others]), line, fresh)
    mean, variance = prepared.sites.conditional(lines, design)
    carried = mean + (current - mean[0]) * jnp.sqrt(variance / variance[0])
    deviance, divisor = _density(carried, lines, area_variance, squares, prepared.data)
    # The Jacobian √variance, and the prior's 1/τ.
    deviance += log(divisor * lines.scatter_variance[:, None] / variance)
    weights = jnp.concatenate([_line_weight(line, prepared)[None], weights])
    chosen = multiple_try.pick(weights - dot(deviance, design[:, 0]) / 2, uniforms)
    return carried[chosen], jax.tree.map(lambda x: x[chosen], lines), chosen > 0


def advance(variates: tuple, state: State, prepared: Prepared) -> tuple[State, Info]:
    data = prepared.data
    point, beta = means.update(variates[0], state, data, prepared.products)
    given = jnp.exp(point), (data.areas.direct - combine(data.areas.design, beta)) ** 2, prepared
    log_variance, accepted = _move_areas(variates[1], log(state.sampling_variance), state.hyper, *given)
    line = data.family.update_line(variates[2], log_variance, state.hyper)
    log_variance, line, moved = _move_line(variates[3], log_variance, line, *given)
    return State(point, beta, jnp.exp(log_variance), line), Info(data.family.share(accepted), moved)


kernel = Kernel(means.init, variates, advance, means.complete, prepare=prepare, piecemeal=True)
