"""A Gibbs cycle for any form: β, each area's effects r = a + u + w, their three parts, and the parameters.

It draws θ (T, m), β (p,) and the effects' parameters from the posterior of link(θ) = x'β + a + u + w and y ~
N(θ, Σ) (You 2008, §2 and §4; Bonnéry, Cheng and Lahiri, §2).

Under the identity link with known variances β and r are drawn from their normal conditional. Otherwise that
conditional, with the likelihood linearised once and for all, gives Metropolis-Hastings proposals.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core import lapack
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import cholesky, solve_lower, solve_upper
from sae_kernels.core.metropolis import Info, decide, turned
from sae_kernels.core.random import Shape, Source
from sae_kernels.effects.autoregression import Autoregression
from sae_kernels.time_series import cycle
from sae_kernels.time_series.cycle import Line, State
from sae_kernels.time_series.data import Data, Form
from sae_kernels.time_series.effects import rank
from sae_kernels.time_series.likelihood import log_likelihood
from sae_kernels.time_series.products import over_periods, times_symmetric, weighted_sum

_einsum = partial(jnp.einsum, precision="highest")


class Prepared(NamedTuple):
    """Cross products, weighted by the linearised likelihood, of the D effects, X and the response z."""

    data: Data
    line: Line
    precision: Array  # (m, D, D): effects with effects
    cross: Array  # (m, D, p + 1): effects with X and z
    gram: Array  # (p, p + 1): X with X and z


class Move(NamedTuple):
    turn: Array  # from 0, which stays put, to 1, which draws afresh
    normals: Array
    log_uniform: Array


class Variates(NamedTuple):
    beta: Move
    effects: Move
    parts: dict[str, Array]  # normals, by the name of their variance
    variances: dict[str, tuple[Array, Array]]
    autocorrelation: tuple[Array, Array]  # a step and a log uniform


def prepare(data: Data) -> Prepared:
    line, periods = cycle.linearise(data), len(data.offset)
    inverse = jnp.atleast_3d(data.survey.precision)
    precision = jnp.moveaxis(line.slope[:, None] * inverse * line.slope, 2, 0)
    columns = jnp.concatenate([data.design, (line.response - data.offset)[None]])
    cross = _einsum("mst,ptm->msp", precision, columns)
    gram = _einsum("ptm,mtq->pq", data.design, cross)
    if rank(data.form, periods) == 1:
        precision, cross = precision.sum((1, 2), keepdims=True), cross.sum(1, keepdims=True)
    # A fixed effect without data is held in place, and left out of the variances.
    precision += ~data.sampled[:, None, None] * jnp.eye(precision.shape[1], dtype=precision.dtype)
    return Prepared(data, line, precision, cross, gram)


def init(key: Array, prepared: Prepared) -> State:
    source = Source(key, prepared.gram.dtype)
    return cycle.start(source, prepared.line, prepared.data, prepared.precision.shape[1])


def _move(source: Source, shape: Shape, normals: Shape, data: Data) -> Move:
    """Where the conditional is normal, a draw from it. Elsewhere bold and timid proposals at random."""
    uniform = source.uniform(shape)
    if data.form.link == "identity" and data.survey.variance is not None:
        return Move(jnp.ones_like(uniform), source.normal(normals), jnp.full_like(uniform, -jnp.inf))
    return Move(jnp.minimum(1, 2.5 * uniform**2), source.normal(normals), source.log_uniform(shape))


def variates(key: Array, prepared: Prepared, steps: int) -> Variates:
    data, (areas, size, _) = prepared.data, prepared.cross.shape
    source = Source(key, prepared.gram.dtype)
    rows = {n: 1 if n == "area_variance" else size for n in data.form.parameters if n != "autocorrelation"}
    stride = 3 * source.uniform((steps,)) * source.normal((steps,)) / (areas * size) ** 0.5
    return Variates(
        _move(source, (steps,), (steps, len(data.design)), data),
        _move(source, (steps, areas), (steps, areas, size), data),
        {name: source.normal((steps, count, areas)) for name, count in rows.items()},
        cycle.variance_variates(source, rows, data, steps),
        (stride, source.log_uniform((steps,))),
    )


def _prior_precision(loadings: dict[str, Array], form: Form, identity: Array) -> Array:
    """Of r. Under a fixed area effect it is zero along the level."""
    if not loadings:
        return 0 * identity
    joined = jnp.hstack(list(loadings.values()))
    root = lapack.solve_triangular(lapack.cholesky(_einsum("sk,tk->st", joined, joined)), identity)
    precision = _einsum("ks,kt->st", root, root)
    if form.area_effect == "random":
        return precision
    level = precision.sum(0)
    return precision - jnp.outer(level, level) / level.sum()


def _excess(eta: Array, prepared: Prepared) -> Array:
    """Each area's log likelihood less the linearised one: all that is left of the Hastings ratio."""
    data, line = prepared.data, prepared.line
    errors = line.slope * (line.response - eta)
    squares = over_periods(errors * times_symmetric(data.survey.precision, errors))
    return log_likelihood(data.form.to_theta(eta), data.survey) + squares / 2


