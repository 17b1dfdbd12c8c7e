"""What the two Gibbs cycles share: their state, their start and the variates of their variances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.random import Source
from sae_kernels.time_series import likelihood
from sae_kernels.time_series.approximation import first_mean
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.effects import Parameters


class State(NamedTuple):
    eta: Array  # (T, m)
    beta: Array  # (p,)
    effects: Array  # (T, m), or (1, m) if they are the same in every period
    parameters: Parameters


class Line(NamedTuple):
    """The standardised errors (y − θ)/σ as slope·(response − η), near a first guess of η. All (T, m)."""

    guess: Array
    slope: Array  # 0 where nothing is observed
    response: Array


def linearise(data: Data) -> Line:
    """Exact under the identity link with known variances."""
    survey, guess = data.survey, first_mean(data)
    theta, growth = jax.jvp(data.form.to_theta, (guess,), (jnp.ones_like(guess),))
    slope = likelihood.errors(theta, survey._replace(direct=theta + growth))[0]
    return Line(guess, slope, guess + jnp.where(survey.observed, (survey.direct - theta) / growth, 0))


def start(source: Source, line: Line, data: Data, rank: int) -> State:
    """Each area's level is off by up to two standard errors, and the variances by up to a factor of 7."""
    form, seen = data.form, data.survey.observed
    error = 1 / line.slope.mean(where=seen)
    error = error if form.link == "identity" else jnp.minimum(error, 0.25)
    moved = line.guess + error * (4 * source.uniform(seen.shape[1:]) - 2)
    inside = likelihood.possible(form.to_theta(moved), data.survey).all(0)
    effects = jnp.where(inside, moved, line.guess) - data.offset
    effects = effects if rank == len(effects) else effects.mean(0, keepdims=True)
    centres = {"area_variance": (effects**2).mean() + error**2}
    parameters = {
        name: 1.8 * x - 0.9
        if name == "autocorrelation"
        else centres.get(name, error**2 / 8) * jnp.exp(4 * x - 2)
        for name, x in zip(form.parameters, source.uniform((len(form.parameters),)), strict=True)
    }
    return State(data.offset + effects, jnp.zeros(len(data.design), effects.dtype), effects, parameters)


def variance_variates(
    source: Source, terms: dict[str, int], data: Data, steps: int
) -> dict[str, tuple[Array, Array]]:
    """What ``VariancePrior.update`` needs, for variances of so many normal terms in each sampled area."""
    if not terms:
        return {}
    halves = (
        jnp.array(list(terms.values()), data.offset.dtype) * data.sampled.sum(dtype=data.offset.dtype) / 2
    )
    gamma = source.gamma(halves + data.prior.variance.shape, (steps, len(terms)))
    log_uniform = source.log_uniform(gamma.shape)
    return {name: (gamma[:, j], log_uniform[:, j]) for j, name in enumerate(terms)}


def keep(state: State) -> tuple[Array, Array, Parameters]:
    return state.eta, state.beta, state.parameters


def complete(key: Array, kept: tuple[Array, Array, Parameters], prepared: Any) -> dict[str, Array]:
    return prepared.data.restore(*kept)
