"""Counting the coefficients of a design without building it."""

import ast
import math
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import limits
from sae_jax.data.formula_syntax import EXTRA_TRANSFORMS, python_tree

_BASES = ("bs", "cr", "cc", "cs", "poly")


def check_width(terms: Any, columns: dict[str, Any], rows: int) -> None:
    """Refuse a design with too many coefficients, judging by the levels of its factors."""
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    sizes = {name: _size(factor, columns, rows) for name, factor in factors.items()}
    full = {str(term): math.prod(sizes[each.expr] for each in term.factors) for term in terms}
    contrasts = sum(math.prod(max(sizes[each.expr] - 1, 1) for each in term.factors) for term in terms)
    if full:
        widest = max(full, key=full.__getitem__)
        limits.check_design(rows, max(contrasts, full[widest]), widest)


def _size(factor: Any, columns: dict[str, Any], rows: int) -> int:
    """The levels of a factor or the size of a basis. An expression is evaluated, but never encoded."""
    if factor.eval_method.value == "lookup":
        return _levels(columns[factor.expr])
    if factor.eval_method.value != "python":
        return 1
    tree, aliases = python_tree(factor.expr)
    names = columns | {alias: columns[name] for alias, name in aliases.items() if name in columns}

    def value(node: ast.expr) -> Any:
        return _evaluated(node, names)

    # A basis is built as soon as it is evaluated, so the inner ones are counted first.
    asked = 1
    for call in reversed([node for node in ast.walk(tree) if isinstance(node, ast.Call)]):
        asked = max(asked, _asked_for(call, value))
        limits.check_design(rows, asked, factor.expr)
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) in (*_BASES, "hashed"):
        return asked
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
        data = [*tree.args[:1], *(each.value for each in tree.keywords if each.arg == "data")]
        return max([asked, *(_levels(value(node), categorical=True) for node in data)])
    return _levels(value(tree))


def _asked_for(call: ast.Call, value: Callable[[ast.expr], Any]) -> int:
    """The columns that a call's own options ask for."""
    name = ast.unparse(call.func)
    if name not in (*_BASES, "C", "hashed"):
        return 1
    options = [each.value for each in call.keywords if each.arg in ("df", "degree", "knots", "levels")]
    given = map(value, options if name == "C" else [*call.args[1:2], *options])
    return max(
        [1, *(int(x) if isinstance(x, Integral) else len(x) if hasattr(x, "__len__") else 1 for x in given)]
    )


def _levels(values: Any, categorical: bool = False) -> int:
    values = getattr(values, "__wrapped__", values)
    if not isinstance(values, np.ndarray | pd.Series | pd.Categorical | pd.Index | list):
        return 1
    if np.ndim(values) != 1:
        return math.prod(np.shape(values)[1:])
    column = pd.Series(values)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return len(column.cat.categories)
    return column.nunique() if categorical or column.dtype.kind not in "fiub" else 1


def _evaluated(node: ast.expr, columns: dict[str, Any]) -> Any:
    """None if it fails: the evaluation of the whole formula then says why."""
    from formulaic.transforms import TRANSFORMS
    from formulaic.utils.stateful_transforms import stateful_eval

    series = {name: pd.Series(values, copy=False) for name, values in columns.items()}
    names = {**TRANSFORMS, **EXTRA_TRANSFORMS, "Q": series.__getitem__, **series}
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            return stateful_eval(ast.unparse(node), names, {}, {}, None)
    except MemoryError:
        raise
    except Exception:  # a transform can raise anything
        return None