def _move_means(
    variates: Variates, state: State, prior_precision: Array, prepared: Prepared
) -> tuple[State, Array]:
    """β, which takes the effects' conditional means along with it, and then each area's effects."""
    data, p = prepared.data, len(state.beta)
    factor = lapack.cholesky(prepared.precision + prior_precision)
    whitened = lapack.solve_triangular(factor, prepared.cross)
    columns = jnp.concatenate([whitened, variates.effects.normals[..., None]], -1)
    solved = lapack.solve_triangular(factor, columns, transposed=True).T
    slopes, mean, deviation = solved[:p], solved[p], solved[p + 1]

    def predictor(beta: Array, effects: Array) -> Array:
        return data.offset + weighted_sum(data.design, beta) + effects

    beta, effects, excess = state.beta, state.effects, _excess(state.eta, prepared)
    if p:
        move, gram = variates.beta, prepared.gram - _einsum("mdp,mdq->pq", whitened[..., :p], whitened)
        root = cholesky(gram[:, :p] + data.prior.precision * jnp.eye(p, dtype=gram.dtype))
        centre = solve_upper(root, solve_lower(root, gram[:, p]))
        new_beta = turned(beta, move.turn, solve_upper(root, move.normals), centre)
        carried = effects - weighted_sum(slopes, new_beta - beta)
        new_excess = _excess(predictor(new_beta, carried), prepared)
        moved = move.log_uniform < (new_excess - excess).sum()
        pairs = (new_beta, beta), (carried, effects), (new_excess, excess)
        beta, effects, excess = (jnp.where(moved, new, old) for new, old in pairs)
    proposed = turned(effects, variates.effects.turn, deviation, mean - weighted_sum(slopes, beta))
    accepted = variates.effects.log_uniform < _excess(predictor(beta, proposed), prepared) - excess
    effects = jnp.where(accepted, proposed, effects)
    return State(predictor(beta, effects), beta, effects, state.parameters), accepted


def _split(normals: dict[str, Array], effects: Array, loadings: dict[str, Array], precision: Array) -> dict:
    """The standard normals behind each part, given their sum: a prior draw, corrected by regression."""
    gap = effects - sum(_einsum("tk,km->tm", loadings[name], normals[name]) for name in loadings)
    pull = _einsum("st,tm->sm", precision, gap)
    return {name: normals[name] + _einsum("tk,tm->km", loadings[name], pull) for name in loadings}


def advance(variates: Variates, state: State, prepared: Prepared) -> tuple[State, Info]:
    data, size, dtype = prepared.data, len(state.effects), state.eta.dtype
    loadings = {
        effect.variance: effect.root(state.parameters, size) for effect in reversed(data.form.effects)
    }
    precision = _prior_precision(loadings, data.form, jnp.eye(size, dtype=dtype))
    state, accepted = _move_means(variates, state, precision, prepared)
    parts = _split(variates.parts, state.effects, loadings, precision)
    parameters = dict(state.parameters)
    for name, normals in parts.items():
        squares = parameters[name] * (normals**2).sum(where=data.sampled)
        parameters[name] = data.prior.variance.update(parameters[name], squares, *variates.variances[name])
    if isinstance(drift := data.form.drift, Autoregression):
        trend = _einsum("tk,km->tm", loadings["trend_variance"], parts["trend_variance"])
        step, log_uniform = variates.autocorrelation
        moved = parameters | {"autocorrelation": parameters["autocorrelation"] + step}
        gain = drift.log_density(moved, trend.T) - drift.log_density(parameters, trend.T)
        parameters, _ = decide(log_uniform, gain.sum(where=data.sampled), moved, parameters)
    return state._replace(parameters=parameters), Info(accepted.mean(dtype=dtype))


kernel = Kernel(init, variates, advance, cycle.complete, cycle.keep, prepare)
