"""Counting the coefficients of a design without building it."""

import ast
import math
from typing import Any

import pandas as pd

from sae_jax.data import limits
from sae_jax.data.formula_syntax import python_tree


def check_width(terms: Any, columns: dict[str, Any], rows: int) -> None:
    """Refuse a design with too many coefficients, judging by the levels of its factors."""
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    sizes = {name: _size(factor, columns) for name, factor in factors.items()}
    full = {str(term): math.prod(sizes[each.expr] for each in term.factors) for term in terms}
    contrasts = sum(math.prod(max(sizes[each.expr] - 1, 1) for each in term.factors) for term in terms)
    if full:
        widest = max(full, key=full.__getitem__)
        limits.check_design(rows, max(contrasts, full[widest]), widest)


def _size(factor: Any, columns: dict[str, Any]) -> int:
    """The levels of a factor or the size of a basis; 1 where only evaluation would tell."""
    if factor.eval_method.value == "lookup":
        values = columns[factor.expr]
        return 1 if values.dtype.kind in "fiub" else len(pd.unique(values))
    if factor.eval_method.value != "python":
        return 1
    call, aliases = python_tree(factor.expr)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and call.args):
        return 1
    if call.func.id == "C" and isinstance(first := call.args[0], ast.Name):
        values = columns.get(aliases.get(first.id, first.id))
        return 1 if values is None else len(pd.unique(values))
    if call.func.id in ("bs", "cr", "cc", "poly"):
        given = [*call.args[1:2], *(each.value for each in call.keywords if each.arg in ("df", "degree"))]
        constants = [each.value for each in given if isinstance(each, ast.Constant)]
        return max([1, *(each for each in constants if isinstance(each, int))])
    return 1
