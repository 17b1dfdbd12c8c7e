"""The tuned sampler for ``ycm`` and ``stkm``.

It draws θ (m,), β (p,), A and σ² (m,) from the posterior of y ~ N(θ, σ²), θ ~ N(x'β, A) and d·s² ~ σ²χ²_d,
with σ² ~ IG(a, b) or IG(2, g/n) (You 2022, §3).

A and β move with θ integrated out. Then θ is drawn only to make σ² conjugate, and that pair is repeated,
since it costs little and an area with two respondents needs it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info
from sae_kernels.core.random import Source
from sae_kernels.fay_herriot.conditionals import draw_theta
from sae_kernels.variances import means
from sae_kernels.variances.data import Data
from sae_kernels.variances.means import State

_REPEATS = 2


class Prepared(NamedTuple):
    data: Data
    guess: means.Guess
    products: Array | None


def prepare(data: Data) -> Prepared:
    def improve(_: int, guess: means.Guess) -> means.Guess:
        return means.improve(guess, data.areas, data.base.prior)

    guess = lax.fori_loop(0, means.SCORING_STEPS, improve, means.first_guess(data.areas))
    return Prepared(data, guess, data.areas.tabulated())


def variates(key: Array, prepared: Prepared, steps: int) -> tuple:
    data = prepared.data
    source, extent = Source(key, data.squares.dtype), data.areas.extent
    normals = source.among(extent.areas).normal_rows((steps, _REPEATS, len(data.squares)))
    gammas = data.family.variates(source, data.degrees, (steps, _REPEATS), lazy=True, real=extent.areas)
    return means.variates(source, prepared.guess, steps, extent), (normals, gammas)


def advance(variates: tuple, state: State, prepared: Prepared) -> tuple[State, Info]:
    """One step. The acceptance is that of the area variance."""
    data, variance, factor = prepared.data, state.sampling_variance, state.hyper
    point, beta = means.update(variates[0], state, data, prepared.products)
    for repeat in range(_REPEATS):
        normals, gammas = jax.tree.map(lambda x, repeat=repeat: x[repeat], variates[1])
        theta = draw_theta(normals, beta, jnp.exp(point), data.areas._replace(variance=variance))
        squares = (data.areas.direct - theta) ** 2 + data.squares
        variance, factor, _ = data.family.update(gammas, variance, factor, squares)
    return State(point, beta, variance, factor), Info(point != state.log_area_variance)


kernel = Kernel(means.init, variates, advance, means.complete, prepare=prepare, piecemeal=True)
