"""Parsing a formula and finding the columns it reads, without evaluating anything."""

import ast
import contextlib
import keyword
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from sae_jax.data import limits
from sae_jax.data.formula_size import check_expansion
from sae_jax.data.r_syntax import QUOTED, from_r
from sae_jax.data.random_terms import split_formula
from sae_jax.errors import InputError
from sae_jax.garbage import uncollected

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
_OF_NUMBERS = {*EXTRA_TRANSFORMS, "exp", "exp2", "log", "log2", "log10", "square", "power"}
_OF_NUMBERS |= {"center", "scale", "standardize", "poly", "bs", "cr", "cc"}


@dataclass(frozen=True)
class Side:
    """One side of a formula."""

    terms: Any  # a formulaic SimpleFormula
    variables: tuple[str, ...]
    categorical: frozenset[str]  # columns inside C(...)
    arithmetic: frozenset[str]  # columns that are operands of arithmetic
    literals: dict[str, tuple[Any, ...]]  # the constants that each column is tested for equality with
    matched: frozenset[str]  # columns that are used in no other way

    def is_textual(self, name: str) -> bool:
        """Whether all that is done with a column is to compare it with text."""
        return name in self.matched and all(isinstance(each, str) for each in self.literals[name])


def parse_formula(formula: str, most_products: int = limits.MOST_PRODUCTS) -> tuple[Side, Side]:
    """The left and right sides of ``response ~ covariates``."""
    if not isinstance(formula, str):
        raise InputError(f"The formula must be text such as 'direct ~ x', not a {type(formula).__name__}.")
    limits.check_formula_length(formula)
    return _parse(formula, most_products)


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
def _parse(formula: str, most_products: int) -> tuple[Side, Side]:
    with uncollected():  # this is the first of its imports
        from formulaic import Formula, SimpleFormula

    if terms := split_formula(formula)[1]:
        raise InputError(
            f"The formula has the random term {terms[0]}, which has no meaning here. Take it out."
        )
    try:
        plain = re.sub(QUOTED, _without_needless_backticks, from_r(formula))
        check_expansion(plain, most_products)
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
            f"The formula {formula!r} has several parts. Remove the '|': the model adds the area effect. A "
            "further random term needs brackets, as in 'direct ~ x + (1 | region)'."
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
    uses: list[str] = []
    categorical: set[str] = set()
    arithmetic: set[str] = set()
    comparisons: list[tuple[str, list[Any]]] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            uses.append(factor.expr)
        elif factor.eval_method.value == "python":
            tree, aliases = python_tree(factor.expr)
            uses += _columns_in(tree, aliases)
            for node in ast.walk(tree):
                if _is_call(node, "C"):
                    categorical.update(_columns_in(node, aliases))
                arithmetic.update(name for each in _operands(node) if (name := _column(each, aliases)))
                comparisons += _comparison(node, aliases)
    literals: dict[str, tuple[Any, ...]] = {}
    for name, values in comparisons:
        literals[name] = (*literals.get(name, ()), *values)
    compared = [name for name, _ in comparisons]
    matched = frozenset(name for name in literals if compared.count(name) == uses.count(name))
    variables = tuple(dict.fromkeys(uses))
    return Side(terms, variables, frozenset(categorical), frozenset(arithmetic), literals, matched)


def _operands(node: ast.AST) -> list[ast.expr]:
    """What must be numbers in an expression. Text can be added."""
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.Add):
        return [node.left, node.right]
    if isinstance(node, ast.Call) and ast.unparse(node.func).removeprefix("np.") in _OF_NUMBERS:
        return node.args[:1]
    return []


def _column(node: ast.AST, aliases: dict[str, str]) -> str | None:
    """The column that a node is, with nothing done to it."""
    names = _columns_in(node, aliases) if isinstance(node, ast.Name) or _is_call(node, "Q") else []
    return names[0] if names else None


def _comparison(node: ast.AST, aliases: dict[str, str]) -> list[tuple[str, list[Any]]]:
    """A column and the constants that it must equal, if the node is such a test."""
    match node:
        case ast.Compare(comparators=[ast.BinOp(op=ast.BitAnd() | ast.BitOr(), left=ast.Constant()), *_]):
            raise InputError(
                "In a formula & and | bind more tightly than comparisons, unlike R's. Put brackets round "
                "each comparison, as in I((age > 30) & (sex == 'f'))."
            )
        case ast.Compare(ops=[ast.Eq() | ast.NotEq()], left=left, comparators=[right]):
            pairs = [(left, right), (right, left)]
        case ast.Call(func=ast.Attribute(attr="isin"), args=[left, right]):
            pairs = [(left, right)]
        case ast.Call(func=ast.Attribute(attr="isin" | "eq" | "ne", value=left), args=[right]):
            pairs = [(left, right)]
        case _:
            pairs = []
    for operand, constant in pairs:
        with contextlib.suppress(ValueError):
            if name := _column(operand, aliases):
                value = ast.literal_eval(constant)
                values = value if isinstance(value, list | tuple | set) else [value]
                return [(name, [each for each in values if isinstance(each, str | int | float)])]
    return []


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
