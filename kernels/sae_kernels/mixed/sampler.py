"""The sampler for any likelihood with spatial and multilevel effects.

It draws θ, β (p,), the effects and their d parameters from the exact posterior. Given the parameters, all
coefficients are written as the mean of ``gaussian`` plus its root times a vector z. The posterior is then

    approximate marginal(parameters) · N(z; 0, I) · exp(excess),

where the excess is the true log likelihood less its normal approximation. A step proposes new parameters with
z held, which carries every effect along (Knorr-Held and Rue 2002). It then draws z afresh if the likelihood
is normal. Otherwise z moves by Hamiltonian Monte Carlo, in which the normal part is an exact rotation
(Shahbaba et al. 2014). The number of its leapfrog steps adapts during the first ``ADAPTING`` steps of a
chain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.linalg import dot
from sae_kernels.core.metropolis import BlockInfo, decide
from sae_kernels.core.random import Source
from sae_kernels.mixed.gaussian import Conditional
from sae_kernels.mixed.rows import Effects
from sae_kernels.mixed.tuning import Tuned, weigh

ADAPTING = 60
_DEGREES = 5  # of the t that proposes the parameters
_MOST_LEAPS = 24
_ACCEPTANCE = 0.8


class State(NamedTuple):
    zeta: Array  # (d,): the parameters, in their coordinates
    normals: Array  # z; empty under a normal likelihood
    leaps: Array  # their mean number in a quarter turn
    steps: Array


class Unfolded(NamedTuple):
    state: State
    given: Conditional
    density: Array  # of ζ, under the approximation
    effects: Effects
    excess: Array


class ParameterMove(NamedTuple):
    kept: Array  # the factor on ζ: 0 for an independent draw, 1 for a random walk, −1 for a mirror image
    added: Array  # (d,)
    log_uniform: Array


class EffectMove(NamedTuple):
    momentum: Array
    rounding: Array  # of the number of leaps
    angle: Array  # of the whole rotation
    log_uniform: Array


def _size(tuned: Tuned) -> int:
    return jax.eval_shape(lambda: weigh(tuned.problem, tuned.summary, tuned.coordinates.mode)[0]).size


def _excess(eta: Array, tuned: Tuned) -> Array:
    excess = tuned.problem.likelihood.log_density(eta) - tuned.problem.sites.log_density(eta)
    return jnp.where(jnp.isnan(excess), -jnp.inf, excess)


def _placed(normals: Array, given: Conditional, tuned: Tuned) -> tuple[Effects, Array]:
    effects = given.draw(normals)
    return effects, _excess(tuned.problem.rows.predict(effects), tuned)


def init(key: Array, tuned: Tuned) -> State:
    """Parameters up to two and a half standard deviations from their approximate mean."""
    source, normal = Source(key, tuned.coordinates.mode.dtype), tuned.problem.likelihood is None
    zeta = 5 * source.uniform(tuned.coordinates.mode.shape) - 2.5
    return State(
        zeta, 0.5 * source.normal((0 if normal else _size(tuned),)), jnp.array(2.0, float), jnp.int32(0)
    )


def unfold(state: State, tuned: Tuned) -> Unfolded:
    point, jacobian = tuned.coordinates.place(state.zeta)
    given, density = weigh(tuned.problem, tuned.summary, point)
    density += jacobian
    if tuned.problem.likelihood is None:
        return Unfolded(state, given, density, given.mean(), jnp.zeros(()))
    return Unfolded(state, given, density, *_placed(state.normals, given, tuned))


def fold(unfolded: Unfolded) -> State:
    return unfolded.state


def variates(key: Array, tuned: Tuned, steps: int) -> tuple[ParameterMove, EffectMove]:
    source, size = Source(key, tuned.coordinates.mode.dtype), len(tuned.coordinates.mode)
    kind, normals = source.uniform((steps,)), source.normal((steps, size))
    local, mirrored = kind < (0.1 if tuned.problem.likelihood is None else 0.2), kind > 0.8
    stride = jnp.exp(1 - 2 * source.uniform((steps,)) ** 2) / size**0.5
    heavy = (_DEGREES - 1) ** 0.5 / jnp.linalg.norm(source.normal((steps, _DEGREES)), axis=1)
    added = jnp.where(local, stride, jnp.where(mirrored, 0, heavy))[:, None] * normals
    parameters = ParameterMove(1.0 * local - mirrored, added, source.log_uniform((steps,)))
    # Now and then a short turn lets a chain leave a place where the likelihood is much steeper than usual.
    angle = jnp.where(source.uniform((steps,)) < 0.1, 0.3, 1.5) * (0.8 + 0.4 * source.uniform((steps,)))
    momentum = source.normal((steps, _size(tuned)))
    return parameters, EffectMove(momentum, source.uniform((steps,)), angle, source.log_uniform((steps,)))


def _log_proposal(zeta: Array) -> Array:
    return -(_DEGREES + len(zeta)) / 2 * jnp.log1p(dot(zeta, zeta) / (_DEGREES - 1))


def _move_parameters(move: ParameterMove, old: Unfolded, tuned: Tuned) -> tuple[Unfolded, Array]:
    zeta = move.kept * old.state.zeta + move.added
    new = unfold(old.state._replace(zeta=zeta), tuned)
    if tuned.problem.likelihood is None:  # these effects would be thrown away
        new = new._replace(effects=old.effects)
    proposal = jnp.where(move.kept == 0, _log_proposal(old.state.zeta) - _log_proposal(zeta), 0)
    return decide(
        move.log_uniform, new.density - old.density + (new.excess - old.excess) + proposal, new, old
    )


def _force(normals: Array, given: Conditional, tuned: Tuned) -> Array:
    """The gradient of the excess in z, with each row's part bounded. Any force leaves the test exact."""
    eta, pull_back = jax.vjp(lambda z: tuned.problem.rows.predict(given.draw(z)), normals)
    most = 5 * (1 + jnp.sqrt(tuned.problem.sites.weight))
    return pull_back(jnp.clip(jnp.nan_to_num(jax.grad(_excess)(eta, tuned)), -most, most))[0]


