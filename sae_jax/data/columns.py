"""Taking checked arrays out of a frame, with messages that name the column and the rows."""

import difflib
import re
from collections.abc import Container, Iterable
from decimal import Decimal
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import limits
from sae_jax.data.annotations import controlled
from sae_jax.data.area_matching import as_text, lookalikes
from sae_jax.data.codes import check_codes, stray_marks
from sae_jax.data.headings import heading
from sae_jax.data.marks import CONTROLLED, CONTROLLED_CODE, TRUTHS, is_missing_mark, is_plain_number
from sae_jax.data.rounding import negligible
from sae_jax.errors import InputError, listing, warn

#: The keys that tell apart the quantities of one area, whose estimates must never be mixed.
QUANTITIES = ("indicator", "response")
IDS = ("area", "time", *QUANTITIES)
#: The column in which ``direct`` gives the sample sizes that the weights and the clusters leave.
DESIGN_N = "design_n"


def naming(labels: np.ndarray, rows: np.ndarray, noun: str = "area") -> str:
    """Name the rows of a mask, as in ``area(s) 3, 7``."""
    return f"{noun}(s) {listing(np.asarray(labels)[rows])}"


def refuse(bad: np.ndarray, labels: np.ndarray, fault: str, cure: str, noun: str = "area") -> None:
    """If any row is bad, raise an error that names them all."""
    if bad.any():
        raise InputError(f"{fault} for {naming(labels, bad, noun)}. {cure}")


def quoted(values: Iterable[object], most: int = 10) -> str:
    """List the distinct values, each in quotes."""
    return listing((repr(text) for text in dict.fromkeys(map(str, values))), most)


