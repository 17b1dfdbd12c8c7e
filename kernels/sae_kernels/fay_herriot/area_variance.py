"""Point estimates of the Fay-Herriot area variance.

For y (m,) ~ N(Xβ, diag(A + ψ)): REML and ML (You 2022, §2; Dick 1995, §2.3), the moment equation of Fay and
Herriot (1979), and the adjusted likelihood of Li and Lahiri (2010).

Each method solves an equation that is positive where A should grow. A scan in log(A + min ψ)
brackets every downward crossing, each is refined, and the highest maximum wins.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import total
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.weighted import log_likelihoods, variance_floor, weighted_fit

METHODS = ("reml", "ml", "moment", "adjusted")

# An area's term in the likelihood bends over about one unit of log(A + ψ); the scan takes half that.
_STEP = 0.5
_MOST_NODES = 128
_SECANT_STEPS = 16
_MOST_STEPS = 80


class _Bracket(NamedTuple):
    older: Array
    older_value: Array
    newer: Array
    newer_value: Array


class _Scan(NamedTuple):
    first_value: Array
    last: Array
    last_value: Array
    crossings: Array
    bracket: _Bracket
    finite: Array


class _Search(NamedTuple):
    done: Array  # how many of the crossings have been refined
    crossings: Array
    best: Array
    converged: Array


@partial(jax.jit, static_argnames="method")
def estimate_area_variance(areas: Areas, method: str) -> Array:
    """A by "reml", "ml", "moment" (Fay and Herriot 1979) or "adjusted" (Li and Lahiri 2010).

    The result is exactly 0 on the boundary. With exact areas the likelihood can be unbounded at 0, so
    an interior maximum is preferred, and failing one the result is `variance_floor(areas)`. It is NaN
    where there is no solution: "adjusted" needs m > p + 2 and the others m > p.
    """
    area_variance, converged = solve(areas, method)
    return jnp.where(converged, area_variance, jnp.nan)


def solve(areas: Areas, method: str) -> tuple[Array, Array]:
    """The estimate of A, and whether the search for it succeeded."""
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}: use one of {', '.join(METHODS)}.")
    dtype = areas.direct.dtype
    floor = variance_floor(areas)
    freedom = areas.observed.sum().astype(dtype) - areas.coefficients
    smallest = jnp.min(jnp.where(areas.observed, areas.variance, jnp.inf))
    exact = smallest == 0
    lowest = jnp.where(exact, floor, 0.0)
    offset = jnp.maximum(smallest, floor)

    def equation(area_variance: Array) -> Array:
        return _equation(area_variance, areas, method, floor, freedom)

    def height(area_variance: Array) -> Array:
        if method == "moment":  # its equation is monotone, so there is nothing to compare
            return jnp.zeros((), dtype)
        full, restricted = log_likelihoods(weighted_fit(area_variance, areas, floor), areas)
        if method == "adjusted":
            return restricted + jnp.log(area_variance)
        return full if method == "ml" else restricted

    span = jnp.log1p(_upper_bound(areas, method, freedom) / offset) + _STEP / 2
    steps = jnp.clip(jnp.ceil(jnp.nan_to_num(span) / _STEP), 2, _MOST_NODES - 1).astype(jnp.int32)

    def node(index: Array) -> Array:
        return lowest + offset * jnp.expm1(span * index.astype(dtype) / steps.astype(dtype))

    def consider(search: _Search) -> _Search:
        scan = _scan(equation, node, steps, search.done)
        on_boundary = (scan.first_value <= 0) & ~exact
        root, found = _find_root(equation, scan.bracket, offset, scan.crossings > 0)
        root = jnp.where(scan.crossings > 0, root, lowest)
        contested = (scan.crossings > 0) & (on_boundary | (search.done > 0))
        beaten = _only_if(
            contested, lambda: jnp.diff(jax.lax.map(height, jnp.stack([search.best, root])))[0] <= 0
        )
        converged = search.converged & found & scan.finite & (scan.last_value <= 0)
        return _Search(search.done + 1, scan.crossings, jnp.where(beaten, search.best, root), converged)

    start = _Search(jnp.int32(0), jnp.int32(1), lowest, freedom > (2 if method == "adjusted" else 0))
    search = jax.lax.while_loop(lambda search: search.done < search.crossings, consider, start)
    return search.best, search.converged


def _only_if(needed: Array, test: Callable[[], Array]) -> Array:
    """needed & test(). Unlike a cond, a loop is still skipped under vmap when no replicate needs it."""
    no = jnp.zeros((), bool)
    return jax.lax.while_loop(lambda state: state[0], lambda _: (no, test()), (needed, no))[1]


def _scan(
    equation: Callable[[Array], Array], node: Callable[[Array], Array], steps: Array, wanted: Array
) -> _Scan:
    """Count the downward crossings, and bracket the one with the wanted number.

    A second crossing is so rare that scanning again for it costs less than storing every value.
    """

    def visit(index: Array, scan: _Scan) -> _Scan:
        point = node(index)
        value = equation(point)
        crossed = (scan.last_value > 0) & (value <= 0)
        here = _Bracket(scan.last, scan.last_value, point, value)
        bracket = jax.tree.map(partial(jnp.where, crossed & (scan.crossings == wanted)), here, scan.bracket)
        first_value = jnp.where(index == 0, value, scan.first_value)
        return _Scan(
            first_value, point, value, scan.crossings + crossed, bracket, scan.finite & jnp.isfinite(value)
        )

    zero = jnp.zeros_like(node(steps))
    start = _Scan(zero, zero, zero, jnp.int32(0), _Bracket(zero, zero, zero, zero), jnp.bool_(True))
    return jax.lax.fori_loop(jnp.int32(0), steps + 1, visit, start)


def _equation(area_variance: Array, areas: Areas, method: str, floor: Array, freedom: Array) -> Array:
    """The method's estimating equation, observed − expected, scaled to lie in [−1, 1]."""
    fit = weighted_fit(area_variance, areas, floor)
    if method == "moment":
        observed, expected = total(fit.weight * fit.residual**2), freedom
    else:
        observed = total((fit.weight * fit.residual) ** 2)
        expected = total(fit.weight if method == "ml" else fit.weight * jnp.maximum(1 - fit.leverage, 0.0))
    if method == "adjusted":
        observed, expected = area_variance * observed + 2, area_variance * expected
    return (observed - expected) / (observed + expected)


