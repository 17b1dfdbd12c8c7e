"""Counting the terms of a formula without multiplying them out."""

import math
from typing import Any

from sae_jax.data import limits


def check_expansion(formula: str) -> None:
    """Refuse interactions that multiply out to too many terms."""
    from formulaic.parser import DefaultFormulaParser

    nodes = [DefaultFormulaParser().get_ast(formula)]
    for node in nodes:  # the list grows: a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        counts[id(node)] = _terms(node, [counts[id(each)] for each in getattr(node, "args", ())])
        limits.check_terms(counts[id(node)] - 2)  # less the response and the intercept


def _terms(node: Any, parts: list[int]) -> int:
    if len(parts) != 2:
        return sum(parts) or 1
    left, right = parts
    symbol = node.operator.symbol
    if symbol in ("**", "^") and (digits := str(getattr(node.args[1], "token", ""))).isdecimal():
        power = min(int(digits), 20)
        limits.check_products(max(left, 2) ** power)
        return sum(math.comb(left, order) for order in range(1, power + 1))
    return {":": left * right, "*": left + right + left * right, "-": left}.get(symbol, left + right)
