"""Comparisons such as ``I(answer == 'yes')``: making them match where they should, and naming the rest."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.annotations import value_labels
from sae_jax.data.area_matching import as_text, loosely
from sae_jax.data.codes import is_no_answer
from sae_jax.data.columns import parse_cells, quoted
from sae_jax.data.marks import NO_TEXT, TRUTHS
from sae_jax.errors import InputError, listing, warn


def spelt_as(series: pd.Series, literals: tuple[Any, ...]) -> np.ndarray:
    """A column that is compared only with text, as text: 1 is '01' if the formula spells it so."""
    texts = [literal for literal in literals if isinstance(literal, str)]
    numbers = parse_cells(np.array([TRUTHS.get(text.lower(), text) for text in texts], object))[0]
    spelling = dict(zip(numbers, texts, strict=True))
    codes, distinct = pd.factorize(series)
    cells = [each if isinstance(each, str) else spelling.get(each, as_text(each)) for each in distinct]
    return np.array([*cells, None], object)[codes]


def unanswered(cells: np.ndarray, literals: tuple[Any, ...]) -> np.ndarray:
    """The rows of text that hold a mark such as NA, unless the formula asks for that very mark."""
    codes, distinct = pd.factorize(cells)
    marks = [isinstance(each, str) and each.strip() in NO_TEXT and each not in literals for each in distinct]
    return np.array([*marks, True])[codes]


def check_comparisons(series: pd.Series, cells: Any, literals: tuple[Any, ...], *, response: bool) -> None:
    """``cells`` are the values of ``series`` that the formula compares with ``literals``."""
    subject, labels = f"Column {series.name!r}", value_labels(series)
    values = list(pd.Series(cells).dropna().unique())
    others = [value for value in values if value not in literals]
    declared = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else ()
    for literal in literals:
        alike = [x for x in others if isinstance(x, str) and loosely(x) == loosely(as_text(literal))]
        if literal in values and alike:
            warn(
                f"{subject} has {quoted(alike)} as well as {literal!r}, and the formula matches only the "
                "last. Write them the same way if they are one."
            )
        elif literal not in values and (literal not in declared or alike):
            _report_no_match(subject, literal, values, labels, surely=bool(alike))
    words = {value: labels.get(_number(value), value) for value in others} if response else {}
    if silent := [word for word in words.values() if isinstance(word, str) and is_no_answer(word)]:
        warn(
            f"{subject} has the answer(s) {quoted(silent)}, which count as not "
            f"{listing(map(repr, literals))}. If they are missing answers, leave those cells empty."
        )


def _number(value: Any) -> float:
    return float(parse_cells(np.array([value], object))[0][0])


def _report_no_match(
    subject: str, literal: Any, values: list[Any], labels: dict[Any, str], surely: bool
) -> None:
    """A rare answer can be absent by chance, which is worth only a warning."""
    shown = listing(repr(x) if isinstance(x, str) else as_text(x) for x in values)
    fault = f"The formula compares with {literal!r}, and no record has it. {subject} has the values {shown}."
    numeric = [not np.isnan(_number(value)) for value in values]
    if isinstance(literal, str):
        for code, label in labels.items():
            if loosely(label) == loosely(literal):
                raise InputError(
                    f"{fault} {label!r} is the label of the code {as_text(code)}: compare with the code."
                )
        other_kind = not any(isinstance(x, str) for x in values) or (
            all(numeric) and np.isnan(_number(literal))
        )
    else:
        other_kind = all(isinstance(value, str) for value in values)
    if values and (surely or other_kind):
        raise InputError(f"{fault} Write the value as the data have it, with quotes round text only.")
    warn(f"{fault} Check its spelling.")
