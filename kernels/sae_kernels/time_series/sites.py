"""The normal likelihood that stands for a panel's own, and the proposal for its parameters under that.

The likelihood's slope and curvature are averaged over the approximate posterior, as in ``approximation``.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.newton import maximise
from sae_kernels.core.proposal import Proposal, learn
from sae_kernels.core.random import Source
from sae_kernels.time_series import effects, likelihood
from sae_kernels.time_series.approximation import derivatives, first_mean, first_point
from sae_kernels.time_series.marginal import Given, Normals, Panel, Sites
from sae_kernels.time_series.products import over_periods, times_symmetric

_PAIRS = 8  # of antithetic points that the averages are taken over
_REFITS = 3  # of the sites, after each step in the parameters
_MOST_REFITS = 12  # times, after which they are taken as they are
#: For each parameter, in a round of learning their proposal. Past so many periods there are no rounds.
_POINTS, _SHORT = 256, 24


def new_normals(source: Source, panel: Panel) -> Normals:
    form, (periods, areas), by_area = (
        panel.data.form,
        panel.data.offset.shape,
        source.among(panel.data.extent.areas),
    )
    ones = dict.fromkeys(form.parameters, 0.5)
    widths = [effect.root(ones, periods).shape[1] for effect in form.effects]
    *own, errors = jnp.split(by_area.normal((sum(widths) + periods, areas)), np.cumsum(widths))
    return Normals(tuple(own), errors)


def excess(eta: Array, sites: Sites, panel: Panel) -> Array:
    """Each area's log likelihood (m,) less the normal one."""
    data, survey = panel.data, panel.data.survey
    if panel.normal:
        return jnp.zeros(eta.shape[1])
    errors = jnp.where(survey.observed, (sites.response + data.offset - eta) / sites.spread, 0)
    value = likelihood.log_likelihood(data.form.to_theta(eta), survey)
    value += (
        over_periods(
            errors * times_symmetric(survey.precision if panel.precision is None else panel.precision, errors)
        )
        / 2
    )
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


class Fitted(NamedTuple):
    sites: Sites
    mean: Array  # (T, m): of η
    #: (m,): the standard deviation of each area's ``excess``.
    roughness: Array
    settled: Array
    refits: Array

    @classmethod
    def fixed(cls, sites: Sites, mean: Array) -> "Fitted":
        return cls(sites, mean, jnp.zeros(mean.shape[1]), jnp.array(True), jnp.array(0))


def _sites(mean: Array, deviations: Array, panel: Panel) -> Sites:
    """What the curvature has beyond Gauss and Newton's is taken up by the standard errors."""
    data, seen = panel.data, panel.data.survey.observed
    found, precision = derivatives(mean, deviations, data), data.survey.precision
    diagonal = jnp.diagonal(precision)[:, None] if precision.ndim == 2 else jnp.diagonal(precision).T
    squares = (found.steepness**2).mean(0)
    squares = jnp.maximum(squares + found.curvature.mean(0) / diagonal, squares / 2)
    spread = jnp.where(seen, squares**-0.5, 0)
    pull = spread * panel.correlated(panel.correlated(spread * found.slope.mean(0), transposed=True))
    return Sites(spread, jnp.where(seen, mean - data.offset + pull, 0))


def _refitted(point: Array, old: Fitted, panel: Panel) -> Fitted:
    data, form = panel.data, panel.data.form
    given = Given.at(effects.constrain(point, form), old.sites, panel)

    def draw(number: Array) -> Array:
        source = Source(jax.random.fold_in(jax.random.key(0), number), float)
        normals = jax.tree.map(lambda x: x * (number > 0), new_normals(source, panel))
        return given.draw(given.marginal.mean, normals, old.sites, panel)[0]

    centre, *others = lax.map(draw, jnp.arange(1 + _PAIRS))
    deviations = jnp.stack(others) - centre
    spread, deviations = jnp.sqrt((deviations**2).mean(0)), jnp.concatenate([deviations, -deviations])
    change = 0.8 * (centre - old.mean)
    mean = old.mean + (change if form.link == "identity" else jnp.clip(change, -0.5, 0.5))
    mean = jnp.where(likelihood.possible(form.to_theta(mean), data.survey), mean, old.mean)
    misfit = lax.map(lambda x: excess(centre + x, old.sites, panel), deviations)
    roughness = jnp.minimum(jnp.nan_to_num(misfit.std(0), nan=np.inf), 3)
    settled = (((mean - old.mean) / spread) ** 2).mean(0).max(
        where=data.survey.observed.any(0), initial=0
    ) < 0.01
    sites = _sites(mean, deviations, panel)
    if panel.precision is not None:  # the cells that it leaves out keep their sites
        sites = jax.tree.map(partial(jnp.where, jnp.diagonal(panel.precision).T > 0), sites, old.sites)
    return Fitted(sites, mean, roughness, settled, old.refits + 1)


def _refreshed(point: Array, old: Fitted, panel: Panel) -> tuple[Fitted, Array]:
    last = jnp.minimum(old.refits + _REFITS, _REFITS * _MOST_REFITS)
    new = lax.while_loop(
        lambda now: ~now.settled & (now.refits < last),
        lambda now: _refitted(point, now, panel),
        old._replace(settled=jnp.array(False)),
    )
    return new, new.refits <= old.refits + 1


def propose(first: Fitted, panel: Panel, refit: bool) -> tuple[Fitted, Proposal | None]:
    """With ``refit`` the sites follow the search for the mode. Without parameters there is no proposal."""
    form, start = panel.data.form, first_point(first.mean, panel.data)

    def log_density(point: Array, fitted: Fitted) -> Array:
        value = Given.at(effects.constrain(point, form), fitted.sites, panel).marginal.log_density
        value += effects.log_prior(point, form, panel.data.prior)
        return jnp.where(value < np.inf, value, -np.inf)

    def refresh(point: Array, old: Fitted) -> tuple[Fitted, Array]:
        return _refreshed(point, old, panel) if refit else (old, old.settled)

    if not form.parameters:
        return lax.fori_loop(0, _MOST_REFITS, lambda _, old: refresh(start, old)[0], first), None
    point, fitted, hessian, *_ = maximise(log_density, refresh, start, first, 0.05)
    points = _POINTS * len(start) if len(first.mean) <= _SHORT else 0
    return fitted, learn(partial(lax.map, lambda own: log_density(own, fitted)), point, hessian, points)


def approximate(panel: Panel) -> tuple[Fitted, Proposal | None]:
    mean = first_mean(panel.data)
    sites = panel.own_sites() if panel.normal else _sites(mean, 0 * mean[None], panel)
    return propose(Fitted.fixed(sites, mean), panel, not panel.normal)
