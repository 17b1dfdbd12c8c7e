"""Reading one value of a time column: a number, a date, or text such as 2005-01 and 2005Q1."""

import datetime
import math
import re
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

MONTHS_IN = {"month": 1, "quarter": 3, "half-year": 6, "year": 12}
DAYS_IN = {"day": 1, "week": 7}

_MONTH_NAMES = "january february march april may june july august september october november december"
_LETTERS = {"m": "month", "q": "quarter", "t": "quarter", "h": "half-year", "s": "half-year", "w": "week"}
_FREQUENCIES = {"Y": "year", "A": "year", "Q": "quarter", "M": "month", "W": "week"}
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-/_:., ]*"
_PART = r"(?P<letter>[mqthsw])(?P<part>\d\d?)"
_NAME = r"(?P<name>[a-z]{3,9})"
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-/_ ](?P<part>\d\d?)",
        rf"(?P<part>\d\d?)[-/_ ]{_YEAR}",
        _YEAR + _GAP + _PART,
        rf"{_PART}[-/_:., ]+{_YEAR}",
        rf"(?P<part>\d)(?P<letter>[qth]){_GAP}{_YEAR}",
        _YEAR + _GAP + _NAME,
        _NAME + _GAP + _YEAR,
    )
]
_DATE = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?:[t ]\d\d:\d\d[\d:.+z -]*)?")
_NAMED_DATE = re.compile(rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_YEAR}")
_MONTH_FIRST = re.compile(rf"{_NAME}{_GAP}(?P<day>\d\d?)[-/, ]+{_YEAR}")
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?")


class Moment(NamedTuple):
    """``unit`` is "number", "date", or the calendar unit that the value names, which begins on ``day``."""

    unit: str
    number: float = math.nan
    day: datetime.date = datetime.date.min


def _part_of_year(year: int, unit: str, part: int) -> Moment:
    if unit == "week":
        return Moment(unit, day=datetime.date.fromisocalendar(year, part, 1))
    return Moment(unit, day=datetime.date(year, (part - 1) * MONTHS_IN[unit] + 1, 1))


def _month(start: str) -> int:
    return [name.startswith(start) for name in _MONTH_NAMES.split()].index(True) + 1


def _from_text(text: str) -> Moment | None:
    if _NUMBER.fullmatch(text):
        return Moment("number", float(text))
    if match := _DATE.fullmatch(text):
        return Moment("date", day=datetime.date(*map(int, match.groups())))
    if match := _NAMED_DATE.fullmatch(text) or _MONTH_FIRST.fullmatch(text):
        return Moment("date", day=datetime.date(int(match["year"]), _month(match["name"]), int(match["day"])))
    for pattern in _PATTERNS:
        if match := pattern.fullmatch(text):
            found = match.groupdict()
            part = _month(found["name"]) if "name" in found else int(found["part"])
            return _part_of_year(int(found["year"]), _LETTERS[found.get("letter", "m")], part)
    return None


def read_moment(value: object) -> Moment | None:
    """What a value says on its own, or None if it is not a time."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, bool) or value is pd.NaT:
        return None
    if isinstance(value, pd.Period):
        unit = _FREQUENCIES.get(value.freqstr.lstrip("0123456789")[0], "day")
        first = value.asfreq("D", "start")
        return Moment(unit, day=datetime.date(first.year, first.month, first.day))
    if isinstance(value, datetime.date):
        return Moment("date", day=datetime.date(value.year, value.month, value.day))
    if isinstance(value, Real | Decimal):
        return Moment("number", float(value)) if math.isfinite(value) else None
    try:
        return _from_text(value.strip().lower()) if isinstance(value, str) else None
    except ValueError:
        return None


def decode(number: float) -> Moment | None:
    """The time that digits spell: 2005, 20051 (a quarter), 200501 or 20050131."""
    digits = f"{number:.0f}"
    if number % 1 or not "1700" <= digits[:4] <= "2200":
        return None
    year, rest = int(digits[:4]), digits[4:]
    try:
        if len(digits) == 8:
            return Moment("date", day=datetime.date(year, int(rest[:2]), int(rest[2:])))
        return _part_of_year(year, {4: "year", 5: "quarter", 6: "month"}[len(digits)], int(rest or 1))
    except (KeyError, ValueError):
        return None


def split_year(value: object) -> Moment | None:
    """A school or fiscal year, such as 2005-06 or 2005/2006."""
    match = re.fullmatch(r"\s*([12]\d{3})[-/–](\d\d|\d{4})\s*", value) if isinstance(value, str) else None
    if match and str(int(match[1]) + 1).endswith(match[2]):
        return _part_of_year(int(match[1]), "year", 1)
    return None
