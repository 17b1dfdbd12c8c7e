"""The tuned sampler, for a random walk, an irregular term and an area effect, or some of them.

It draws θ (T, m), β (p,) and the effects' parameters from the posterior of link(θ) = x'β + a + u + w and y ~
N(θ, Σ) (You 2008, §2 and §4; Bonnéry, Cheng and Lahiri, §2).

In the variables of ``transport``, a step proposes new parameters and coefficients, and then new effects in
every area. Most proposals are draws from the Gaussian approximation, which lean a little to the side opposite
the current value. The rest are local, and their share grows where the approximation is poor. The exact
density judges them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core import grid
from sae_kernels.core.elementary import computed_once
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import BlockInfo, decide, turned
from sae_kernels.core.random import Source
from sae_kernels.time_series import effects
from sae_kernels.time_series.products import over_periods
from sae_kernels.time_series.transport import Frame, Transport, frame, place, prepare

_FEW_COEFFICIENTS = 8  # up to which all can be proposed afresh at once
# These two about cancel the autocorrelation that rejections cause. More would cost precision in the tails.
_OVERSHOOT = -0.95  # a turn that leaves a correlation of −0.3 with the current value
_MIRRORED = 0.18  # the share of a lone parameter's proposals. Two have too lopsided a posterior for it


class State(NamedTuple):
    frame: Frame
    xi: Array  # (D, m)
    eta: Array  # (T, m)
    density: Array  # (m,)


class ParameterMove(NamedTuple):
    slope: Array  # the factor on ζ: 0 for an independent draw, 1 for a random walk, −1 for a mirror image
    zeta: Array  # (d,): added to that
    turn: Array  # the sine of the angle by which ω turns towards its normals
    normals: Array  # (p,)
    log_uniform: Array


class AreaMove(NamedTuple):
    turn: Array  # (m,)
    normals: Array  # (D, m)
    log_uniform: Array  # (m,)


def init(key: Array, transport: Transport) -> State:
    """Parameters and coefficients up to three standard deviations from their approximate mode."""
    source = Source(key, transport.point.dtype)
    zeta, omega = (6 * source.uniform(x.shape) - 3 for x in (transport.point, transport.beta))
    extent = transport.data.extent
    start = frame(zeta, extent.of_coefficients(omega), transport)
    xi = source.among(extent.areas).normal(transport.centre.shape)
    return State(start, xi, *place(xi, start, transport))


def _parameter_moves(source: Source, transport: Transport, steps: int) -> ParameterMove:
    size, p, extent = len(transport.point), len(transport.beta), transport.data.extent
    roughness = jnp.sqrt(extent.area_mean(transport.roughness**2, transport.point.dtype))
    share = jnp.clip(roughness, 0.1 if size < 2 else 0.25, 0.6)
    kind = source.uniform((steps,))
    local, mirrored = kind < share, kind > 1 - _MIRRORED * (size == 1)
    length = jnp.exp(0.6 - 2.2 * source.uniform((steps,)) ** 2) / max(size, 1) ** 0.5
    zeta = length[:, None] * source.normal((steps, size))
    if size:
        grids = [grid.Grid(*axis) for axis in zip(*transport.grids, strict=True)]
        fresh = jnp.stack([grid.propose(source, axis, (steps,))[0] for axis in grids], -1)
        mirror = 2 * jnp.stack([axis.moments()[0] for axis in grids])
        zeta = jnp.where(local[:, None], zeta, jnp.where(mirrored[:, None], mirror, fresh))
    normals = extent.of_coefficients(source.among(extent.coefficients).normal((steps, p)))
    log_uniform, far = source.log_uniform((steps,)), jnp.minimum(1, 0.1 + 1.5 * source.uniform((steps,)))
    far = jnp.where(extent.coefficient_count(p) <= _FEW_COEFFICIENTS, 1, far)
    turn = jnp.where(local, jnp.minimum(0.5 * length, far), jnp.where(far < 1, far, _OVERSHOOT))
    return ParameterMove(local.astype(turn.dtype) - mirrored, zeta, turn, normals, log_uniform)


def variates(key: Array, transport: Transport, steps: int) -> tuple[ParameterMove, AreaMove]:
    source, areas = Source(key, transport.point.dtype), len(transport.roughness)
    by_area = source.among(transport.data.extent.areas)
    boldness = 0.05 + 1.8 * by_area.uniform((steps, areas))
    reach = boldness / jnp.clip(transport.roughness, 0.1, 3)
    turn = jnp.where(reach < 1, reach, _OVERSHOOT)
    area_moves = AreaMove(
        turn, by_area.normal_rows((steps, *transport.centre.shape)), by_area.log_uniform(turn.shape)
    )
    return _parameter_moves(source, transport, steps), area_moves


def _move_parameters(move: ParameterMove, state: State, transport: Transport) -> tuple[State, Array]:
    old = state.frame
    new = frame(move.zeta + move.slope * old.zeta, turned(old.omega, move.turn, move.normals), transport)
    eta, density = place(state.xi, new, transport)
    log_ratio = (density - state.density + (new.jacobian - old.jacobian)).sum(where=transport.sampled)
    log_ratio += new.log_prior - old.log_prior + (new.omega**2 - old.omega**2).sum() / 2
    if len(old.zeta):
        proposal = jax.vmap(grid.log_proposal)(transport.grids, jnp.stack([old.zeta, new.zeta], 1)).sum(0)
        log_ratio += jnp.where(move.slope == 0, proposal[0] - proposal[1], 0)
    return decide(move.log_uniform, computed_once(log_ratio), State(new, state.xi, eta, density), state)


def _move_areas(move: AreaMove, state: State, transport: Transport) -> tuple[State, Array]:
    xi = turned(state.xi, move.turn, move.normals)
    eta, density = place(xi, state.frame, transport)
    log_ratio = computed_once(density - state.density + over_periods(xi**2 - state.xi**2) / 2)
    accepted = (move.log_uniform < log_ratio) & transport.sampled
    pairs = zip((xi, eta, density), state[1:], strict=True)
    return State(state.frame, *(jnp.where(accepted, new, old) for new, old in pairs)), accepted


def advance(
    variates: tuple[ParameterMove, AreaMove], state: State, transport: Transport
) -> tuple[State, BlockInfo]:
    state, moved = _move_parameters(variates[0], state, transport)
    state, accepted = _move_areas(variates[1], state, transport)
    return state, BlockInfo(transport.data.extent.area_mean(accepted, state.eta.dtype), moved)


def keep(state: State) -> tuple[Array, Array, Array]:
    return state.eta, state.frame.beta, state.frame.point


def complete(key: Array, kept: tuple[Array, Array, Array], transport: Transport) -> dict[str, Array]:
    eta, beta, point = kept
    return transport.data.restore(eta, beta, effects.constrain(point, transport.data.form))


kernel = Kernel(init, variates, advance, complete, keep, prepare, revision=1, piecemeal=True)
