"""The sweep operator (Goodnight 1979), on the cross products of [X y] under several weightings.

Sweeping a column brings it into the regression, and sweeping it again takes it out. Either is a rank-one
update. The entry for y then holds the residual sum of squares, and data rows set below the cross products
hold their residuals.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Tables(NamedTuple):
    """One regression under g weightings. It has c columns, of which the response is the last."""

    products: Array  # (g, c + rows, c) the swept cross products, above any rows to predict
    log_determinant: Array  # (g,) of X'WX, for the columns that are in


class Neighbours(NamedTuple):
    """The regressions that lie one move away."""

    squares: Array  # (g, moves) weighted residual sums of squares
    log_determinant: Array  # (g, moves)
    least_pivot: Array  # (g, moves); near 0 where a move makes the columns collinear
    residuals: Array  # (g, moves, rows)


def sweep(table: Array, column: Array) -> tuple[Array, Array]:
    """A (c + rows, c) table swept on a column, and the pivot."""
    pivot = table[column, column]
    in_row, in_column = jnp.arange(table.shape[0]) == column, jnp.arange(table.shape[1]) == column
    row = jnp.where(in_column, 1, table[column]) / pivot
    factor = jnp.where(in_row, -1, table[:, column])
    return jnp.where(in_row[:, None] | in_column, 0, table) - factor[:, None] * row, pivot


def advance(tables: Tables, columns: Array) -> Tables:
    """Sweep on each of ``columns``, which is padded at its end with −1."""

    def one(index: Array, tables: Tables) -> Tables:
        products, pivot = jax.vmap(sweep, (0, None))(tables.products, columns[index])
        return Tables(products, tables.log_determinant + jnp.log(pivot))

    return jax.lax.fori_loop(0, jnp.sum(columns >= 0), one, tables)


def neighbours(tables: Tables, moves: Array) -> Neighbours:
    """Try each row of ``moves``: the columns to sweep, padded with −1. Only their own entries are touched."""
    height, width = tables.products.shape[1:]
    size = moves.shape[1]

    def attempt(table: Array, log_determinant: Array, move: Array) -> Neighbours:
        columns = jnp.append(jnp.maximum(move, 0), width - 1)
        rows = jnp.concatenate([columns, jnp.arange(width, height)])

        def one(part: Array, index: Array) -> tuple[Array, Array]:
            swept, pivot = sweep(part, index)
            return jnp.where(move[index] >= 0, swept, part), jnp.where(move[index] >= 0, pivot, 1)

        part, pivots = jax.lax.scan(one, table[rows[:, None], columns], jnp.arange(size))
        log_determinant += jnp.log(pivots).sum()
        return Neighbours(part[size, size], log_determinant, pivots.min(), part[size + 1 :, size])

    return jax.vmap(jax.vmap(attempt, (None, None, 0)), (0, 0, None))(*tables, moves)
