"""The coefficients and area effects at a given variance, by Newton's method in O(cells·p²).

It finds the mode of β (p,) and v (m,) for cells (c,) with link(mean) = x'β + v (Ardilly, §5.1).

Throughout, ``ratio`` is λ = A/φ, the area variance over the dispersion. With λ = 0 this is IRLS for a GLM.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import lapack
from sae_kernels.core.arrays import namespace
from sae_kernels.core.metropolis import choose
from sae_kernels.counts.data import Cells, Form, to_areas

_MOST_STEPS = 100
_LONGEST_STEP = 3.0  # on the scale of the link


class Terms(NamedTuple):
    """Each cell's log likelihood, its derivative in η, and the next three derivatives, negated."""

    log_likelihood: Array
    residual: Array
    weight: Array
    third: Array
    fourth: Array


class Working(NamedTuple):
    """The linear mixed model that approximates the likelihood at one point."""

    terms: Terms
    weight: Array  # (m,): W, the sum of the cells' weights
    centre: Array  # (m, p): x̄, the weighted mean of the design
    precision: Array  # (m,): W/(1 + λW), that of an area's working mean
    residual: Array  # (m,): v/λ, in a form that holds at λ = 0 and loses no digits to large counts
    slopes: Array  # (c, p): dη/dβ, when the effects follow β
    score: Array  # (p,)
    information: Array  # (p, p): X'V⁻¹X


class Mode(NamedTuple):
    beta: Array
    effects: Array
    objective: Array
    converged: Array


def terms(form: Form, cells: Cells, eta: Array) -> Terms:
    xp = namespace(cells, eta)
    if form.family == "poisson":
        mean = xp.where(cells.size > 0, cells.size * xp.exp(eta), 0)
        return Terms(cells.total * eta - mean, cells.total - mean, mean, mean, mean)
    odds = xp.exp(-xp.abs(eta))
    success, failure = xp.where(eta > 0, 1, odds) / (1 + odds), xp.where(eta > 0, odds, 1) / (1 + odds)
    weight = cells.size * success * failure
    return Terms(
        cells.total * eta - cells.size * (xp.maximum(eta, 0) + xp.log1p(odds)),
        cells.total * failure - (cells.size - cells.total) * success,
        weight,
        weight * (failure - success),
        weight * (1 - 6 * success * failure),
    )


def gram(rows: Array, weights: Array) -> Array:
    """Σ weight·xx'."""
    return (rows * weights[:, None]).T @ rows


def solve(matrix: Array, right: Array) -> Array:
    """NaN unless the matrix is positive definite."""
    return lapack.cho_solve(lapack.cholesky(matrix), right)


def working(form: Form, cells: Cells, ratio: Array, beta: Array, effects: Array) -> Working:
    area, m = cells.area, len(effects)
    at = terms(form, cells, cells.design @ beta + effects[area])
    weight = to_areas(at.weight, area, m)
    if not form.area_effect:
        score, information = at.residual @ cells.design, cells.extent.completed(gram(cells.design, at.weight))
        return Working(
            at, weight, jnp.zeros((m, len(beta))), weight, effects, cells.design, score, information
        )
    centre = to_areas(at.weight[:, None] * cells.design, area, m) / jnp.where(weight > 0, weight, 1)[:, None]
    kept = 1 / (1 + ratio * weight)
    residual = kept * (weight * effects + to_areas(at.residual, area, m))
    within = cells.design - centre[area]
    score = at.residual @ within + residual @ centre
    information = cells.extent.completed(gram(within, at.weight) + gram(centre, kept * weight))
    slopes = within + (kept[:, None] * centre)[area]
    return Working(at, weight, centre, kept * weight, residual, slopes, score, information)


