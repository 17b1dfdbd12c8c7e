"""The sampler of any model whose effects and coefficients integrate out, which leaves d parameters.

Those are drawn from a learnt ``proposal``, independently of the chain's state, so the proposals of a whole
block are made and weighed at once. Past a few parameters such a proposal is less often accepted, and each
step also takes a short flight of Hamiltonian Monte Carlo. β (p,) and the effects are drawn afterwards, for
the kept states.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core.arrays import in_batches
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info, decide
from sae_kernels.core.newton import summit
from sae_kernels.core.padding import Extent
from sae_kernels.core.proposal import Proposal, learn
from sae_kernels.core.random import Source
from sae_kernels.core.regression import Marginal

_FEW = 5
_LEAPS, _DIFFERENCE = 4, 0.01
_BATCH_VALUES = 2**15


class Model(Protocol):
    """A pytree of arrays."""

    @property
    def extent(self) -> Extent: ...

    def weigh(self, points: Any) -> Marginal:
        """At unconstrained parameters (n, d), with NumPy or JAX."""

    def complete(self, source: Source, points: Array, beta: Array) -> dict[str, Array]:
        """Named draws in the user's units."""

    def padded(self) -> "Model": ...


class Tuned(NamedTuple):
    model: Model
    proposal: Proposal

    def padded(self) -> "Tuned":
        return Tuned(self.model.padded(), self.proposal)


def tune(model: Model, start: Any, width: int) -> Proposal:
    """From a first guess (d,). To weigh a point takes about ``width`` numbers."""

    def log_density(points: Any) -> Any:
        return in_batches(lambda some: model.weigh(some).log_density, points, max(_BATCH_VALUES // width, 1))

    found = summit(log_density, start, 0.05)
    return learn(log_density, found.point, found.hessian, 192 * len(start))


class State(NamedTuple):
    zeta: Array  # (d,): the parameters, in the proposal's coordinates
    given: Marginal  # with the log density of ζ
    log_proposal: Array


def _weighed(zeta: Array, data: Tuned) -> State:
    points, jacobian = data.proposal.coordinates.place(zeta)
    given = data.model.weigh(points)
    return State(
        zeta, given._replace(log_density=given.log_density + jacobian), data.proposal.log_density(zeta)
    )


def init(key: Array, data: Tuned) -> State:
    """Up to three standard deviations from the centre. Its density of 0 makes the first step leave it."""
    mode = data.proposal.coordinates.mode
    shapes = jax.eval_shape(_weighed, mode[None], data)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), shapes)
    nowhere = blank.given._replace(log_density=blank.given.log_density - jnp.inf)
    return State(6 * Source(key, mode.dtype).uniform(mode.shape) - 3, nowhere, blank.log_proposal)


class Flight(NamedTuple):
    momentum: Array  # (d,)
    stride: Array
    log_uniform: Array


def variates(key: Array, data: Tuned, steps: int) -> tuple[State, Array, Flight | None]:
    size = len(mode := data.proposal.coordinates.mode)
    source = Source(key, mode.dtype)
    proposed, log_uniform = _weighed(data.proposal.draw(source, steps), data), source.log_uniform((steps,))
    if size <= _FEW:
        return proposed, log_uniform, None
    stride = (0.1 + 0.8 * source.uniform((steps,))) * size**-0.25
    return proposed, log_uniform, Flight(source.normal((steps, size)), stride, source.log_uniform((steps,)))


def _fly(flight: Flight, state: State, data: Tuned) -> State:
    """The force comes from differences, all weighed at once. The Metropolis test is exact whatever it is."""
    offsets = _DIFFERENCE * jnp.eye(len(state.zeta) + 1, len(state.zeta), -1, state.zeta.dtype)

    def leap(carry: tuple[Array, Array], kick: Array) -> tuple[tuple[Array, Array], State]:
        found = _weighed(carry[0] + offsets, data)
        momentum = carry[1] + kick * (found.given.log_density[1:] - found.given.log_density[0]) / _DIFFERENCE
        return (carry[0] + flight.stride * momentum, momentum), jax.tree.map(lambda x: x[0], found)

    kicks = flight.stride * jnp.array([0.5, *[1] * (_LEAPS - 1), 0.5], state.zeta.dtype)
    (_, momentum), path = lax.scan(leap, (state.zeta, flight.momentum), kicks)
    end = jax.tree.map(lambda x: x[-1], path)
    gain = end.given.log_density - path.given.log_density[0] + (flight.momentum**2 - momentum**2).sum() / 2
    return decide(flight.log_uniform, gain, end, state)[0]


def advance(variates: tuple[State, Array, Flight | None], state: State, data: Tuned) -> tuple[State, Info]:
    """The acceptance is that of the independent proposal."""
    proposed, log_uniform, flight = variates
    new, old = (each.given.log_density - each.log_proposal for each in (proposed, state))
    state, accepted = decide(log_uniform, new - old, proposed, state)
    return state if flight is None else _fly(flight, state, data), Info(accepted)


def complete(key: Array, states: State, data: Tuned) -> dict[str, Array]:
    source, given = Source(key, states.zeta.dtype), states.given
    beta = given.draw(source.among(data.model.extent.coefficients).normal(given.mean.shape))
    return data.model.complete(source, data.proposal.coordinates.place(states.zeta)[0], beta)


kernel = Kernel(init, variates, advance, complete)
