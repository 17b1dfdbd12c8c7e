"""A formula's random terms as effects: their names, their slopes, and each row's place in them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from sae_jax.data.columns import quoted
from sae_jax.data.formula_syntax import parse_formula
from sae_jax.data.formulas import Design
from sae_jax.data.random_terms import RandomTerm
from sae_jax.errors import InputError, warn
from sae_kernels.effects.correlated import Correlated

_FAR = 5  # standard deviations from 0, at which an intercept and a slope can hardly be told apart


class Term(NamedTuple):
    source: RandomTerm
    intercept: bool
    #: The columns of the design that have a slope.
    slopes: tuple[int, ...]
    effect: Correlated

    def columns(self, matrix: np.ndarray) -> np.ndarray:
        """(rows, k), from rows of the design in the user's units."""
        return np.column_stack([np.ones((len(matrix), int(self.intercept))), matrix[:, list(self.slopes)]])

    def spreads(self, matrix: np.ndarray) -> dict[str, float]:
        """By the variances' names, each column's mean square; beside an intercept, about its mean."""
        columns = self.columns(matrix)
        squares = np.where(columns.std(0) * self.intercept > 0, columns.var(0), (columns**2).mean(0))
        return dict(zip(self.effect.variances, squares, strict=True))

    def is_absorbed(self, matrix: np.ndarray, code: np.ndarray) -> bool:
        """Whether the design spans its first column in each level."""
        own = (code[:, None] == np.unique(code)) * self.columns(matrix)[:, :1]
        basis = np.linalg.qr(matrix)[0]
        return bool(np.abs(own - basis @ (basis.T @ own)).max() < 1e-8 * np.abs(own).max())


def read_term(source: RandomTerm, name: str, design: Design) -> Term:
    """``name`` begins the names of its parameters."""
    labels = [str(term) for term in parse_formula(f"y ~ {source.varying}")[1].terms]
    if absent := [label for label in labels if label != "1" and label not in design.terms]:
        raise InputError(
            f"The term {source} lets {quoted(absent)} vary about a mean slope, which the formula lacks. Add "
            "it outside the brackets too."
        )
    if not labels:
        raise InputError(f"The term {source} has neither an intercept nor a slope.")
    slopes, intercept = (
        tuple(j for label in labels if label != "1" for j in design.terms[label]),
        "1" in labels,
    )
    values = design.matrix[:, list(slopes)]
    for j in np.flatnonzero(intercept & (np.abs(values.mean(0)) > _FAR * values.std(0))):
        warn(
            f"{design.names[slopes[j]]!r} lies far from 0, where the intercept of {source} is taken, so the "
            "two are nearly confounded and the fit may not converge. Subtract a typical value from it."
        )

    def named(*columns: str, kind: str) -> str:
        return "_".join([name, *filter(None, columns), kind]).replace(
            "/", "_"
        )  # netCDF has no slash in a name

    columns = [""] * intercept + [design.names[j] for j in slopes]
    first, *others = (named(column, kind="variance") for column in columns)
    correlations = tuple(named(*pair, kind="correlation") for pair in combinations(columns, 2))
    return Term(source, intercept, slopes, Correlated(first, tuple(others), correlations))
