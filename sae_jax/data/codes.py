"""Numbers that stand for no number, such as 9999 for "refused", and the words for the same."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from sae_jax.data.annotations import value_labels
from sae_jax.data.marks import NO_TEXT
from sae_jax.errors import InputError, listing, warn

_CENSUS_BUREAU = [-111_111_111 * digit for digit in (2, 3, 5, 6, 8, 9)]
_USUAL = re.compile(r"-?(9+[5-9](\.9+)?|8{2,}|7{2,}|6{3,})|-[789]")
_NO_ANSWER = re.compile(
    r"[-\d.\s(\[]*(missing( (data|values?|cases?))?|(don.?t|do not|doesn.?t|does not) know.*|dk\b.*"
    r"|refus(al|ed)?\b.*|no (answer|response|reply)|non.?response|prefer not to.*|unknown"
    r"|not (applicable|stated|asked|answered|known|in universe)|inapplicable|n/a|niu\b.*"
    r"|flagged.*|inconsistent.*|implausible.*"
    r"|manquante?|ne sait pas|nsp|sans réponse|no sabe.*|no responde|keine angabe|weiß nicht)[.)\]]*",
    re.I,
)
_CURE = "Correct those cells, or leave them empty if the values are unknown."


def is_no_answer(text: str) -> bool:
    """Whether a label or a cell says that a question was not answered."""
    return _NO_ANSWER.fullmatch(text.strip()) is not None


def stray_marks(distinct: Iterable[object]) -> list[str]:
    """The ids or levels that software writes for a missing value. Beside NZ or 2A, NA is a code like them."""
    texts = [each.strip() for each in distinct if isinstance(each, str)]
    marks = [text for text in texts if text in NO_TEXT]
    coded = marks and any(re.fullmatch(r"[A-Z][A-Z\d]|\d[A-Z]", text) and text != "NA" for text in texts)
    return [mark for mark in marks if not (coded and mark == "NA")]


def check_codes(
    series: pd.Series, values: np.ndarray, subject: str, where: Callable[[np.ndarray], str]
) -> None:
    """Refuse the sure codes among ``values``, the numbers of ``series``, and warn of the likely ones.

    ``subject`` names the column, and ``where`` the rows of a mask.
    """
    low, high = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    if low <= _CENSUS_BUREAU[0] and (rows := np.isin(values, _CENSUS_BUREAU)).any():
        raise InputError(
            f"{subject} has {_shown(np.unique(values[rows]))} for {where(rows)}. That is a code of the US "
            f"Census Bureau for a figure that is not available. {_CURE}"
        )
    labels = value_labels(series)
    if not (labels or _is_usual(low) or _is_usual(high) or high in (7, 8, 9)):
        return
    distinct = np.unique(values[~np.isnan(values)])
    if labelled := _labelled_codes(distinct, labels):
        shown = listing(f"{code:.12g} ({labels[code]!r})" for code in labelled)
        others = "" if set(distinct) <= labels.keys() else ", and its other values do not"
        message = (
            f"{subject} has {shown} for {where(np.isin(values, labelled))}. In its file these carry "
            f"labels{others}, so they look like codes for missing values"
        )
        if any(is_no_answer(labels[code]) for code in labelled):
            raise InputError(f"{message}. {_CURE}")
        warn(f"{message}. They are taken as numbers. {_CURE}")
    elif len(codes := _unlabelled_codes(distinct, len(values))):
        warn(
            f"{subject} has {_shown(codes)} for {where(np.isin(values, codes))}, far from its other values, "
            f"as a code for missing values would be. It is taken as a number. {_CURE}"
        )


def _shown(codes: np.ndarray) -> str:
    return listing(f"{code:.12g}" for code in codes)


def _is_usual(value: float) -> bool:
    return _USUAL.fullmatch(f"{value:.12g}") is not None


def _labelled_codes(distinct: np.ndarray, labels: dict[float, str]) -> list[float]:
    """The ends of a scale from 0 to 10 have labels too, but adjoin its other values."""
    if set(distinct) <= {0, 1}:  # the label of an indicator may well be "refused"
        return []
    plain = distinct[~np.isin(distinct, list(labels))]

    def stands_apart(code: float) -> bool:
        return bool(len(plain)) and (
            _is_usual(code) or code > plain[-1] + 1 + np.ptp(plain) or code < 0 <= plain[0] - 1
        )

    return [x for x in distinct if x in labels and (is_no_answer(labels[x]) or stands_apart(x))]


def _unlabelled_codes(distinct: np.ndarray, rows: int) -> np.ndarray:
    """The usual codes at either end: beyond a gap as wide as the rest, or alone in being negative."""
    if (
        rows >= 6
        and set(rest := distinct[distinct < 7]) in ({0, 1}, {1, 2})
        and set(distinct[2:]) <= {7, 8, 9}
    ):
        return distinct[2:]
    start, stop = 0, len(distinct)
    while start < stop and distinct[start] < 0 and _is_usual(distinct[start]):
        start += 1
    while start < stop and distinct[stop - 1] > 0 and _is_usual(distinct[stop - 1]):
        stop -= 1
    if len(rest := distinct[start:stop]) < 2 or rows < 6:
        return distinct[:0]
    below, above = distinct[:start], distinct[stop:]
    below = below if rest[0] >= 0 else below[below < rest[0] - np.ptp(rest)]
    return np.r_[below, above[above > rest[-1] + np.ptp(rest)]]
