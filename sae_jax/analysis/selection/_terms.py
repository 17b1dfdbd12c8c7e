"""A formula's terms as sets of columns, such that any choice of terms spans the union of its sets.

The coding of a categorical term depends on the terms beside it. So each term is cut into pieces that do not:
its numeric factors times the contrasts of each subset of its categorical ones. The empty piece is the
intercept.
"""

import ast
import keyword
import re
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.formula_syntax import python_tree
from sae_jax.data.formulas import build_design


def spelling(factor: Any) -> str:
    """A formulaic factor as it must be written in a formula."""
    text: str = factor.expr
    if factor.eval_method.value == "lookup":
        return text if text.isidentifier() and not keyword.iskeyword(text) else f"`{text}`"
    if factor.eval_method.value == "literal":
        return text
    tree = python_tree(text)[0]
    named = isinstance(tree, ast.Call) and re.fullmatch(r"[\w.]+", ast.unparse(tree.func))
    return text if named and re.match(r"[\w.]+\(", text) else f"{{{text}}}"


def label(term: Any) -> str:
    return ":".join(map(spelling, term.factors))


def factors(term: Any) -> frozenset[str]:
    """The spellings of a term's factors; none for the intercept."""
    return frozenset(spelling(each) for each in term.factors if each.eval_method.value != "literal")


def encode(
    response: str, terms: list[frozenset[str]], frame: pd.DataFrame, labels: np.ndarray
) -> tuple[np.ndarray, list[frozenset[int]]]:
    """All the pieces side by side, and the columns that each term spans."""
    codings, spanning = _codings(response, sorted(frozenset().union(*terms)), frame, labels)
    blocks: list[np.ndarray] = []
    places: dict[frozenset[str], range] = {}
    spans, width = [], 0
    for term in terms:
        optional = sorted(term & spanning)
        pieces = [term.difference(out) for k in range(len(optional) + 1) for out in combinations(optional, k)]
        for piece in (piece for piece in pieces if piece not in places):
            block = np.ones((len(frame), 1))
            for name in sorted(piece):
                block = (block[:, :, None] * codings[name][:, None, :]).reshape(len(frame), -1)
            blocks.append(block)
            places[piece] = range(width, width := width + block.shape[1])
        spans.append(frozenset(column for piece in pieces for column in places[piece]))
    return np.hstack(blocks), spans


def _codings(
    response: str, names: list[str], frame: pd.DataFrame, labels: np.ndarray
) -> tuple[dict[str, np.ndarray], set[str]]:
    """Each factor's columns beside an intercept, and the factors that on their own would span it."""
    design = build_design(f"{response} ~ {' + '.join(['1', *names])}", frame, labels)
    codings, spanning = {}, set()
    for term in design._side.terms[1:]:
        name, columns = label(term), list(design.terms[str(term)])
        codings[name] = design.matrix[:, columns]
        if term.factors[0].expr in design.categories or (
            len(columns) > 1
            and len(build_design(f"{response} ~ 0 + {name}", frame, labels).names) > len(columns)
        ):
            spanning.add(name)
    return codings, spanning
