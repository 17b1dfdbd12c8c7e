"""The sampler for rates that come close to a bound, under a constant design effect and no logit link.

There σ² = τθ(1 − θ) vanishes, so the likelihood is far from normal, and a direct estimate on the bound holds
θ against it. Any move that carries all the effects along then pushes some over. So a sweep has two halves:

1. Each θ moves on its own, in the square root of its distance from the bound, where the likelihood is about
   normal. Then each area's level moves.
2. The moves of ``collapsed``, with the cells nearest to a bound pinned: each gets a surrogate response, drawn
   close to its η (Murray and Adams 2010), and the standard normals are drawn given all η.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.arrays import namespace
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import dot, solve_upper
from sae_kernels.core.metropolis import BlockInfo
from sae_kernels.core.random import Source
from sae_kernels.core.regression import inverse_root, lower_root
from sae_kernels.time_series import collapsed, likelihood
from sae_kernels.time_series.approximation import first_mean
from sae_kernels.time_series.data import Data, Form
from sae_kernels.time_series.marginal import Normals, Panel, Sites
from sae_kernels.time_series.products import over_periods, times_symmetric
from sae_kernels.time_series.sites import Fitted, new_normals, propose
from sae_kernels.time_series.whitening import covariance_of

#: Effective respondents between a direct estimate and its bound, below which it is pinned.
_PINNED = 0.25
_TIGHT = 0.1  # a surrogate's standard deviation, over the cell's own
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 32


def _design_effects(data: Data) -> Any:
    """τ (m,)."""
    return data.survey.linear


def respondents_from_bound(data: Data) -> Any:
    """(T, m): each direct estimate's distance from the nearer bound that η can reach, over τ."""
    direct, observed, *_ = data.survey
    distance = 1 - direct if data.form.link == "log" else 0.5 - abs(direct - 0.5)
    return namespace(data).where(observed, distance / _design_effects(data), np.inf)


class Prepared(NamedTuple):
    #: With the sampling errors of the pinned cells apart from the others.
    base: collapsed.Prepared
    pinned: Array  # (T, m) bool
    upper: Array  # (T, m) bool: whether the nearer bound is 1
    mean: Array  # (T, m): a rough η, well within the bounds
    sweeps: Array  # in a step: the more, the nearer the cells are to their bounds


class State(NamedTuple):
    zeta: Array
    beta: Array  # (p,)
    eta: Array  # (T, m)


def prepare(panel: Panel) -> Prepared:
    panel = panel.widest()
    data, (direct, seen, *_), tau = panel.data, panel.data.survey, _design_effects(panel.data)
    logged, pinned = data.form.link == "log", respondents_from_bound(data) < _PINNED
    least = jnp.minimum(tau, 0.25)
    theta = jnp.clip(data.form.to_theta(first_mean(data)), 0 if logged else least, 1 - least)
    mean, slope = (jnp.log(theta), theta) if logged else (theta, 1)
    spread = seen * jnp.sqrt(tau * theta * (1 - theta) + least**2) / slope
    sites = Sites(spread, seen * (mean - data.offset + (direct + least * (1 - 2 * direct) - theta) / slope))
    free = (seen & ~pinned).T
    both = free[:, :, None] & free[:, None]
    correlation = jnp.where(both, dot(panel.root, panel.root.mT), jnp.eye(len(seen)))
    inverse = inverse_root(correlation)
    apart = panel._replace(
        root=lower_root(correlation), precision=jnp.moveaxis(dot(inverse.mT, inverse) * both, 0, 2)
    )
    with jax.default_matmul_precision("highest"):
        (sites, *_), proposal = propose(Fitted.fixed(sites, mean), apart, refit=True)
    sites = sites._replace(spread=jnp.where(pinned, _TIGHT, 1) * sites.spread)
    nearness = (1 / (1 + respondents_from_bound(data))).sum(0)
    sweeps = jnp.ceil((25 * nearness.sum() + 300 * pinned.sum()) / seen.sum()).astype(jnp.int32)
    base = collapsed.Prepared(apart, sites, jnp.sqrt(nearness), proposal)
    return Prepared(base, pinned, logged | (theta > 0.5), mean, sweeps.clip(_FEWEST_SWEEPS, _MOST_SWEEPS))


