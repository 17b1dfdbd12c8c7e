"""Deciding whether a column of a formula holds numbers or categories, and refusing gaps in it."""

import re

import numpy as np
import pandas as pd

from sae_jax.data.area_matching import lookalikes
from sae_jax.data.codes import stray_marks
from sae_jax.data.columns import column, naming, numbers, parse_cells, quoted
from sae_jax.data.comparisons import spelt_as
from sae_jax.data.formula_syntax import Side
from sae_jax.data.marks import BLANKS, LEADING_ZERO
from sae_jax.errors import InputError, listing, warn

_FORMATTED_NUMBER = re.compile(r"[+−±-]?[$€£]? ?\d[\d.,'\s]*[%$€£]?")


def covariate(
    frame: pd.DataFrame, name: str, side: Side, labels: np.ndarray, noun: str, numeric: bool | None = None
) -> np.ndarray | pd.Categorical:
    """A complete column: numbers as a numeric array, text as an object array, categories as they are.

    ``numeric`` says what the column was in the data that the design was built from.
    """
    series = column(frame, name, "formula")
    as_levels = name in side.categorical
    if side.is_textual(name):
        series = pd.Series(spelt_as(series, side.literals[name]), dtype=object)
    truths = name in side.matched and all(isinstance(each, bool) for each in side.literals[name])
    if series.dtype.kind in "fiub" or truths or name in side.arithmetic or (numeric and not as_levels):
        amounts = name in side.arithmetic or not (as_levels or name in side.matched)
        values = numbers(frame, name, "formula", labels, noun=noun, amounts=amounts)
        _refuse_missing(name, np.isnan(values), labels, noun)
        # Levels keep their type for the sake of their names. Other integers could overflow in a product.
        if series.dtype.kind == "b":
            return values.astype(bool) if name not in side.arithmetic else values
        return series.to_numpy(dtype=np.int64) if as_levels and series.dtype.kind in "iu" else values
    _refuse_missing(name, series.isna().to_numpy(), labels, noun)
    if isinstance(series.dtype, pd.CategoricalDtype):
        if numeric is None:
            _doubt_levels(name, series.unique().tolist(), side)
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
    if side.is_textual(name):
        if numeric is None:
            _doubt_levels(name, list(distinct), side)
        return cells
    if numeric is None:
        formatted = [str(cell) for cell in distinct[unreadable]]
        if formatted and not as_levels and all(map(_FORMATTED_NUMBER.fullmatch, formatted)):
            raise InputError(
                f"Column {name!r} has numbers written as text, {quoted(formatted, 3)}, for "
                f"{naming(labels, unreadable[codes], noun)}. Write plain numbers, without units or "
                f"separators, or write C({name}) if the values are categories."
            )
    is_number, padded = ~np.isnan(values), [text for text in texts if LEADING_ZERO.match(text)]
    if numeric is False:
        return cells
    if is_number.any() and not unreadable.any():
        _refuse_missing(name, ~is_number[codes] & (not padded), labels, noun)
        repeated = texts and all(text.isdecimal() for text in texts) and len(texts) < len(cells) / 2
        if not as_levels and (name in side.matched or not (padded or repeated)):
            return numbers(frame, name, "formula", labels, noun=noun)
        if not as_levels:
            _warn_of_codes(name, padded, len(distinct))
    elif is_number.any() and not (as_levels or padded):
        raise InputError(
            f"Column {name!r} mixes numbers with the text {quoted(distinct[unreadable], 5)}, for "
            f"{naming(labels, unreadable[codes], noun)}. Correct those cells, or write C({name}) "
            "if the values are categories."
        )
    _doubt_levels(name, list(distinct), side)
    return cells


def _refuse_missing(name: str, missing: np.ndarray, labels: np.ndarray, noun: str) -> None:
    if missing.any():
        raise InputError(
            f"Covariate {name!r} is missing for {naming(labels, missing, noun)}. Every {noun} needs every "
            "covariate: fill in the values, remove those rows, or take the column out of the formula."
        )


def _warn_of_codes(name: str, padded: list[str], levels: int) -> None:
    cause = f"leading zeros, as in {quoted(padded, 2)}" if padded else "whole numbers stored as text"
    warn(
        f"Column {name!r} has {cause}, so it is read as codes: it is categorical, with {levels:,} levels. "
        f"Write C({name}) to confirm that, or I(1 * {name}) for one slope."
    )


def _doubt_levels(name: str, levels: list[object], side: Side) -> None:
    if marks := [mark for mark in stray_marks(levels) if mark not in side.literals.get(name, ())]:
        warn(
            f"Column {name!r} has {quoted(marks)}, which is how software writes a missing value. It is taken "
            "as a level like any other: if it is none, fill in the values or remove those rows."
        )
    if name not in side.matched and (alike := lookalikes([x for x in levels if isinstance(x, str)])):
        warn(
            f"Column {name!r} has the levels {listing(alike)}, which differ only in case, spaces, accents "
            "or leading zeros. They are fitted as separate levels: respell them if they are one."
        )
