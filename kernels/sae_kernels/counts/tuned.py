"""The tuned sampler for Poisson and binomial counts, with or without an area effect.

It draws θ (m,), β (p,) and A from the posterior of cells (c,) with link(mean) = x'β + v and v (m,) ~ N(0, A)
(Ardilly, §5 and §6).

In the variables of ``transport``, a step proposes A and β together, carrying every effect along; proposes
each effect anew; and draws A given the effects. Most proposals are independent draws from the Gaussian
approximation. Some are local, and a few are mirror images about its centre, which makes up for the steps that
are rejected. The exact density judges them all.

The ``area`` of the cells or of the population may be None, to say that cell i is area i, or that they are in
``layers``.
"""

from functools import reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import grid
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import combine, total
from sae_kernels.core.metropolis import BlockInfo, decide
from sae_kernels.core.random import Source
from sae_kernels.counts import shares
from sae_kernels.counts.data import Form, Population, area_sums, to_cells
from sae_kernels.counts.transport import Frame, Transport, coefficient_scale, frame, log_likelihood, prepare

_LOGISTIC = 0.6  # the scale at which a logistic variate is a good proposal for a standard normal one
_MIRRORED_VARIANCES, _MIRRORED_EFFECTS = 0.35, 0.18  # shares of the proposals
_FEW_COEFFICIENTS = 8  # up to which all can be proposed afresh at once
_MANY_CELLS = 2**16  # of the population, past which θ is found for one draw at a time


class State(NamedTuple):
    frame: Frame
    xi: Array  # (m,)
    likelihood: Array  # (m,)


class ParameterMove(NamedTuple):
    slope: Array  # the factor on log A: 0 for an independent draw, 1 for a random walk, −1 for a mirror image
    log_variance: Array  # added to that
    kept: Array  # the factor on ω
    noise: Array  # (p,): added to it
    log_uniform: Array


class AreaMove(NamedTuple):
    #: (m,): 0 to 1, from a short step to a long one; −2 for a mirror image, and −1 for an independent draw.
    reach: Array
    logistic: Array  # (m,)
    uniform: Array  # (m,); for an independent draw, times the density of that


def init(key: Array, transport: Transport) -> State:
    """log A and β up to three standard deviations from their approximate means."""
    source, (mean, spread) = Source(key, transport.axes.dtype), transport.grid.moments()
    log_variance = mean + jnp.minimum(spread, 1) * (6 * source.uniform() - 3)
    omega = transport.sites.extent.of_coefficients(6 * source.uniform(transport.sites.beta.shape) - 3)
    start = frame(log_variance, omega, transport)
    xi = source.normal(transport.roughness.shape)
    return State(start, xi, log_likelihood(start, xi, transport))


def _parameter_moves(source: Source, transport: Transport, steps: int) -> ParameterMove:
    extent, dtype = transport.sites.extent, transport.axes.dtype
    p = extent.coefficient_count(len(transport.axes))
    kind, (centre, spread) = source.uniform((steps,)), transport.grid.moments()
    local = kind < jnp.clip(extent.area_mean(transport.roughness, dtype) - 0.1, 0.1, 0.4)
    mirrored = kind > 1 - _MIRRORED_VARIANCES
    length = jnp.exp(1.2 - 2.5 * source.uniform((steps,)) ** 2) / (1.0 * p + 1) ** 0.5
    step = length * spread * source.normal((steps,))
    log_variance = jnp.where(mirrored, 2 * centre, grid.propose(source, transport.grid, (steps,))[0])
    # This step in ω is reversible under the standard normal (Neal 1998). Overshooting a little makes up for
    # the steps that are rejected.
    kept = jnp.maximum(0.99 - jnp.where(p <= _FEW_COEFFICIENTS, 10.0, 1.3) * source.uniform((steps,)), -0.6)
    normals = extent.of_coefficients(source.among(extent.coefficients).normal((steps, len(transport.axes))))
    noise = jnp.where(local, length, jnp.sqrt(1 - kept**2))[:, None] * normals
    return ParameterMove(
        local.astype(dtype) - mirrored,
        jnp.where(local, step, log_variance),
        jnp.where(local, 1, kept),
        noise,
        source.log_uniform((steps,)),
    )


