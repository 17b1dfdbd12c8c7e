"""Counting the terms of a formula without multiplying them out."""

import math
import re
from typing import Any

from sae_jax.data import limits


def check_expansion(formula: str, most_products: int) -> None:
    """Refuse interactions that multiply out to too many terms."""
    from formulaic.parser import DefaultFormulaParser

    nodes = [DefaultFormulaParser().get_ast(formula)]
    for node in nodes:  # the list grows: a long sum is too deep for recursion
        nodes.extend(getattr(node, "args", ()))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        counts[id(node)] = _terms(
            node, [counts[id(each)] for each in getattr(node, "args", ())], most_products
        )
        limits.check_terms(counts[id(node)] - 2)  # less the response and the intercept


def _terms(node: Any, parts: list[int], most_products: int) -> int:
    if len(parts) != 2:
        return sum(parts) or 1
    left, right = parts
    symbol = node.operator.symbol
    if symbol in ("**", "^"):  # of a sum such as (99 + x), formulaic would take the number
        power = min(max(map(int, re.findall(r"\d+", repr(node.args[1]))), default=1), 20)
        limits.check_products(max(left, 2) ** power, most_products)
        return sum(math.comb(left, order) for order in range(1, power + 1))
    return {":": left * right, "*": left + right + left * right, "-": left}.get(symbol, left + right)
