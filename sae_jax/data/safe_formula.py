"""Checking that a formula from the command line can only compute covariates."""

import ast
import math
from itertools import pairwise
from typing import NoReturn

from sae_jax.data.formula_syntax import parse_formula, python_tree
from sae_jax.data.random_terms import split_formula
from sae_jax.errors import InputError

_ELEMENTWISE = ["abs", "exp", "exp2", "expm1", "log", "log10", "log1p", "log2", "sqrt"]
_NUMPY = [*_ELEMENTWISE, "arcsin", "arcsinh", "ceil", "cos", "floor", "sign", "sin", "square", "tanh"]
# With the number of arguments: NumPy would take one more as a place to write its result.
_FUNCTIONS = (
    dict.fromkeys(["I", "exp10", "logit", *_ELEMENTWISE, *(f"np.{name}" for name in _NUMPY)], 1)
    | {"np.maximum": 2, "np.minimum": 2, "np.power": 2}
    | {"np.clip": 3, "np.where": 3}
)
_STATEFUL = ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
_CONTRASTS = (
    *(f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
TRANSFORMS = ("C", *_FUNCTIONS, *_STATEFUL, *_CONTRASTS)

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_MOST_CHARACTERS = _MOST_PRODUCTS = 5000
_LARGEST_POWER = 10
_LARGEST_BASIS = 50


def check_formula_is_safe(formula: str) -> None:
    """Raise an InputError unless the formula holds only columns, constants, arithmetic and TRANSFORMS.

    Nothing is evaluated. The check reads the same syntax trees that formulaic goes on to run.
    """
    if len(formula) > _MOST_CHARACTERS:
        raise InputError(f"The formula is longer than {_MOST_CHARACTERS:,} characters.")
    formula, terms = split_formula(formula)
    for term in terms:
        check_formula_is_safe(f"y ~ {term.varying}")
    sides = parse_formula(formula, _MOST_PRODUCTS)
    _check_powers_of_terms(formula)
    for side in sides:
        for factor in (factor for term in side.terms for factor in term.factors):
            if factor.eval_method.value == "python":
                try:
                    _check(python_tree(factor.expr)[0])
                except RecursionError:
                    raise InputError("The formula is nested too deeply.") from None


def _refuse(node: ast.AST, reason: str = "") -> NoReturn:
    raise InputError(
        f"{ast.unparse(node).replace('_column_', '')!r} is not allowed in a formula on the command line. "
        + (reason or f"It can use columns, constants, arithmetic, comparisons and {', '.join(TRANSFORMS)}.")
        + " Compute anything else as a column of the file."
    )


def _check_powers_of_terms(formula: str) -> None:
    from formulaic.parser.algos.tokenize import tokenize

    for sign, power in pairwise(tokenize(formula)):
        raises = sign.kind.value == "operator" and sign.token.startswith(("**", "^"))
        if raises and (sign.token not in ("**", "^") or power.token not in ("1", "2", "3", "4")):
            raise InputError(
                "A power of terms must be 1, 2, 3 or 4. For the power of a number, write I(x**5)."
            )


def _check(node: ast.AST, stateful: bool = False) -> None:
    """Check an expression whose value is a number or a column."""
    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            return
        case ast.Constant(value=int() | float()) | ast.Attribute(value=ast.Name(id="np"), attr="pi" | "e"):
            return
        case ast.UnaryOp(op=ast.UAdd() | ast.USub() | ast.Invert()):
            _check(node.operand, stateful)
        case ast.BinOp(op=ast.Pow()):
            _check_power(node, node.left, node.right)
            _check(node.left, stateful)
        case ast.BinOp() if isinstance(node.op, _ARITHMETIC):
            _check(node.left, stateful)
            _check(node.right, stateful)
        case ast.Compare() if all(isinstance(op, _COMPARISONS) for op in node.ops):
            for operand in (node.left, *node.comparators):
                _check_option(operand, stateful)
        case ast.Call() if ast.unparse(node.func) in TRANSFORMS:
            _check_call(node, stateful)
        case _:
            _refuse(node)


def _check_call(node: ast.Call, stateful: bool) -> None:
    name = ast.unparse(node.func)
    if name in _FUNCTIONS:
        if node.keywords or len(node.args) != _FUNCTIONS[name]:
            _refuse(node, f"{name} takes {_FUNCTIONS[name]} argument(s), without keywords.")
        if name == "np.power":
            _check_power(node, *node.args)
        for argument in node.args:
            _check(argument, stateful)
        return
    if any(each.arg is None or each.arg.startswith("_") for each in node.keywords):
        _refuse(node)
    stateful = stateful or name in _STATEFUL
    data = [] if name in _CONTRASTS else node.args[:1]
    for argument in data:
        _check(argument, stateful)
    for option in (*node.args[len(data) :], *(each.value for each in node.keywords)):
        _check_option(option, stateful)
    if name in ("poly", "bs", "cr", "cc"):
        for size in (*node.args[1:], *(each.value for each in node.keywords if each.arg in ("df", "degree"))):
            if not 0 <= _constant(size) <= _LARGEST_BASIS:
                _refuse(node, f"Degrees go up to {_LARGEST_BASIS}, and other options need their keywords.")


def _check_option(node: ast.AST, stateful: bool) -> None:
    """Check an expression in a place where text, lists and contrasts also make sense."""
    match node:
        case ast.Constant(value=str(text)):
            # formulaic pastes the source of a stateful call into new code, where quotes would end a string.
            if "`" in text or (stateful and (set(text) & set("\"'\\") or not text.isprintable())):
                _refuse(node, "Text in this place cannot hold quotation marks or backslashes.")
        case ast.Constant(value=None):
            return
        case ast.List() | ast.Tuple():
            for element in node.elts:
                _check_option(element, stateful)
        case ast.Attribute() if ast.unparse(node) in _CONTRASTS:
            return
        case _:
            _check(node, stateful)


def _check_power(node: ast.AST, base: ast.AST, exponent: ast.AST) -> None:
    nested = any(isinstance(each, ast.Pow) for each in ast.walk(base))
    if nested or not abs(_constant(exponent)) <= _LARGEST_POWER:
        _refuse(node, f"An exponent must be a number within ±{_LARGEST_POWER}, and powers cannot be nested.")


def _constant(node: ast.AST) -> float:
    """The value of a signed number or a fraction, and NaN for anything else."""
    match node:
        case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e300:
            return value
        case ast.UnaryOp(op=ast.USub()):
            return -_constant(node.operand)
        case ast.BinOp(op=ast.Div()):
            return _constant(node.left) / (_constant(node.right) or math.nan)
    return math.nan