def init(key: Array, prepared: Prepared) -> State:
    """Each area's distance from its bound is off by up to a factor of about 2."""
    source, data = Source(key, float), prepared.base.panel.data
    start, edge = collapsed.init(key, prepared.base), _edges(prepared)
    distance = abs(prepared.mean - edge)
    shift = (source.among(data.extent.areas).uniform(edge.shape[1:]) - 0.5) * jnp.minimum(
        distance.min(0), 0.1
    )
    return State(start.zeta, 0 * start.omega, prepared.mean + shift)


def _edges(prepared: Prepared) -> Array:
    """η on the nearer bound."""
    return 1.0 * prepared.upper * (prepared.base.panel.data.form.link == "identity")


def _prior_precision(form: Form, parameters: Any, periods: int) -> Array:
    """Of an area's effects (T, T). It is 0 along the columns with a flat prior."""
    root, flat = (
        inverse_root(covariance_of(form.effects, parameters, periods) + jnp.zeros(())),
        form.flat(periods),
    )
    precision = dot(root.T, root)
    if not flat.size:
        return precision
    half = dot(inverse_root(dot(flat.T, dot(precision, flat))), dot(flat.T, precision))
    return precision - dot(half.T, half)


def _stride(source: Source, shape: tuple[int, ...]) -> Array:
    """About ±2 standard deviations, which is best in one dimension; and now and then much less."""
    uniforms = source.uniform(shape)
    return (
        jnp.where(uniforms < 0.5, -1, 1)
        * (2 + 0.6 * source.normal(shape))
        * jnp.where(abs(uniforms - 0.5) < 0.1, 0.2, 1)
    )


def _move_cells(source: Source, eta: Array, centre: Array, precision: Array, prepared: Prepared) -> Array:
    """Period after period, for all areas at once. The prior of η is normal about the ``centre``."""
    data, edge = prepared.base.panel.data, _edges(prepared)
    survey, inward = data.survey, jnp.where(prepared.upper, -1, 1)
    inverse = jnp.atleast_3d(survey.precision)
    distance, own = inward * (prepared.mean - edge), precision.diagonal()[:, None]
    step = _stride(source, eta.shape) / jnp.sqrt(
        4 * distance * own + 3 / jnp.maximum(_design_effects(data), 1e-300)
    )
    # Every cell is visited once, so all the proposals and their own terms are known beforehand.
    old_root = jnp.sqrt(abs(eta - edge))
    new_root = abs(old_root + step)
    proposed = jnp.where(
        survey.observed, edge + inward * new_root**2, eta + _stride(source, eta.shape) / jnp.sqrt(own)
    )
    (old, old_logs), (new, new_logs) = (
        likelihood.errors(data.form.to_theta(x), survey) for x in (eta, proposed)
    )
    gain = jnp.where(survey.observed, jnp.log(new_root / old_root) + (old_logs - new_logs) / 2, 0)
    moves, changes = proposed - eta, new - old
    gain -= (own * moves**2 + jnp.diagonal(inverse).T * changes**2) / 2 + source.log_uniform(eta.shape)

    def visit(pulls: tuple[Array, Array], t: Array) -> tuple[tuple[Array, Array], Array]:
        accepted = gain[t] > moves[t] * pulls[0][t] + changes[t] * pulls[1][t]
        move, change = (jnp.where(accepted, x[t], 0) for x in (moves, changes))
        return (pulls[0] + precision[t, :, None] * move, pulls[1] + inverse[t] * change), accepted

    pulls = dot(precision, eta - centre), times_symmetric(survey.precision, old)
    return jnp.where(lax.scan(visit, pulls, jnp.arange(len(eta)))[1], proposed, eta)


