"""The sampler for area effects with heavy tails.

It draws θ (m,), β (p,), A and the local variances λ (m,) from the posterior of y ~ N(θ, ψ) and
θ ~ N(x'β, A·λ) (Tang, Ghosh, Ha and Sedransk 2018), with θ integrated out of every step.

Each λ has a table of its conditional distribution, and A one of its marginal posterior, which are made once.
The state holds their probabilities under those tables. A proposal turns one about half way round the unit
circle, which leaves less correlation than a fresh draw would. A carries every λ along: that of an outlier
moves against it, since the data hold their product, and that of an area with noisy data stays as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import grid
from sae_kernels.core.arrays import cast
from sae_kernels.core.elementary import log
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import combine, total
from sae_kernels.core.metropolis import BlockInfo, choose
from sae_kernels.core.random import Source
from sae_kernels.effects.heavy_tailed import LOCAL, HeavyTailed
from sae_kernels.fay_herriot.conditionals import draw_marginal_beta, draw_theta
from sae_kernels.fay_herriot.data import Data

_NODES, _DROP = 24, 10.0  # of each area's table
_SCORING_STEPS = 10
_FLATTER = 0.8  # the power of a conditional density that makes its proposal


class Terms(NamedTuple):
    """Of each area, all that does not depend on β."""

    weights: Array  # the precision of y
    rest: Array

    def log_density(self, squares: Array) -> Array:
        """Of y and log λ, given the squares of y − x'β."""
        return self.rest - self.weights * squares / 2


class Robust(NamedTuple):
    base: Data
    effect: HeavyTailed

    def padded(self) -> "Robust":
        return Robust(self.base.padded(8), self.effect)

    def terms(self, log_variance: Array, logs: Array) -> Terms:
        """At log A and log λ (..., m)."""
        areas, values = self.base.areas, jnp.exp(logs)
        weights = 1 / (areas.variance + jnp.exp(log_variance) * values)
        rest = self.effect.log_local_density(logs, values) + jnp.where(areas.observed, log(weights), 0) / 2
        return Terms(jnp.where(areas.observed, weights, 0), rest)

    def log_density(self, log_variance: Array, logs: Array, squares: Array) -> Array:
        return self.terms(log_variance, logs).log_density(squares)


class Guess(NamedTuple):
    """Roughly where the posterior lies. It tunes proposals, and so cannot bias the draws."""

    log_variance: Array
    spread: Array  # of log A
    beta: Array  # (p,)
    tables: grid.Grid  # (nodes, m): of each log λ, given those
    carried: Array  # (m,): the fall in log λ that goes with a rise of 1 in log A


class Prepared(NamedTuple):
    data: Robust
    products: Array | None
    guess: Guess
    quantiles: grid.Quantiles  # of each log λ at the guess of A
    shifts: grid.Quantiles  # of log A from its guess


class Place(NamedTuple):
    """In a table."""

    probability: Array
    value: Array
    width: Array  # the slope of the value in the probability

    @classmethod
    def at(cls, probability: Array, table: grid.Quantiles) -> "Place":
        return cls(probability, *table.propose(probability))

    def turned(self, uniform: Array, table: grid.Quantiles) -> "Place":
        moved = self.probability + (0.2 + 0.6 * uniform)
        return self.at(moved - jnp.floor(moved), table)


class State(NamedTuple):
    shift: Place  # (1,): of log A from its guess
    logs: Place  # (m,): of log λ, carried back to the guess of A
    terms: Terms
    beta: Array  # (p,)


def _squares(beta: Array, data: Robust) -> Array:
    return (data.base.areas.direct - combine(data.base.areas.design, beta)) ** 2


def _blurred(guess: Guess, data: Robust) -> Robust:
    """With the variance of x'β added to each ψ, which is about what integrating β out would do."""
    areas = data.base.areas
    information = (areas.observed / (areas.variance + jnp.exp(guess.log_variance))).sum()
    blur = (areas.design**2).sum(1) / information
    return data._replace(base=data.base._replace(areas=areas._replace(variance=areas.variance + blur)))


