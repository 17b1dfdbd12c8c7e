"""Point estimates of the Fay-Herriot area variance.

Each method solves an equation that is positive where A should grow. A scan in log(A + min ψ)
brackets every downward crossing, each is refined, and the highest maximum wins.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.weighted import log_likelihoods, variance_floor, weighted_fit

METHODS = ("reml", "ml", "moment", "adjusted")

# An area's term in the likelihood bends over about one unit of log(A + ψ); the scan takes half that.
_STEP = 0.5
_MOST_NODES = 128
_SECANT_STEPS = 16
_MOST_STEPS = 80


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
    freedom = areas.observed.sum().astype(dtype) - areas.design.shape[1]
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

    values = jax.lax.fori_loop(
        jnp.int32(0),
        steps + 1,
        lambda index, values: values.at[index].set(equation(node(index))),
        jnp.full(_MOST_NODES, jnp.nan, dtype),
    )
    crossings = (values[:-1] > 0) & (values[1:] <= 0)
    on_boundary = values[0] <= 0

    def consider(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        remaining, best, best_height, converged = state
        index = jnp.argmax(remaining)
        bracket = _Bracket(node(index), values[index], node(index + 1), values[index + 1])
        root, found = _find_root(equation, bracket, offset)
        root_height = height(root)
        return (
            remaining.at[index].set(False),
            jnp.where(root_height > best_height, root, best),
            jnp.maximum(root_height, best_height),
            converged & found,
        )

    sound = (jnp.isfinite(values).sum() == steps + 1) & (values[steps] <= 0)
    enough = freedom > (2 if method == "adjusted" else 0)
    start = (crossings, lowest, jnp.where(on_boundary & ~exact, height(lowest), -jnp.inf), sound & enough)
    _, best, _, converged = jax.lax.while_loop(lambda state: state[0].any(), consider, start)
    return best, converged


def _equation(area_variance: Array, areas: Areas, method: str, floor: Array, freedom: Array) -> Array:
    """The method's estimating equation, observed − expected, scaled to lie in [−1, 1]."""
    fit = weighted_fit(area_variance, areas, floor)
    if method == "moment":
        observed, expected = jnp.sum(fit.weight * fit.residual**2), freedom
    else:
        observed = jnp.sum((fit.weight * fit.residual) ** 2)
        expected = jnp.sum(fit.weight if method == "ml" else fit.weight * jnp.maximum(1 - fit.leverage, 0.0))
    if method == "adjusted":
        observed, expected = area_variance * observed + 2, area_variance * expected
    return (observed - expected) / (observed + expected)


def _upper_bound(areas: Areas, method: str, freedom: Array) -> Array:
    """An A beyond which the equation is negative.

    With S any residual sum of squares, y'Py ≤ S/A, y'P²y ≤ S/A² and tr V⁻¹ ≥ tr P ≥ (m − p)/(A + max ψ).
    These leave a quadratic in A, whose larger root is bounded here.
    """
    one = jnp.ones((), areas.direct.dtype)
    ordinary = weighted_fit(one, areas._replace(variance=jnp.zeros_like(areas.variance)), one)
    squares = jnp.sum(ordinary.weight * ordinary.residual**2)
    largest = jnp.max(jnp.where(areas.observed, areas.variance, 0.0))
    if method == "moment":
        return squares / freedom
    if method == "adjusted":
        return (squares + 2 * largest) / (freedom - 2) + jnp.sqrt(squares * largest / (freedom - 2))
    return squares / freedom + jnp.sqrt(squares * largest / freedom)


class _Bracket(NamedTuple):
    older: Array
    older_value: Array
    newer: Array
    newer_value: Array


def _find_root(equation: Callable[[Array], Array], bracket: _Bracket, offset: Array) -> tuple[Array, Array]:
    """Anderson and Björck's false position, then bisection should that be slow; also whether it ended."""
    eps = float(jnp.finfo(offset.dtype).eps)

    def step(state: tuple[_Bracket, Array, Array]) -> tuple[_Bracket, Array, Array]:
        (older, older_value, newer, newer_value), count, _ = state
        fraction = jnp.where(count < _SECANT_STEPS, newer_value / (newer_value - older_value), 0.5)
        point = newer + fraction * (older - newer)
        value = equation(point)
        crossed = (value > 0) != (newer_value > 0)
        damping = 1 - value / newer_value
        damped = older_value * jnp.where(damping > 0, damping, 0.5)
        done = (jnp.abs(value) <= 2 * eps) | (jnp.abs(point - newer) <= 4 * eps * (point + offset))
        bracket = _Bracket(
            jnp.where(crossed, newer, older), jnp.where(crossed, newer_value, damped), point, value
        )
        return bracket, count + 1, done

    bracket, _, done = jax.lax.while_loop(
        lambda state: ~state[2] & (state[1] < _MOST_STEPS), step, (bracket, jnp.int32(0), jnp.bool_(False))
    )
    return bracket.newer, done & jnp.isfinite(bracket.newer_value)
