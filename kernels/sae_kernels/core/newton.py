"""Newton's method in a few variables by finite differences, with NumPy or JAX.

The function is called at one point after another, so a compiled program holds it only twice.
"""

import functools
from collections.abc import Callable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core import lapack
from sae_kernels.core.arrays import in_turn, namespace, while_loop
from sae_kernels.core.linalg import dot

_STEP = 1e-3  # of the differences, for variables in which the function bends over about one unit
_LONGEST = 1.5  # of a move in any variable
_FLATTEST = 1e-4
_MOST_STEPS, _MOST_HALVINGS = 100, 16


class Derivatives(NamedTuple):
    """Of a function with values (...)."""

    value: Any
    gradient: Any  # (..., d)
    hessian: Any  # (..., d, d)


@functools.cache
def _stencil(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The offsets (points, d), and the weights of their values in the gradient and in the Hessian."""
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    ahead = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    offsets, picks = np.vstack([np.zeros(size), ahead, -ahead]), np.eye(1 + 2 * len(ahead))
    up, down = np.split(picks[1:], 2)
    bends, hessian = up + down - 2 * picks[0], np.zeros((size, size, len(picks)))
    hessian[range(size), range(size)] = bends[:size]
    for bend, (i, j) in zip(bends[size:], pairs, strict=True):
        hessian[i, j] = hessian[j, i] = (bend - bends[i] - bends[j]) / 2
    return offsets, (up - down)[:size].T / 2, np.moveaxis(hessian, 2, 0)


def derivatives(function: Callable[[Any], Any], point: Any, batched: bool = False) -> Derivatives:
    """By central differences, from d² + d + 1 values. A ``batched`` function takes the points at once."""
    xp, (offsets, slopes, bends) = namespace(point), _stencil(len(point))
    values = function(point + _STEP * offsets) if batched else in_turn(function, point + _STEP * offsets)
    changes = values - values[0]
    gradient, hessian = (xp.tensordot(changes, weights, (0, 0)) for weights in (slopes, bends))
    return Derivatives(values[0], gradient / _STEP, hessian / _STEP**2)


def inverse_curvature(matrix: Any, flattest: float = _FLATTEST) -> Any:
    """R, for which RR' inverts a symmetric matrix whose eigenvalues were made positive."""
    xp = namespace(matrix)
    values, axes = (
        np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0)) if xp is np else lapack.eigh(matrix)
    )
    return axes / xp.sqrt(xp.maximum(abs(values), flattest))


class Maximum(NamedTuple):
    point: Any
    context: Any
    hessian: Any  # one step before the end
    converged: Any
    #: The steps taken, or the most there may be once none can help.
    steps: Any


def maximise(
    function: Callable[[Any, Any], Any],
    refresh: Callable[[Any, Any], tuple[Any, Any]],
    start: Any,
    context: Any,
    tolerance: float,
    batched: bool = False,
) -> Maximum:
    """Of ``function(point, context)``, where the context is what the function is linearised about.

    After each step ``refresh(point, context)`` gives the next context, and whether that has settled. The
    search ends once it has, and a step promises less than the ``tolerance``.
    """
    xp = namespace(start)

    def step(now: Maximum) -> Maximum:
        value, gradient, hessian = derivatives(lambda point: function(point, now.context), now.point, batched)
        root = inverse_curvature(-hessian)
        move = dot(root, dot(gradient, root))
        gain, move = dot(gradient, move), move / xp.maximum(1, abs(move).max() / _LONGEST)

        def halve(trial: tuple[Any, Any]) -> tuple[Any, Any]:
            point = now.point + move / 2.0 ** (trial[0] + 1)
            reached = function(point[None], now.context)[0] if batched else function(point, now.context)
            return trial[0] + 1, reached >= value - 1e-9 * (1 + abs(value))

        first = xp.array(-1), xp.array(False)
        halvings, better = while_loop(lambda trial: ~trial[1] & (trial[0] < _MOST_HALVINGS), halve, first)
        point = xp.where(better, now.point + move / 2.0**halvings, now.point)
        context, settled = refresh(point, now.context)
        steps = xp.where(settled & ~better, _MOST_STEPS, now.steps + 1)
        return Maximum(point, context, hessian, settled & (gain < tolerance), steps)

    first = Maximum(start, context, xp.zeros((len(start), len(start))), xp.array(False), xp.array(0))
    return while_loop(lambda now: ~now.converged & (now.steps < _MOST_STEPS), step, first)


def summit(function: Callable[[Any], Any], start: Any, tolerance: float) -> Maximum:
    """The maximum of a function that needs no context, and takes many points (n, d) at once."""
    settled = None, namespace(start).array(True)
    return maximise(
        lambda points, _: function(points), lambda *_: settled, start, None, tolerance, batched=True
    )