def variates(key: Array, transport: Transport, steps: int) -> tuple:
    source, shape = Source(key, transport.axes.dtype), (steps, len(transport.roughness))
    parameters = _parameter_moves(source, transport, steps)
    if not transport.form.area_effect:
        return (parameters,)
    by_area = source.among(transport.sites.extent.areas)
    place = by_area.uniform(shape)
    kind, local = by_area.uniform(shape), jnp.clip(transport.roughness / 2, 0.03, 0.4)
    reach = jnp.where(kind < local, 1 - kind / local, (kind < 1 - _MIRRORED_EFFECTS).astype(kind.dtype) - 2)
    uniform = by_area.uniform(shape) * jnp.where(reach == -1, place * (1 - place), 1)
    areas = AreaMove(reach, log(place / (1 - place)), uniform)
    count = (transport.sites.precision > 0).sum(dtype=place.dtype)
    gamma = source.gamma(transport.prior.variance.shape + count / 2, (steps,))
    return parameters, areas, (gamma, source.log_uniform((steps,)))


def _effects_ratio(new: Frame, old: Frame, xi: Array) -> Array:
    """(m,): the log ratio of the effects' prior, with their Jacobian."""
    return log(new.spread / old.spread) - (new.effects(xi) ** 2 - old.effects(xi) ** 2) / 2


def _move_parameters(move: ParameterMove, state: State, transport: Transport) -> tuple[State, Array]:
    old, mixed = state.frame, transport.form.area_effect
    log_variance = move.log_variance + move.slope * old.log_variance if mixed else old.log_variance
    new = frame(log_variance, move.kept * old.omega + move.noise, transport)
    likelihood = computed_once(log_likelihood(new, state.xi, transport))
    terms, proposal = likelihood - state.likelihood, (new.omega**2 - old.omega**2).sum() / 2
    if mixed:
        terms += _effects_ratio(new, old, state.xi)
        densities = grid.log_proposal(transport.grid, jnp.stack([old.log_variance, log_variance]))
        proposal += jnp.where(move.slope == 0, densities[0] - densities[1], 0)
    log_ratio = total(terms) + new.log_prior - old.log_prior + jnp.where(move.slope > 0, 0, proposal)
    return decide(move.log_uniform, computed_once(log_ratio), State(new, state.xi, likelihood), state)


def _logistic_density(point: Array) -> Array:
    odds = jnp.exp(-jnp.abs(point))
    return odds / (1 + odds) ** 2


def _move_areas(move: AreaMove, state: State, transport: Transport) -> tuple[State, Array]:
    """The longest local steps are as wide as the prior, which an area of zeros follows on one side."""
    now, fresh = state.frame, move.reach == -1
    step = move.logistic * (1 + move.reach**2 * (1 / now.spread - 1))
    xi = jnp.where(fresh, _LOGISTIC * move.logistic, jnp.where(move.reach < 0, -state.xi, state.xi + step))
    likelihood = computed_once(log_likelihood(now, xi, transport))
    ratio = jnp.exp(likelihood - state.likelihood - (now.effects(xi) ** 2 - now.effects(state.xi) ** 2) / 2)
    accepted = move.uniform < ratio * jnp.where(fresh, _logistic_density(state.xi / _LOGISTIC), 1)
    xi, likelihood = jnp.where(accepted, xi, state.xi), jnp.where(accepted, likelihood, state.likelihood)
    return State(now, xi, likelihood), accepted


