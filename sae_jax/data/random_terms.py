"""The terms of a formula that are written as in lme4, such as ``(1 | region)`` and ``(1 + x | area)``."""

import re
from itertools import pairwise
from typing import NamedTuple

from sae_jax.data.r_syntax import QUOTED
from sae_jax.errors import InputError

_NAME = r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*"


class RandomTerm(NamedTuple):
    #: What stands before the bar, as the right side of a formula.
    varying: str
    #: The columns whose combinations are its levels.
    columns: tuple[str, ...]

    @property
    def group(self) -> str:
        return ":".join(self.columns)

    def __str__(self) -> str:
        return f"({self.varying} | {self.group})"


def _outermost(text: str, marks: str) -> list[int]:
    """Where these characters stand outside all brackets and quotes."""
    depth, places = 0, []
    for place, character in enumerate(re.sub(QUOTED, lambda found: "_" * len(found[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        places += [place] * (depth == 0 and character in marks)
    return places


def _pieces(text: str, marks: str) -> list[str]:
    """Each but the first begins with its mark."""
    cuts = [0, *_outermost(text, marks), len(text)]
    return [text[start:end] for start, end in pairwise(cuts)]


def _groupings(text: str, term: str) -> list[tuple[str, ...]]:
    """``a/b`` stands for ``a`` and ``a:b``."""
    groupings: list[tuple[str, ...]] = []
    for nested in _pieces(text, "/"):
        names = [
            re.fullmatch(_NAME, each.removeprefix(":")) for each in _pieces(nested.removeprefix("/"), ":")
        ]
        if not all(names):
            raise InputError(
                f"After the bar in {term} must come a column, or columns joined by : or /. For two groupings "
                "write two terms, as in '(1 | a) + (1 | b)'."
            )
        own = (name[1] or name[2] for name in names if name)
        groupings.append(tuple(dict.fromkeys([*(groupings[-1] if groupings else ()), *own])))
    return groupings


def split_formula(formula: str) -> tuple[str, tuple[RandomTerm, ...]]:
    """The formula without its random terms, and those."""
    if not isinstance(formula, str) or "|" not in formula or not (tilde := _outermost(formula, "~")):
        return formula, ()
    fixed, terms = [], []
    for piece in _pieces(formula[tilde[0] + 1 :], "+-"):
        term = piece.removeprefix("+").strip()
        bracketed = term.startswith("(") and _outermost(term, ")") == [len(term) - 1]
        if not (bracketed and (bars := _outermost(inside := term[1:-1], "|"))):
            fixed.append(piece)
        elif len(bars) > 1 or not inside[: bars[0]].strip():
            raise InputError(
                f"The term {term} must have the form (1 | group) or (1 + x | group). For a slope that is not "
                "correlated with the intercept, write '(1 | group) + (0 + x | group)'."
            )
        else:
            terms += [
                RandomTerm(inside[: bars[0]].strip(), own) for own in _groupings(inside[bars[0] + 1 :], term)
            ]
    right = "".join(fixed).strip().removeprefix("+").strip()
    return (f"{formula[: tilde[0]].strip()} ~ {right or 1}", tuple(terms)) if terms else (formula, ())


def grouping_columns(formula: str) -> list[str]:
    """They hold ids, which a file must keep as they are typed."""
    return list(dict.fromkeys(name for term in split_formula(formula)[1] for name in term.columns))