def _effects(form: Form, cells: Cells, ratio: Array, fixed: Array, start: Array) -> tuple[Array, Array]:
    """Every area's conditional mode, and whether all were found. A step that leaves its bracket bisects."""

    def step(state: tuple) -> tuple:
        effects, low, high, _, count = state
        at = terms(form, cells, fixed + effects[cells.area])
        residual, weight = (to_areas(each, cells.area, len(start)) for each in (at.residual, at.weight))
        move = jnp.clip((ratio * residual - effects) / (1 + ratio * weight), -_LONGEST_STEP, _LONGEST_STEP)
        low, high = jnp.where(move > 0, effects, low), jnp.where(move < 0, effects, high)
        inside = (jnp.abs(move) < 1e-7) | ((low < effects + move) & (effects + move < high))
        new = jnp.where(inside, effects + move, (low + high) / 2)
        return new, low, high, jnp.abs(move).max(), count + 1

    far = jnp.full_like(start, jnp.inf)
    effects, _, _, moved, _ = lax.while_loop(
        lambda state: (state[3] > 1e-7) & (state[4] < _MOST_STEPS), step, (start, -far, far, far[0], 0)
    )
    return effects, moved <= 1e-7


def _newton_step(cells: Cells, ratio: Array, model: Working, laplace: bool) -> Array:
    """For Laplace, with the derivatives of −½Σlog(1 + λW); their curvature only where it leaves a maximum."""
    if not laplace:
        return solve(model.information, model.score)
    at, area, m = model.terms, cells.area, len(model.weight)
    spread = ratio / (1 + ratio * model.weight)
    tilt = spread[:, None] * to_areas(at.third[:, None] * model.slopes, area, m)
    bend = spread[area] * (at.fourth - (spread * to_areas(at.third, area, m))[area] * at.third)
    score = model.score - tilt.sum(0) / 2
    step = solve(model.information + (gram(model.slopes, bend) - tilt.T @ tilt) / 2, score)
    return jnp.where(jnp.isfinite(step).all(), step, solve(model.information, score))


def safe_start(form: Form, cells: Cells) -> Array:
    """Least squares on the empirical link, with a half added so that zeros have one."""
    used = cells.size > 0
    base = cells.size if form.family == "poisson" else cells.size - cells.total + 0.5
    link = jnp.where(used, jnp.log((cells.total + 0.5) / base), 0)
    return solve(cells.extent.completed(gram(cells.design, used)), link @ cells.design)


def mode(form: Form, cells: Cells, ratio: Array, beta: Array, effects: Array, laplace: bool = False) -> Mode:
    """Maximise the penalised likelihood, or the Laplace approximation, from a start.

    A step that loses more than rounding error is halved. Where the covariates separate the outcomes there is
    no maximum, and ``converged`` is false.
    """

    def attempt(state: tuple) -> tuple:
        best, step, drift, _, count = state
        beta, effects, found = best.beta + step, best.effects + drift, jnp.array(True)
        if form.area_effect:
            effects, found = _effects(form, cells, ratio, cells.design @ beta, effects)
        model = working(form, cells, ratio, beta, effects)
        objective = model.terms.log_likelihood.sum() - ratio * (model.residual**2).sum() / 2
        if laplace:
            objective -= jnp.log1p(ratio * model.weight).sum() / 2
        rounding = 1e-13 * (jnp.abs(model.terms.log_likelihood) + model.terms.weight + cells.total).sum()
        onward = _newton_step(cells, ratio, model, laplace)
        onward *= jnp.minimum(1, _LONGEST_STEP / jnp.linalg.norm(onward))
        small = jnp.abs(onward).max()
        better = found & jnp.isfinite(objective + small) & (objective >= best.objective - rounding)
        # One more step is taken after a small one, which squares the error.
        settled = (count > 0) & (jnp.abs(step).max() < 1e-5) & (small < 1e-5) | (small < 1e-11)
        pivots = jnp.diag(lapack.cholesky(model.information))
        pivots = cells.extent.of_coefficients(pivots, pivots[0])
        reached = Mode(beta, effects, objective, settled & (pivots.min() > 1e-7 * pivots.max()))
        follow = -ratio * model.precision * (model.centre @ onward)
        chosen = choose(better, (reached, onward, follow), (best, step / 2, drift / 2))
        return *chosen, jnp.where(better, settled, jnp.abs(step).max() < 1e-12), count + 1

    start = Mode(beta, effects, jnp.array(-jnp.inf, beta.dtype), jnp.array(False))
    state = (start, jnp.zeros_like(beta), jnp.zeros_like(effects), jnp.array(False), 0)
    return lax.while_loop(lambda state: ~state[3] & (state[4] < _MOST_STEPS), attempt, state)[0]
