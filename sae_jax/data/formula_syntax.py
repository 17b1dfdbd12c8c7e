"""Parsing a formula and finding the columns it reads, without evaluating anything."""

import ast
import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sae_jax.data import limits
from sae_jax.data.formula_size import check_expansion
from sae_jax.errors import InputError

# Added to formulaic's transforms. Its own exp10 computes x**10.
EXTRA_TRANSFORMS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "exp10": lambda x: np.power(10.0, x),
    "expm1": np.expm1,
    "log1p": np.log1p,
    "logit": lambda p: np.log(p) - np.log1p(-p),
    "sqrt": np.sqrt,
}

_NOT_COLUMNS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "float", "int", "str", "bool"}
_STRING_OR_BACKTICKS = re.compile(r""""[^"]*"|'[^']*'|`([^`]*)`""")


@dataclass(frozen=True)
class Side:
    """One side of a formula."""

    terms: Any  # a formulaic SimpleFormula
    variables: tuple[str, ...]
    categorical: frozenset[str]  # columns inside C(...)
    arithmetic: frozenset[str]  # columns that are operands of arithmetic


def parse_formula(formula: str) -> tuple[Side, Side]:
    """The left and right sides of ``response ~ covariates``."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'direct ~ x', not a {type(formula).__name__}.")
    limits.check_formula_length(formula)
    return _parse(formula)


def python_tree(expression: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree that formulaic evaluates, and the columns behind its aliases for backticked names."""
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    code = sanitize_variable_names(expression, {}, aliases, template="_column_{}")
    return ast.parse(code, mode="eval").body, aliases


def first_line(error: BaseException) -> str:
    """The sentence of a formulaic error, without its coloured excerpt."""
    return (str(error).strip() or type(error).__name__).splitlines()[0].rstrip(".")


@lru_cache(maxsize=256)
def _parse(formula: str) -> tuple[Side, Side]:
    from formulaic import Formula, SimpleFormula

    try:
        plain = _STRING_OR_BACKTICKS.sub(_without_needless_backticks, formula)
        check_expansion(plain)
        parsed = Formula(plain)
        sides = [getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)]
        described = [describe_side(side) for side in sides if isinstance(side, SimpleFormula)]
    except InputError:
        raise
    except Exception as error:  # formulaic lets SyntaxError, IndexError and others through
        raise InputError(
            f"The formula {formula!r} cannot be read: {first_line(error)}. Write it as in "
            "'direct ~ x + C(region)', with `backticks` round names that hold spaces or symbols."
        ) from error
    if isinstance(parsed, tuple) or any(isinstance(side, tuple) for side in sides):
        raise InputError(
            f"The formula {formula!r} has several parts. Remove the '|': the model adds the area effect."
        )
    if len(described) != 2 or not described[0].variables:
        raise InputError(
            f"The formula {formula!r} has no left side. Name the response before the '~', as in 'direct ~ x'."
        )
    left, right = described
    if len(left.terms) != 1 or len(left.terms[0].factors) != 1:
        raise InputError(
            f"The left side of {formula!r} must be one column or expression. "
            "Put arithmetic inside I(), as in 'I(poor / people) ~ x'."
        )
    return left, right


def _without_needless_backticks(match: re.Match[str]) -> str:
    # formulaic garbles exp(`x`), because it puts the backticks back round every letter x.
    name = match[1]
    return f" {name} " if name and name.isidentifier() and not keyword.iskeyword(name) else match[0]


def describe_side(terms: Any) -> Side:
    variables: list[str] = []
    categorical: set[str] = set()
    arithmetic: set[str] = set()
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            variables.append(factor.expr)
        elif factor.eval_method.value == "python":
            tree, aliases = python_tree(factor.expr)
            variables += _columns_in(tree, aliases)
            for node in ast.walk(tree):
                if _is_call(node, "C"):
                    categorical.update(_columns_in(node, aliases))
                elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Add):
                    operands = (each.id for each in (node.left, node.right) if isinstance(each, ast.Name))
                    arithmetic.update(aliases.get(name, name) for name in operands)
    return Side(terms, tuple(dict.fromkeys(variables)), frozenset(categorical), frozenset(arithmetic))


def _is_call(node: ast.AST, name: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == name


def _columns_in(node: ast.AST, aliases: dict[str, str]) -> list[str]:
    if isinstance(node, ast.Name):
        return [] if node.id in _NOT_COLUMNS else [aliases.get(node.id, node.id)]
    children = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call):
        if _is_call(node, "Q") and node.args and isinstance(node.args[0], ast.Constant):
            return [str(node.args[0].value)]
        if isinstance(node.func, ast.Name):
            children.remove(node.func)
    return [name for child in children for name in _columns_in(child, aliases)]