def _move_levels(source: Source, eta: Array, centre: Array, precision: Array, prepared: Prepared) -> Array:
    data, spread = (
        prepared.base.panel.data,
        prepared.base.sites.spread / jnp.where(prepared.pinned, _TIGHT, 1),
    )
    information = precision.sum() + over_periods(jnp.where(data.survey.observed, spread**-2, 0))
    shift = jnp.where(information > 0, _stride(source, information.shape) / jnp.sqrt(information), 0)
    old, new = (likelihood.log_likelihood(data.form.to_theta(x), data.survey) for x in (eta, eta + shift))
    gain = new - old - shift * (dot(precision.sum(0), eta - centre) + shift * precision.sum() / 2)
    return jnp.where(source.log_uniform(shift.shape) < gain, eta + shift, eta)


def _unfolded(source: Source, state: State, precision: Array, base: collapsed.Prepared) -> collapsed.Unfolded:
    """With normals drawn given η and β: fresh ones, moved by the least that makes them give those."""
    panel, spread, (given, density) = base.panel, base.sites.spread, collapsed.weigh(state.zeta, base)
    fresh, form = new_normals(source, panel), panel.data.form
    gap = state.eta - given.draw(state.beta, fresh, base.sites, panel)[0]
    pull, errors = dot(precision, gap), jnp.where(spread > 0, gap / spread, 0)
    errors = jnp.where(jnp.diagonal(panel.precision).T > 0, times_symmetric(panel.precision, errors), errors)
    pairs = zip(form.effects, fresh.effects, strict=True)
    normals = Normals(
        tuple(own + dot(effect.root(given.parameters, len(gap)).T, pull) for effect, own in pairs),
        fresh.errors - panel.correlated(errors, transposed=True),
    )
    whole = collapsed.State(
        state.zeta, solve_upper(given.marginal.root, state.beta - given.marginal.mean), normals
    )
    return collapsed.Unfolded(whole, given, density, collapsed.place(whole, given, base))


def _sweep(source: Source, state: State, prepared: Prepared) -> tuple[collapsed.Unfolded, BlockInfo]:
    base, data, eta = prepared.base, prepared.base.panel.data, state.eta
    precision = _prior_precision(data.form, collapsed.parameters_at(state.zeta, base), len(eta))
    by_area, centre = source.among(data.extent.areas), data.offset + jnp.tensordot(state.beta, data.design, 1)
    for move in (_move_cells, _move_levels, _move_cells):
        eta = move(by_area, eta, centre, precision, prepared)
    surrogate = eta - data.offset + base.sites.spread * by_area.normal(eta.shape)
    base = base._replace(
        sites=base.sites._replace(response=jnp.where(prepared.pinned, surrogate, base.sites.response))
    )
    return collapsed.sweep(source, _unfolded(source, state._replace(eta=eta), precision, base), base)


class Last(NamedTuple):
    state: State
    kept: collapsed.Kept


def unfold(state: State, prepared: Prepared) -> Last:
    form = prepared.base.panel.data.form
    seasonal = 0 * state.eta if form.seasonal else None
    return Last(state, (state.eta, seasonal, state.beta, collapsed.parameters_at(state.zeta, prepared.base)))


def advance(key: Array, last: Last, prepared: Prepared) -> tuple[Last, BlockInfo]:
    """The acceptances are those of the last sweep's second half."""

    def sweep(number: Array, carry: tuple[Last, BlockInfo]) -> tuple[Last, BlockInfo]:
        source = Source(jax.random.fold_in(jax.random.wrap_key_data(key), number), float)
        now, info = _sweep(source, carry[0].state, prepared)
        kept = collapsed.keep(now)
        return Last(State(now.state.zeta, kept[2], kept[0]), kept), info

    return lax.fori_loop(0, prepared.sweeps, sweep, (last, BlockInfo(jnp.zeros(()), jnp.array(False))))


def keep(last: Last) -> collapsed.Kept:
    return last.kept


def fold(last: Last) -> State:
    return last.state


def complete(key: Array, kept: collapsed.Kept, prepared: Prepared) -> dict[str, Array]:
    return collapsed.complete(key, kept, prepared.base)


kernel = Kernel(init, collapsed.variates, advance, complete, keep, prepare, unfold=unfold, fold=fold)