def _upper_bound(areas: Areas, method: str, freedom: Array) -> Array:
    """An A beyond which the equation is negative.

    With S any residual sum of squares, y'Py ≤ S/A, y'P²y ≤ S/A² and tr V⁻¹ ≥ tr P ≥ (m − p)/(A + ψ̄),
    where ψ̄ = Σψ/(m − p), by Jensen's inequality. These leave a quadratic in A, whose larger root is
    bounded here.
    """
    one = jnp.ones((), areas.direct.dtype)
    ordinary = weighted_fit(one, areas._replace(variance=jnp.zeros_like(areas.variance)), one)
    squares = total(ordinary.weight * ordinary.residual**2)
    typical = total(jnp.where(areas.observed, areas.variance, 0.0)) / freedom
    if method == "moment":
        return squares / freedom
    if method == "adjusted":
        return (squares + 2 * typical) / (freedom - 2) + jnp.sqrt(squares * typical / (freedom - 2))
    return squares / freedom + jnp.sqrt(squares * typical / freedom)


def _find_root(
    equation: Callable[[Array], Array], bracket: _Bracket, offset: Array, needed: Array
) -> tuple[Array, Array]:
    """Anderson and Björck's false position, then bisection should that be slow; also whether it ended.

    The error of a secant is about the product of the errors of its two points. Once that is down to
    rounding, the secant is the answer, and is not evaluated.
    """
    eps = float(jnp.finfo(offset.dtype).eps)

    def step(state: tuple[_Bracket, Array, Array]) -> tuple[_Bracket, Array, Array]:
        (older, older_value, newer, newer_value), count, _ = state
        fraction = jnp.where(count < _SECANT_STEPS, newer_value / (newer_value - older_value), 0.5)
        point = newer + fraction * (older - newer)
        value = equation(point)
        crossed = (value > 0) != (newer_value > 0)
        damping = 1 - value / newer_value
        damped = older_value * jnp.where(damping > 0, damping, 0.5)
        moved, unit = point - newer, point + offset
        correction = moved * value / (newer_value - value)
        close = (jnp.abs(correction) < jnp.abs(moved)) & (
            jnp.abs(correction / unit * moved / unit) <= 4 * eps
        )
        done = close | (jnp.abs(value) <= 2 * eps) | (jnp.abs(moved) <= 4 * eps * unit)
        other = jnp.where(crossed, newer, older)
        secant = jnp.clip(point + correction, jnp.minimum(point, other), jnp.maximum(point, other))
        point = jnp.where(close, secant, point)
        return _Bracket(other, jnp.where(crossed, newer_value, damped), point, value), count + 1, done

    bracket, _, done = jax.lax.while_loop(
        lambda state: ~state[2] & (state[1] < _MOST_STEPS), step, (bracket, jnp.int32(0), ~needed)
    )
    return bracket.newer, done & jnp.isfinite(bracket.newer_value)