def _move_effects(move: EffectMove, old: Unfolded, tuned: Tuned) -> tuple[Unfolded, Array]:
    state = old.state
    leaps = (state.leaps + move.rounding).astype(jnp.int32)
    angle = move.angle / leaps
    cosine, sine = jnp.cos(angle / 2), jnp.sin(angle / 2)

    def leap(_: Any, phase: tuple[Array, Array]) -> tuple[Array, Array]:
        normals, momentum = cosine * phase[0] + sine * phase[1], cosine * phase[1] - sine * phase[0]
        momentum += angle * _force(normals, old.given, tuned)
        return cosine * normals + sine * momentum, cosine * momentum - sine * normals

    normals, momentum = lax.fori_loop(np.int32(0), leaps, leap, (state.normals, move.momentum))
    effects, excess = _placed(normals, old.given, tuned)
    energy = dot(normals - state.normals, normals + state.normals)
    log_ratio = excess - old.excess - (energy + dot(momentum - move.momentum, momentum + move.momentum)) / 2
    (normals, effects, excess), accepted = decide(
        move.log_uniform, log_ratio, (normals, effects, excess), (state.normals, old.effects, old.excess)
    )
    chance = jnp.nan_to_num(jnp.exp(jnp.minimum(log_ratio, 0)))
    rate = jnp.where(state.steps < ADAPTING, 1.2 / jnp.sqrt(2.0 + state.steps), 0)
    mean_leaps = jnp.clip(state.leaps * jnp.exp(rate * (_ACCEPTANCE - chance)), 1, _MOST_LEAPS)
    state = State(state.zeta, normals, mean_leaps, jnp.minimum(state.steps + 1, ADAPTING))
    return old._replace(state=state, effects=effects, excess=excess), accepted


def advance(
    variates: tuple[ParameterMove, EffectMove], now: Unfolded, tuned: Tuned
) -> tuple[Unfolded, BlockInfo]:
    now, moved = _move_parameters(variates[0], now, tuned)
    if tuned.problem.likelihood is None:
        return now._replace(effects=now.given.draw(variates[1].momentum)), BlockInfo(jnp.array(True), moved)
    now, accepted = _move_effects(variates[1], now, tuned)
    return now, BlockInfo(accepted, moved)


def keep(now: Unfolded) -> tuple[Array, Effects]:
    return now.state.zeta, now.effects


def complete(key: Array, kept: tuple[Array, Effects], tuned: Tuned) -> dict[str, Array]:
    problem, form = tuned.problem, tuned.problem.form
    parameters = form.constrain(tuned.coordinates.place(kept[0])[0])
    draws = problem.outcome.draws(key, kept[1], parameters)
    draws |= {name: problem.scale**2 * x if name in form.variances else x for name, x in parameters.items()}
    return draws | {name: problem.scale * values for name, values in form.named(kept[1]).items()}


kernel = Kernel(init, variates, advance, complete, keep, unfold=unfold, fold=fold, factorises=True)