def _tables(log_variance: Array, beta: Array, data: Robust) -> grid.Grid:
    areas, squares = data.base.areas, _squares(beta, data)

    def of_area(variance: Array, observed: Array, square: Array) -> grid.Grid:
        own = data._replace(
            base=data.base._replace(areas=areas._replace(variance=variance, observed=observed))
        )
        density = lambda logs: own.log_density(log_variance, logs, square)  # noqa: E731
        return grid.locate(density, square.dtype, _NODES, _DROP, 3)

    return jax.vmap(of_area, out_axes=1)(areas.variance, areas.observed, squares)


def _improve(guess: Guess, data: Robust, products: Array | None) -> Guess:
    """A damped step of scoring on log A, with λ integrated out; and one of weighted least squares on β."""
    data = _blurred(guess, data)
    (areas, prior, _), tables = data.base, _tables(guess.log_variance, guess.beta, data)
    shares, squares = jax.nn.softmax(tables.log_density, 0), _squares(guess.beta, data)
    point, one = (guess.log_variance, tables.nodes), jnp.ones_like(guess.log_variance)
    slope = jax.linearize(lambda a, logs: data.log_density(a, logs, squares), *point)[1]
    in_a, in_logs = slope(one, 0 * tables.nodes), slope(0 * one, one + 0 * tables.nodes)
    carried = (shares * in_a * in_logs).sum(0) / (shares * in_logs**2).sum(0)
    scores, variance = (shares * in_a).sum(0), jnp.exp(guess.log_variance)
    score = scores.sum() + jax.grad(prior.variance.log_density)(guess.log_variance)
    information = (scores**2).sum() + prior.variance.scale / variance + prior.variance.rate * variance
    weights = areas.observed * (shares / (areas.variance + variance * jnp.exp(tables.nodes))).sum(0)
    beta = draw_marginal_beta(0 * guess.beta, weights, areas, products, prior.precision)
    step = jnp.clip(score / (information + 1), -1.5, 1.5)
    carried = jnp.clip(jnp.nan_to_num(carried), 0, 1)
    tables = tables._replace(nodes=tables.nodes - carried * step)
    return Guess(guess.log_variance + step, (information + 0.5) ** -0.5, beta, tables, carried)


def _quantiles(guess: Guess, data: Robust) -> tuple[grid.Quantiles, grid.Quantiles]:
    """Of each log λ over all values of A, and of log A over all λ, at the guess of β."""
    areas, squares, nodes = data.base.areas, _squares(guess.beta, data), guess.tables.nodes
    shifts = guess.spread * jnp.linspace(-10, 6, _NODES, dtype=squares.dtype)

    def terms(own: Robust) -> Array:
        each = shifts[:, None, None]
        return own.log_density(guess.log_variance + each, nodes - guess.carried * each, squares)

    density = jnp.where(areas.observed, jax.nn.logsumexp(terms(data), 1), 0).sum(1)
    density += data.base.prior.variance.log_density(guess.log_variance + shifts)
    density = jnp.fmax(_FLATTER * (density - density.max()), -_DROP)
    local = jnp.tensordot(
        jax.nn.softmax(density), jax.nn.softmax(_FLATTER * terms(_blurred(guess, data)), 1), 1
    )
    return grid.Quantiles.of(grid.Grid(nodes, jnp.log(local))), grid.Quantiles.of(
        grid.Grid(shifts[:, None], density[:, None])
    )


def prepare(data: Robust) -> Prepared:
    """In the highest precision there is, whatever that of the chain."""
    dtype, wide = data.base.areas.direct.dtype, cast(data, jax.dtypes.canonicalize_dtype(jnp.float64))
    areas = wide.base.areas
    zero, blank = (
        jnp.zeros((), areas.direct.dtype),
        jnp.zeros((_NODES, len(areas.direct)), areas.direct.dtype),
    )
    guess = Guess(zero - 1.5, zero, jnp.zeros_like(areas.design[0]), grid.Grid(blank, blank), blank[0])
    guess = lax.fori_loop(0, _SCORING_STEPS, lambda _, old: _improve(old, wide, areas.tabulated()), guess)
    found = guess._replace(tables=grid.Grid(zero, zero)), *_quantiles(guess, wide)
    return Prepared(data, data.base.areas.tabulated(), *cast(found, dtype))


