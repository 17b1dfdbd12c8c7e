"""Restricted pseudo-likelihood (Ardilly, §5.1) and the Laplace approximation, for jit and vmap.

They estimate β (p,), v (m,), A and φ for cells (c,) with link(mean) = x'β + v and v ~ N(0, A).

At a given λ = A/φ both methods have a well-behaved maximum in the coefficients and effects. So each comes
down to one equation in λ, whose root is bracketed: it cannot cycle, as alternating the two updates can.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.counts.data import Cells, Data, to_areas
from sae_kernels.counts.scoring import Mode, Working, gram, mode, safe_start, solve, working

_MOST_STEPS = 100
_STRIDE = 1.4  # in log λ, while the root is not yet bracketed
_LARGEST_VARIANCE = 1e3

Flag = bool | Array


class Fitted(NamedTuple):
    beta: Array  # (p,), whitened
    effects: Array  # (m,)
    ratio: Array  # λ = A/φ
    dispersion: Array  # φ
    objective: Array  # for laplace or a GLM, the log likelihood without its constant
    converged: Array
    at_ceiling: Array  # λ grew without bound; with overdispersion, that is φ = 0

    @property
    def area_variance(self) -> Array:
        return self.ratio * self.dispersion


class _Search(NamedTuple):
    """Positions are log(λ + offset). The ends of the bracket are pairs of a position and its score."""

    found: Mode
    position: Array
    proposal: Array
    low: Array
    high: Array
    score: Array
    done: Array
    steps: Array


def when(flag: Flag, yes: Any, no: Any) -> Any:
    """One of two values. A plain bool leaves no trace of the other in the program."""
    return (yes if flag else no) if isinstance(flag, bool) else jnp.where(flag, yes, no)


def residual_degrees(cells: Cells) -> Array:
    return (cells.size > 0).sum() - cells.extent.coefficient_count(cells.design.shape[1])


def _dispersion(cells: Cells, ratio: Array, model: Working) -> Array:
    """The REML estimate in the working model: Pearson's statistic plus the penalty, for each degree."""
    weight = model.terms.weight
    pearson = (model.terms.residual**2 / jnp.where(weight > 0, weight, 1)).sum()
    return jnp.maximum((pearson + ratio * (model.residual**2).sum()) / residual_degrees(cells), 1e-100)


def _variance_score(cells: Cells, ratio: Array, model: Working, laplace: bool, overdispersion: Flag) -> Array:
    """The derivative of the criterion in λ, on a scale that is nearly linear in log λ."""
    squares = (model.residual**2).sum() / when(overdispersion, _dispersion(cells, ratio, model), 1)
    expected = model.precision.sum()
    if laplace:
        third = to_areas(model.terms.third, cells.area, len(model.weight))
        correction = (ratio * third * model.residual / (1 + ratio * model.weight) ** 2).sum()
    else:
        correction = -jnp.trace(solve(model.information, gram(model.centre, model.precision**2)))
    return jnp.arcsinh((squares - correction) / expected - 1)


def _root(
    evaluate: Callable[[Array, Mode], tuple[Mode, Array]], found: Mode, start: Array, floor: Array, top: Array
) -> _Search:
    """Stride from the start until the score changes sign or a bound is met, then use the Illinois rule."""

    def step(old: _Search) -> _Search:
        position = old.proposal
        found, score = evaluate(position, old.found)
        rising, here = score > 0, jnp.stack([position, score])
        damping = jnp.stack([1.0, jnp.where(rising == (old.score > 0), 0.5, 1.0)])
        low, high = jnp.where(rising, here, damping * old.low), jnp.where(rising, damping * old.high, here)
        secant = low[0] + (high[0] - low[0]) * low[1] / (low[1] - high[1])
        stride = jnp.clip(position + jnp.where(rising, _STRIDE, -_STRIDE), floor, top)
        proposal = jnp.where(jnp.isnan(secant), stride, secant)
        done = (jnp.abs(proposal - position) < 1e-8) | jnp.isnan(score)
        return _Search(found, position, proposal, low, high, score, done, old.steps + 1)

    unknown = jnp.full(2, jnp.nan, start.dtype)
    first = _Search(found, start, start, unknown, unknown, unknown[0], jnp.array(False), jnp.array(0))
    return lax.while_loop(lambda search: ~search.done & (search.steps < _MOST_STEPS), step, first)


def estimate(method: str, overdispersion: Flag, data: Data) -> Fitted:
    """Fit by ``"pql"`` or ``"laplace"``. Without an area effect both are the GLM; only pql takes a φ."""
    form, cells, laplace = data.form, data.cells, method == "laplace"
    plain, zero = replace(form, area_effect=False), jnp.zeros((), cells.design.dtype)

    def fitted(found: Mode, ratio: Array, at_ceiling: Array) -> Fitted:
        dispersion = zero + 1
        if overdispersion is not False:
            model = working(form, cells, ratio, found.beta, found.effects)
            dispersion = when(overdispersion, _dispersion(cells, ratio, model), dispersion)
        return Fitted(
            found.beta, found.effects, ratio, dispersion, found.objective, found.converged, at_ceiling
        )

    null = mode(plain, cells, zero, safe_start(form, cells), jnp.zeros(len(data.sampled), zero.dtype))
    glm = fitted(null, zero, jnp.array(False))
    if not form.area_effect:
        return glm

    weight = working(plain, cells, zero, null.beta, null.effects).weight
    offset = 0.1 / weight.max()
    ceiling = when(overdispersion, 1e6 / jnp.where(weight > 0, weight, jnp.inf).min(), _LARGEST_VARIANCE)
    floor, top = jnp.log(offset), jnp.log(ceiling + offset)

    def ratio_at(position: Array) -> Array:
        return offset * jnp.expm1(position - floor)

    def evaluate(position: Array, last: Mode) -> tuple[Mode, Array]:
        ratio = ratio_at(position)
        found = mode(form, cells, ratio, last.beta, last.effects, laplace)
        model = working(form, cells, ratio, found.beta, found.effects)
        score = _variance_score(cells, ratio, model, laplace, overdispersion)
        return found, jnp.where(found.converged, score, jnp.nan)

    # One very large area can make a spurious maximum at A = 0, so come down from ½. With a dispersion, zeros
    # make a spurious one at φ = 0, so come up from nearly synthetic estimates.
    start = when(overdispersion, 0.05 * data.sampled.sum() / weight.sum(), 0.5)
    search = _root(evaluate, null, jnp.log(start + offset), floor, top)
    at_ceiling = search.position >= top
    converged = search.done & ~jnp.isnan(search.score) & (overdispersion | ~at_ceiling)
    mixed = fitted(search.found._replace(converged=converged), ratio_at(search.position), at_ceiling)
    if not laplace:
        return mixed
    simpler = converged & (glm.objective > mixed.objective)
    return jax.tree.map(lambda first, second: jnp.where(simpler, first, second), glm, mixed)