def column(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """The column that the keyword ``role`` names."""
    if not isinstance(name, str | int):
        raise InputError(f"`{role}` takes the name of a column, not a {type(name).__name__}.")
    name = heading(name, frame.columns)
    if name not in frame.columns:
        known = {str(each).strip().casefold(): each for each in frame.columns}
        close = difflib.get_close_matches(str(name).strip().casefold(), known, n=1)
        hint = f"Did you mean {known[close[0]]!r}? " if close else ""
        raise InputError(
            f"`{role}` names the column {name!r}, which the data do not have. "
            f"{hint}The columns are {quoted(frame.columns, 20)}."
        )
    values = frame[name]
    if values.ndim != 1:
        raise InputError(
            f"`{role}` names the column {name!r}, and the data have {values.shape[1]} of that name. "
            "Rename or drop all but one."
        )
    return values


def identifiers(frame: pd.DataFrame, name: str, role: str) -> pd.Series:
    """A column of ids, as given. Every row must have one."""
    missing = (ids := column(frame, name, role)).isna().to_numpy()
    distinct = (ids[~missing] if missing.any() else ids).unique()
    if role == "area":
        limits.check_areas(len(distinct))
    texts = [] if ids.dtype.kind in "fiubMm" else np.asarray(distinct, object).tolist()
    blank = [value for value in texts if isinstance(value, str) and not value.strip()]
    if blank or missing.any():
        rows = listing(np.flatnonzero(missing | ids.isin(blank)) + 1)
        raise InputError(
            f"Column {name!r} (`{role}`) has no id in data row(s) {rows}, counting from 1: the cell is "
            "empty, or is an unquoted NA, as R writes a missing value. Fill in the ids or remove the rows. "
            "If NA is an id, quote it like the others and read the file with sae_jax.read_table, which keeps "
            "it."
        )
    check_spelling(texts, f"Column {name!r} (`{role}`)")
    return ids


def check_spelling(ids: list[Any], subject: str) -> None:
    """Name the distinct ids that would silently make a further area, stratum or cluster."""
    if marks := stray_marks(ids):
        fault = f"{subject} has {quoted(marks)}, which is how software writes a missing value"
        if len(ids) > len(marks) + 1 and all(
            x in marks or re.fullmatch(r"0|[1-9]\d*", as_text(x)) for x in ids
        ):
            raise InputError(f"{fault}, among ids that are numbers. Fill in the ids or remove the rows.")
        warn(f"{fault}. It is taken as an id: if it is none, fill in the ids or remove the rows.")
    if alike := lookalikes(ids):
        warn(
            f"{subject} has the ids {listing(alike)}, which differ only by leading zeros, case, accents or "
            "spaces. They are taken as separate: write them the same way if they are one."
        )


def refuse_repeats(labels: np.ndarray, name: str) -> None:
    """Raise an error if a label occurs twice in the column ``name``."""
    index = pd.Index(labels, object if labels.dtype == object else None)
    if not index.is_unique:
        raise InputError(
            f"Column {name!r} has more than one row for area(s) "
            f"{listing(index[index.duplicated()].unique())}. Keep one row for each area."
        )


def parse_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Read objects as numbers. Returns the values and a mask of cells neither numeric nor missing."""
    values = np.full(len(cells), np.nan)
    unreadable = np.zeros(len(cells), dtype=bool)
    for row in np.flatnonzero(~pd.isna(cells)):
        cell = cells[row]
        if isinstance(cell, str):
            if is_plain_number(cell):
                values[row] = float(cell)
            else:
                unreadable[row] = not is_missing_mark(cell)
        elif isinstance(cell, Real | Decimal | np.bool_):
            values[row] = float(cell)
        else:
            unreadable[row] = True
    return values, unreadable


def numbers(
    frame: pd.DataFrame, name: str, role: str, labels: np.ndarray, *, noun: str = "area", amounts: bool = True
) -> np.ndarray:
    """A column as a new float64 array, with NaN for missing values and missing marks.

    Unless the numbers are ``amounts`` they only name categories, and 99 is as good as any other.
    """
    values = _floats(series := column(frame, name, role), role, labels, noun)
    cure = "Correct the values, or leave them empty if they are unknown."
    refuse(np.isinf(values), labels, f"Column {name!r} (`{role}`) is infinite", cure, noun)
    if amounts:
        _check_codes(series, values, role, labels, noun)
    return values


def _check_codes(
    series: pd.Series, values: np.ndarray, role: str, labels: np.ndarray, noun: str = "area"
) -> None:
    def where(rows: np.ndarray) -> str:
        return f"{noun}(s) {listing(pd.unique(np.asarray(labels)[rows]))}"

    check_codes(series, values, f"Column {series.name!r} (`{role}`)", where)


def _floats(series: pd.Series, role: str, labels: np.ndarray, noun: str = "area") -> np.ndarray:
    if series.dtype.kind in "fiub":
        if isinstance(series.dtype, np.dtype):
            return series.to_numpy().astype(np.float64)
        return series.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    cells = series.to_numpy(dtype=object)
    values, unreadable = parse_cells(cells)
    values[unreadable] = [TRUTHS.get(str(cell).strip().lower(), np.nan) for cell in cells[unreadable]]
    if (unreadable := unreadable & np.isnan(values)).any():
        raise InputError(
            f"Column {series.name!r} (`{role}`) must hold numbers, but has {quoted(cells[unreadable], 5)} "
            f"for {naming(labels, unreadable, noun)}. Write plain numbers, or leave unknown values empty. "
            "sae_jax.read_table reads decimal commas and thousands separators, one style to a column."
        )
    return values


def sampling_variances(
    frame: pd.DataFrame,
    direct: np.ndarray,
    labels: np.ndarray,
    *,
    variance: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.90,
    cv: str | None = None,
    exact: bool = False,
) -> tuple[np.ndarray, str]:
    """The sampling variances and the name of the column they come from.

    Rows without a direct estimate give NaN. Missing values and zeros are left for the caller to judge.
    What is 0 but for rounding is 0, and so is the mark of an exact figure if the caller takes ``exact`` ones.
    """
    options = {"variance": variance, "se": se, "moe": moe, "cv": cv}
    given = {role: name for role, name in options.items() if name is not None}
    if len(given) != 1:
        raise InputError(
            "Name the column of sampling errors with exactly one of `variance`, `se`, `moe` and `cv`; "
            f"got {' and '.join(f'`{role}`' for role in given) or 'none'}."
        )
    ((role, name),) = given.items()
    values = _floats(series := column(frame, name, role), role, labels)
    values[_marked_exact(series, values, ~np.isnan(direct), exact, role, labels)] = 0
    values[np.isnan(direct)] = np.nan
    size = np.abs(values)
    values[negligible({"variance": size**0.5, "cv": size * np.abs(direct)}.get(role, size), direct)] = 0
    invalid = (values < 0) | np.isinf(values)
    shown = listing((f"{value:.12g}" for value in np.unique(values[invalid])), 3)
    cure = "Correct the values; if they are codes for 'not available', leave those cells empty."
    refuse(invalid, labels, f"Column {name!r} (`{role}`) is negative or infinite ({shown})", cure)
    _check_codes(series, values, role, labels)
    if role == "variance":
        return values, name
    if role == "moe":
        if not (isinstance(moe_level, float | np.floating) and 0 < moe_level < 1):
            raise InputError(f"`moe_level` must be a fraction such as 0.90 or 0.95; got {moe_level!r}.")
        values /= NormalDist().inv_cdf(0.5 + moe_level / 2)
    if role == "cv":
        positive = values[values > 0]
        if positive.size and np.median(positive) > 1:
            warn(
                f"Column {name!r} (`cv`) has a median of {np.median(positive):.3g}, which looks like a "
                "percentage. `cv` is a fraction (0.15 for 15%): if these are percentages, divide by 100."
            )
        values *= direct
    with np.errstate(over="ignore"):
        values **= 2
    cure = "Correct the values or change the units."
    refuse(np.isinf(values), labels, f"Column {name!r} (`{role}`) is too large to square", cure)
    return values, name


def _marked_exact(
    series: pd.Series, values: np.ndarray, present: np.ndarray, exact: bool, role: str, labels: np.ndarray
) -> np.ndarray:
    """The estimates whose error is the US Census Bureau's mark for a figure without sampling error."""
    marked = values == CONTROLLED_CODE
    if series.dtype.kind not in "fiub":
        marked |= (series.astype(str).str.strip() == CONTROLLED).to_numpy(bool)
    if in_file := controlled(series):  # the reader left the mark's cells missing
        marked |= np.isnan(values)
    marked &= present
    if marked.any() and (not exact or in_file == "some"):
        mark = CONTROLLED_CODE if (values[marked] == CONTROLLED_CODE).any() else CONTROLLED
        raise InputError(
            f"Column {series.name!r} (`{role}`) has the mark of a figure without sampling error ({mark}) for "
            f"{'some of ' * (in_file == 'some')}{naming(labels, marked)}. If that is meant, write 0 "
            "there, and give FayHerriot zero_variance='exact' (--zero-variance exact)."
        )
    return marked


def id_names(rows: Container[str]) -> list[str]:
    """The columns that identify a row of estimates: ``area``, and any ``time`` or quantity.

    The cells of a split fit, which have a ``parent``, may be told apart by a column of any name.
    """
    return [name for name in IDS if name in rows and not (name in QUANTITIES and "parent" in rows)]


def quantity_key(rows: Container[str]) -> str | None:
    """The one of ``QUANTITIES`` that these rows have, if any."""
    return next((name for name in id_names(rows) if name in QUANTITIES), None)


def row_labels(rows: pd.DataFrame) -> np.ndarray:
    """A name for each row of estimates, as text."""
    return np.array([" ".join(map(str, key)) for key in rows[id_names(rows)].itertuples(index=False)], object)