def _placed(shift: Array, logs: Array, guess: Guess) -> tuple[Array, Array]:
    """log A (..., 1) and log λ (..., m)."""
    return guess.log_variance + shift, logs - guess.carried * shift


def init(key: Array, prepared: Prepared) -> State:
    """A far into either tail of its table, and β several standard errors from its guess."""
    guess, areas = prepared.guess, prepared.data.base.areas
    source, spread = Source(key, areas.direct.dtype), 3 / areas.observed.sum(dtype=areas.direct.dtype) ** 0.5
    shift = Place.at(jax.nn.sigmoid(12 * source.uniform((1,)) - 6), prepared.shifts)
    logs = Place.at(source.among(areas.extent.areas).uniform(areas.direct.shape), prepared.quantiles)
    beta = guess.beta + spread * source.among(areas.extent.coefficients).normal(guess.beta.shape)
    return State(shift, logs, prepared.data.terms(*_placed(shift.value, logs.value, guess)), beta)


class Variates(NamedTuple):
    turns: Array  # (m,): uniform
    tests: Array  # (m,): uniform
    of_variance: Array  # (2,): its turn and its test
    normals: Array  # (p,)


def variates(key: Array, prepared: Prepared, steps: int) -> Variates:
    areas = prepared.data.base.areas
    source, (m, p) = Source(key, areas.direct.dtype), areas.design.shape
    turns, tests = (source.among(areas.extent.areas).uniform((steps, m)) for _ in range(2))
    return Variates(
        turns, tests, source.uniform((steps, 2)), source.among(areas.extent.coefficients).normal((steps, p))
    )


def advance(variates: Variates, state: State, prepared: Prepared) -> tuple[State, BlockInfo]:
    data, guess, (areas, prior, _) = prepared.data, prepared.guess, prepared.data.base
    (shift, logs, terms, _), squares = state, _squares(state.beta, prepared.data)

    proposed = logs.turned(variates.turns, prepared.quantiles)
    new = data.terms(*_placed(shift.value, proposed.value, guess))
    ratio = jnp.exp(new.log_density(squares) - terms.log_density(squares))
    accepted = variates.tests * logs.width < ratio * proposed.width
    logs, terms = choose(accepted, (proposed, new), (logs, terms))

    proposed = shift.turned(variates.of_variance[0], prepared.shifts)
    new = data.terms(*_placed(proposed.value, logs.value, guess))
    priors = [prior.variance.log_density(guess.log_variance + each.value) for each in (proposed, shift)]
    ratio = jnp.exp(total(new.log_density(squares) - terms.log_density(squares)) + priors[0] - priors[1])
    moved = (variates.of_variance[1] * shift.width < ratio * proposed.width)[0]
    shift, terms = choose(moved, (proposed, new), (shift, terms))

    beta = draw_marginal_beta(variates.normals, terms.weights, areas, prepared.products, prior.precision)
    return State(shift, logs, terms, beta), BlockInfo(areas.extent.area_mean(accepted, beta.dtype), moved)


def keep(state: State) -> tuple[Array, Array, Array]:
    return state.shift.value, state.logs.value, state.beta


def complete(key: Array, kept: tuple[Array, Array, Array], prepared: Prepared) -> dict[str, Array]:
    (shift, logs, beta), (areas, _, units) = kept, prepared.data.base
    area_variance, local = map(jnp.exp, _placed(shift, logs, prepared.guess))
    normals = Source(key, beta.dtype).among(areas.extent.areas).normal_rows(local.shape)
    theta = draw_theta(normals, beta, area_variance * local, areas)
    return units.restore(theta, beta, area_variance[:, 0]) | {LOCAL: local}


kernel = Kernel(init, variates, advance, complete, keep, prepare)