def _draw_variance(variates: tuple[Array, Array], state: State, transport: Transport) -> State:
    """A given β and the sampled areas' effects, which leaves the likelihood as it is."""
    old, sampled = state.frame, transport.sites.precision > 0
    variance, effects = jnp.exp(old.log_variance), old.effects(state.xi)
    squares = variance * total(jnp.where(sampled, effects**2, 0))
    drawn = log(transport.prior.variance.update(variance, squares, *variates))
    log_variance = jnp.where(jnp.isfinite(drawn), drawn, old.log_variance)
    mean, log_spread = coefficient_scale(log_variance, transport)
    new = frame(log_variance, (old.coordinates - mean) * jnp.exp(-log_spread), transport)
    # Two forms of one number: the first keeps its digits where the data are weak, the second where strong.
    by_effect = effects * jnp.exp((old.log_variance - log_variance) / 2) - new.effect
    by_level = (old.levels(state.xi) - new.level) * jnp.exp(-log_variance / 2)
    xi = jnp.where(new.spread > 0.5, by_effect, by_level) / new.spread
    return State(new, jnp.where(sampled, xi, state.xi), state.likelihood)


def advance(variates: tuple, state: State, transport: Transport) -> tuple[State, BlockInfo]:
    state, moved = _move_parameters(variates[0], state, transport)
    if not transport.form.area_effect:
        return state, BlockInfo(moved, moved)
    state, accepted = _move_areas(variates[1], state, transport)
    extent = transport.sites.extent  # ``total`` vectorises, and the sum in ``area_mean`` does not
    acceptance = total(extent.of_areas(accepted.astype(state.xi.dtype))) / extent.area_count(len(accepted))
    return _draw_variance(variates[2], state, transport), BlockInfo(acceptance, moved)


def keep(state: State) -> tuple[Array, Array, Array]:
    return state.frame.log_variance, state.frame.coordinates, state.frame.effects(state.xi)


def _sums(form: Form, cells: Population, real: Array | None, beta: Array, effects: Array) -> Array:
    """Σ weight·mean, (draws, m). With the draws along the last axis, the sums over cells vectorise."""
    weight, design, area = cells
    if weight.ndim == 2:
        fixed = combine(design.reshape(weight.size, -1), beta).reshape(len(beta), *weight.shape)
        return reduce(add, (share * form.mean(fixed[:, k] + effects) for k, share in enumerate(weight)))
    if area is None:
        return weight * form.mean(combine(design, beta) + effects)

    def predict(beta: Array, effects: Array) -> Array:
        by_area = effects.T

        def terms(area: Array, weight: Array, design: Array) -> Array:
            return weight[:, None] * form.mean(combine(beta, design) + to_cells(by_area, area))

        return area_sums(terms, area, (weight, design), real, by_area).T

    if len(weight) <= _MANY_CELLS:
        return predict(beta, effects)
    return lax.map(lambda pair: predict(*pair)[0], (beta[:, None], effects[:, None]))


def _theta(key: Array, beta: Array, effects: Array, transport: Transport) -> Array:
    form, people, (sampled, counted) = transport.form, transport.people, transport.real_cells
    mean, asked = _sums(form, transport.population, counted, beta, effects), None
    if people is None:
        return mean
    if transport.respondents is not None:
        asked = _sums(form, transport.respondents, sampled, beta, effects)

    def draw(own: tuple) -> Array:
        source = Source(own[0], mean.dtype).among(transport.sites.extent.areas)
        return shares.draw(source, people, own[1], own[2], transport.evenness)

    # Rejection goes on until the last count is accepted, which takes fewer rounds for one draw at a time.
    return lax.map(draw, (jax.random.split(key, len(mean)), mean, asked))


def complete(key: Array, kept: tuple[Array, Array, Array], transport: Transport) -> dict[str, Array]:
    log_variance, coordinates, effects = kept
    beta = transport.sites.beta + combine(transport.axes, coordinates)
    draws = {
        "theta": _theta(key, beta, jnp.exp(log_variance / 2)[:, None] * effects, transport),
        "beta": combine(transport.to_coefficients, beta),
    }
    return draws | ({"area_variance": jnp.exp(log_variance)} if transport.form.area_effect else {})


kernel = Kernel(init, variates, advance, complete, keep, prepare, revision=2, piecemeal=True)
