"""Deciding whether a column of a formula holds numbers or categories, and refusing gaps in it."""

import re
import unicodedata

import numpy as np
import pandas as pd

from sae_jax.data.columns import column, naming, numbers, parse_cells, quoted
from sae_jax.data.formula_syntax import Side
from sae_jax.data.marks import BLANKS, LEADING_ZERO
from sae_jax.errors import InputError, warn

_FORMATTED_NUMBER = re.compile(r"[+−±-]?[$€£]? ?\d[\d.,'\s]*[%$€£]?")


def covariate(
    frame: pd.DataFrame, name: str, side: Side, labels: np.ndarray, noun: str, numeric: bool | None = None
) -> np.ndarray | pd.Categorical:
    """A complete column: numbers as a numeric array, text as an object array, categories as they are.

    ``numeric`` says what the column was in the data that the design was built from.
    """
    series = column(frame, name, "formula")
    as_levels = name in side.categorical
    if series.dtype.kind in "fiub" or name in side.arithmetic or (numeric and not as_levels):
        values = numbers(frame, name, "formula", labels, noun=noun)
        _refuse_missing(name, np.isnan(values), labels, noun)
        # Levels keep their type for the sake of their names. Other integers could overflow in a product.
        if series.dtype.kind == "b":
            return values.astype(bool) if name not in side.arithmetic else values
        return series.to_numpy(dtype=np.int64) if as_levels and series.dtype.kind in "iu" else values
    _refuse_missing(name, series.isna().to_numpy(), labels, noun)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array.remove_unused_categories()
    if series.dtype.kind in "Mm" and not as_levels:
        raise InputError(
            f"Column {name!r} holds dates or durations. Convert it to a number, or write C({name}) "
            "to give each value its own coefficient."
        )
    cells = series.to_numpy(dtype=object)
    codes, distinct = pd.factorize(cells)
    texts = [cell.strip() for cell in distinct if isinstance(cell, str)]
    blank = np.array([isinstance(cell, str) and cell.strip() in BLANKS for cell in distinct], dtype=bool)
    _refuse_missing(name, blank[codes], labels, noun)
    values, unreadable = parse_cells(distinct)
    if numeric is None:
        _warn_of_lookalikes(name, distinct[unreadable])
        formatted = [str(cell) for cell in distinct[unreadable]]
        if formatted and not as_levels and all(map(_FORMATTED_NUMBER.fullmatch, formatted)):
            raise InputError(
                f"Column {name!r} has numbers written as text, {quoted(formatted, 3)}, for "
                f"{naming(labels, unreadable[codes], noun)}. Write plain numbers, without units or "
                f"separators, or write C({name}) if the values are categories."
            )
    is_number = ~np.isnan(values)
    if numeric is False or not is_number.any() or any(map(LEADING_ZERO.match, texts)):
        return cells
    if not unreadable.any():
        _refuse_missing(name, ~is_number[codes], labels, noun)
        if as_levels or (texts and all(text.isdecimal() for text in texts) and len(texts) < len(cells) / 2):
            return cells
        return numbers(frame, name, "formula", labels, noun=noun)
    if not as_levels:
        raise InputError(
            f"Column {name!r} mixes numbers with the text {quoted(distinct[unreadable], 5)}, for "
            f"{naming(labels, unreadable[codes], noun)}. Correct those cells, or write C({name}) "
            "if the values are categories."
        )
    return cells


def _refuse_missing(name: str, missing: np.ndarray, labels: np.ndarray, noun: str) -> None:
    if missing.any():
        raise InputError(
            f"Covariate {name!r} is missing for {naming(labels, missing, noun)}. Every {noun} needs every "
            "covariate: fill in the values, remove those rows, or take the column out of the formula."
        )


def _warn_of_lookalikes(name: str, levels: np.ndarray) -> None:
    spellings: dict[str, list[str]] = {}
    for level in map(str, levels):
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
        spellings.setdefault(key, []).append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        warn(
            f"Column {name!r} has the levels {quoted(alike)}, which differ only in case, spaces or the "
            "encoding of accents. They are fitted as separate levels: respell them if they are one."
        )
