"""One step of a search (Ardilly, §2.1): make the last move, and score every next one, in fixed shapes.

The columns have length 1. The first weighting is all ones, and the last move is the empty one.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sae_kernels.selection import profiles
from sae_kernels.selection.sweeps import Tables, advance, neighbours

#: A column is collinear if the others leave less than this share of its sum of squares.
COLLINEAR = 1e-7
_PERFECT_FIT = 1e-13


class Scores(NamedTuple):
    """An entry for each move."""

    possible: Array
    squares: Array  # the ordinary residual sum of squares
    loss: Array  # the same, the cross-validated one, or the deviance without its constant
    position: Array  # of the move's own area variance, as in `profiles`
    weighted_squares: Array  # y'Py at the area variance of the present model


@partial(jax.jit, static_argnames="kind", donate_argnames="tables")
def step(
    tables: Tables, last_move: Array, moves: Array, weights: Array, exact: Array, kind: str
) -> tuple[Tables, Scores]:
    """The tables after ``last_move``, and the scores of ``moves`` from there.

    Args:
        weights: (g, areas), those of the tables. After the first row they are 0 for a held-out area and
            otherwise 1 if ``kind`` is "cv", and 1/(A + ψ) at `profiles.NODES` if it is "ml" or "reml".
            "ordinary" has only the first.
        exact: Whether any ψ is 0.
    """
    tables = advance(tables, last_move)
    near = neighbours(tables, moves)
    squares = jnp.maximum(near.squares, _PERFECT_FIT * weights.min(axis=1, keepdims=True))
    possible = near.least_pivot[0] > COLLINEAR
    loss, position, weighted = squares[0], jnp.zeros(len(moves)), squares[0]
    if kind == "cv":
        possible = (near.least_pivot > COLLINEAR).all(axis=0)
        loss = jnp.maximum(jnp.sum((1 - weights[:, None]) * near.residuals**2, axis=(0, 2)), _PERFECT_FIT)
    elif kind != "ordinary":
        determinants = -jnp.log(weights[1:]).sum(axis=1, keepdims=True)
        determinants += near.log_determinant[1:] if kind == "reml" else jnp.zeros(len(moves))
        log_squares = profiles.series(jnp.log(squares[1:]))
        position, loss = profiles.minimise(log_squares, profiles.series(determinants), exact)
        weighted = jnp.exp(profiles.evaluate(log_squares, position[-1]))
    return tables, Scores(possible & jnp.isfinite(loss), squares[0], loss, position, weighted)
