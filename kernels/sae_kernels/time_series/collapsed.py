"""The sampler for panels whose parameters trade off against each other, and for slopes and seasons.

It draws θ (T, m), β (p,), the effects' parameters and any seasonal component from the exact posterior. Given
the parameters, β and the effects are written as a function of standard normals z that gives them their
posterior under a normal likelihood (``marginal``). The posterior is then

    marginal(parameters) · N(z; 0, I) · exp(excess),

where the excess is the true log likelihood less the normal one. A sweep proposes new parameters with each
area's z held, which carries its effects along, and then a new z in every area. Where the excess is rough,
proposals are more often local.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import dot
from sae_kernels.core.metropolis import BlockInfo, decide, turned
from sae_kernels.core.proposal import Proposal
from sae_kernels.core.random import Source
from sae_kernels.effects.effect import Parameters
from sae_kernels.effects.seasonal import SEASONAL_EFFECT, waves
from sae_kernels.time_series import effects
from sae_kernels.time_series.marginal import Given, Normals, Panel, Sites
from sae_kernels.time_series.sites import approximate, excess, new_normals

#: η, the areas' own part of its seasonal component, β and the parameters.
Kept = tuple[Array, Array | None, Array, Parameters]


class Prepared(NamedTuple):
    panel: Panel
    sites: Sites
    roughness: Array  # (m,)
    proposal: Proposal | None


class State(NamedTuple):
    zeta: Array  # (d,): the parameters, in the proposal's coordinates
    omega: Array  # (p,): the normals of β
    normals: Normals


class Placed(NamedTuple):
    eta: Array  # (T, m)
    seasonal: Array | None  # (T, m): the areas' own part
    excess: Array  # (m,)


class Unfolded(NamedTuple):
    state: State
    given: Given
    log_density: Array  # of ζ, under the normal likelihood
    placed: Placed


def prepare(panel: Panel) -> Prepared:
    panel = panel.widest()
    with jax.default_matmul_precision("highest"):
        fitted, proposal = approximate(panel)
    return Prepared(panel, fitted.sites, fitted.roughness, proposal)


def place(state: State, given: Given, prepared: Prepared) -> Placed:
    eta, seasonal = given.draw(
        given.marginal.draw(state.omega), state.normals, prepared.sites, prepared.panel
    )
    return Placed(eta, seasonal, excess(eta, prepared.sites, prepared.panel))


def parameters_at(zeta: Array, prepared: Prepared) -> Parameters:
    point = zeta if prepared.proposal is None else prepared.proposal.coordinates.place(zeta)[0]
    return effects.constrain(point, prepared.panel.data.form)


def weigh(zeta: Array, prepared: Prepared) -> tuple[Given, Array]:
    data, proposal = prepared.panel.data, prepared.proposal
    point, jacobian = (zeta, 0) if proposal is None else proposal.coordinates.place(zeta)
    given = Given.at(effects.constrain(point, data.form), prepared.sites, prepared.panel)
    density = given.marginal.log_density + effects.log_prior(point, data.form, data.prior) + jacobian
    return given, jnp.where(density < np.inf, density, -np.inf)


def unfold(state: State, prepared: Prepared) -> Unfolded:
    given, density = weigh(state.zeta, prepared)
    return Unfolded(state, given, density, place(state, given, prepared))


def fold(unfolded: Unfolded) -> State:
    return unfolded.state


def _new_omega(source: Source, panel: Panel) -> Array:
    extent = panel.data.extent
    return extent.of_coefficients(source.among(extent.coefficients).normal((len(panel.data.design),)))


def init(key: Array, prepared: Prepared) -> State:
    """Parameters up to two and a half standard deviations from their approximate mean."""
    source, panel = Source(key, float), prepared.panel
    zeta = 5 * source.uniform((len(panel.data.form.parameters),)) - 2.5
    return State(zeta, _new_omega(source, panel), new_normals(source, panel))


def variates(key: Array, prepared: Prepared, steps: int) -> Array:
    """A key for each step. Its variates are so many that drawing them ahead would gain nothing."""
    return jax.random.key_data(jax.random.split(key, steps))


def _roughness(prepared: Prepared) -> Array:
    return jnp.sqrt(prepared.panel.data.extent.area_mean(prepared.roughness**2, float))


def _move_parameters(source: Source, old: Unfolded, prepared: Prepared) -> tuple[Unfolded, Array]:
    """Under a normal likelihood it leaves the effects behind, for the next move draws them afresh."""
    (zeta, omega, normals), proposal = old.state, prepared.proposal
    local, gain = source.uniform() < jnp.clip(_roughness(prepared) / 2, 0.1, 0.5), jnp.zeros(())
    if proposal is not None:
        stride = jnp.exp(1 - 2 * source.uniform() ** 2) / len(zeta) ** 0.5 * source.normal(zeta.shape)
        zeta = jnp.where(local, zeta + stride, proposal.draw(source, 1)[0])
        gain = jnp.where(local, 0, proposal.log_density(old.state.zeta) - proposal.log_density(zeta))
        form = prepared.panel.data.form
        if form.trend == "ar1" and form.area_effect == "random":
            # An autocorrelation near 1 lets the area variance vanish, along a tail that no proposal covers.
            along, growth = source.uniform() < 0.25, 0.7 * source.normal()
            which = form.parameters.index("area_variance")
            zeta = jnp.where(
                along, proposal.coordinates.stretched(old.state.zeta, which, jnp.exp(growth)), zeta
            )
            gain = jnp.where(along, growth, gain)
    turn = jnp.where(local, source.uniform(), 1)
    state = State(zeta, turned(omega, turn, _new_omega(source, prepared.panel)), normals)
    new = (
        Unfolded(state, *weigh(zeta, prepared), old.placed)
        if prepared.panel.normal
        else unfold(state, prepared)
    )
    gain += new.log_density - old.log_density + (new.placed.excess - old.placed.excess).sum()
    return decide(source.log_uniform(), gain, new, old)


def _move_areas(source: Source, old: Unfolded, prepared: Prepared) -> tuple[Unfolded, Array]:
    by_area, shape = source.among(prepared.panel.data.extent.areas), prepared.roughness.shape
    fresh = new_normals(source, prepared.panel)
    if prepared.panel.normal:
        state = State(old.state.zeta, _new_omega(source, prepared.panel), fresh)
        return old._replace(state=state, placed=place(state, old.given, prepared)), jnp.ones(shape, bool)
    # Now and then a short turn lets an area leave a tail in which its likelihood is much flatter than usual.
    boldness = by_area.uniform(shape)
    turn = jnp.minimum(1, jnp.minimum(0.1 + 8 * boldness, (0.05 + 1.8 * boldness) / prepared.roughness))
    normals = jax.tree.map(lambda now, new: turned(now, turn, new), old.state.normals, fresh)
    placed = place(old.state._replace(normals=normals), old.given, prepared)
    accepted = by_area.log_uniform(shape) < placed.excess - old.placed.excess
    normals, placed = jax.tree.map(
        lambda new, now: jnp.where(accepted, new, now), (normals, placed), (old.state.normals, old.placed)
    )
    return old._replace(state=old.state._replace(normals=normals), placed=placed), accepted


def sweep(source: Source, old: Unfolded, prepared: Prepared) -> tuple[Unfolded, BlockInfo]:
    now, moved = _move_parameters(source, old, prepared)
    now, accepted = _move_areas(source, now, prepared)
    return now, BlockInfo(prepared.panel.data.extent.area_mean(accepted, float), moved)


def advance(key: Array, old: Unfolded, prepared: Prepared) -> tuple[Unfolded, BlockInfo]:
    return sweep(Source(jax.random.wrap_key_data(key), float), old, prepared)


def keep(now: Unfolded) -> Kept:
    return *now.placed[:2], now.given.marginal.draw(now.state.omega), now.given.parameters


def complete(key: Array, kept: Kept, prepared: Prepared) -> dict[str, Array]:
    (eta, seasonal, beta, parameters), data = kept, prepared.panel.data
    draws, form = data.restore(eta, beta, parameters), data.form
    if seasonal is None or form.seasonal is None:
        return draws
    seasonal *= data.units.scale if form.link == "identity" else 1
    if form.area_effect == "random":
        first = data.extent.coefficient_count(len(data.design)) - (form.seasonal - 1)
        common = lax.dynamic_slice_in_dim(draws["beta"], first, form.seasonal - 1, 1)
        seasonal += dot(common, waves(form.seasonal, eta.shape[1]).T)[..., None]
    return draws | {SEASONAL_EFFECT: data.on_rows(seasonal)}


kernel = Kernel(init, variates, advance, complete, keep, prepare, unfold=unfold, fold=fold)
