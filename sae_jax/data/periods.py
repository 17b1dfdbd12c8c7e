"""From a time column to places on an evenly spaced grid, which has every period from first to last."""

import calendar
import datetime
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import quoted
from sae_jax.data.limits import MOST_PERIODS
from sae_jax.data.period_spellings import DAYS_IN, MONTHS_IN, Moment, decode, read_moment, split_year
from sae_jax.errors import InputError, listing, warn

_LENGTH = DAYS_IN | {unit: 30 * months for unit, months in MONTHS_IN.items()} | {"date": 1}
_STEP = re.compile(rf"\s*(\d+\.?\d*|\.\d+)?\s*(?:({'|'.join(DAYS_IN | MONTHS_IN)})s?)?\s*")


@dataclass(frozen=True, eq=False)
class Periods:
    """A time column on its grid.

    Attributes:
        index: Each row's period, counted from 0.
        count: The periods of the grid, those without a row included.
        step, unit: The length of a period: so many of a calendar unit, or of "number".
        origin: The first period, in that unit.
        places: The period of each distinct value, by its text.
    """

    index: np.ndarray
    count: int
    step: float
    unit: str
    origin: float
    places: dict[str, int]

    @property
    def spacing(self) -> str:
        """The length of a period, as ``time_step`` takes it."""
        return _spacing(self.step, self.unit)

    def locate(self, values: Iterable[Any]) -> np.ndarray:
        """The period of each value, in any spelling; −1 where it is none of the grid's."""
        return np.array([self._place(value) for value in values], dtype=int)

    def _place(self, value: Any) -> int:
        if str(value) in self.places:
            return self.places[str(value)]
        moment = read_moment(value)
        if moment and moment.unit == "number" and self.unit != "number":
            moment = decode(moment.number)
        if moment is None or (moment.unit == "number") != (self.unit == "number"):
            return -1
        if _LENGTH.get(moment.unit, 0) > _LENGTH.get(self.unit, 0):
            return -1
        place = (_counted(moment, self.unit) - self.origin) / self.step
        return round(place) if abs(place - round(place)) < 1e-6 and 0 <= round(place) < self.count else -1


def _spacing(step: float, unit: str) -> str:
    return f"{step:.12g}" if unit == "number" else f"{step:.12g} {unit}{'s' * (step != 1)}"


def _counted(moment: Moment, unit: str) -> float:
    """Whole units since a fixed start. Weeks begin on Monday."""
    if unit in MONTHS_IN:
        return (12 * moment.day.year + moment.day.month - 1) // MONTHS_IN[unit]
    return moment.number if unit == "number" else (moment.day.toordinal() - 1) // DAYS_IN[unit]


def _read_step(step: object) -> tuple[float | None, str | None]:
    if step is None:
        return None, None
    match = _STEP.fullmatch(str(step).lower())
    size = float(match[1] or 1) if match and any(match.groups()) else 0
    if not match or size <= 0 or (match[2] and size % 1):
        raise InputError(
            "time_step must be a positive number, or 'day', 'week', 'month', 'quarter' or 'year', or a "
            f"multiple such as '6 months'; not {step!r}."
        )
    return size, match[2]


def _read_values(values: Sequence[Any], name: str, unit: str | None) -> list[Moment]:
    moments, years = [read_moment(v) for v in values], [split_year(v) for v in values]
    if all(years) and (not all(moments) or (len(values) > 1 and unit != "month")):
        if all(moments) and unit is None:
            message = f"Column {name!r} (`time`) is read as years that span two, {quoted(values, 3)}."
            warn(f"{message} Confirm it with time_step='year', or set time_step='month'.")
        moments = years
    if unread := [value for value, moment in zip(values, moments, strict=True) if moment is None]:
        raise InputError(
            f"Column {name!r} (`time`) has {quoted(unread, 5)}, which cannot be read as a period. Write "
            "integers, dates with the year first (2005-01-31), months (2005-01) or quarters (2005Q1)."
        )
    read = [moment for moment in moments if moment]
    examples = {moment.unit: value for moment, value in zip(read, values, strict=True)}
    if len(examples) > 1:
        raise InputError(
            f"Column {name!r} (`time`) mixes kinds of period: {quoted(examples.values())}. Write all one way."
        )
    return read


def _decoded(moments: list[Moment], name: str, size: float | None, unit: str | None) -> list[Moment]:
    """Numbers such as 200512 and 200601 as the neighbours that they spell; other numbers as they are."""
    coded = [code for moment in moments if (code := decode(moment.number))]
    spelt = len(coded) == len(moments) and len({code.unit for code in coded}) == 1
    shown = listing((f"{number:.12g}" for number in sorted(moment.number for moment in moments)), 4)
    if unit is not None:
        if not spelt:
            raise InputError(f"Column {name!r} (`time`) has plain numbers ({shown}): so must time_step be.")
        return coded
    if size is not None or not spelt or coded[0].unit == "year":
        return moments
    kind = coded[0].unit
    if kind == "date":
        return coded
    if len({code.day.year for code in coded}) == 1:
        return coded if kind == "month" else moments
    if kind == "month" and max(code.day.month for code in coded) <= 4:
        raise InputError(
            f"Column {name!r} (`time`) has {shown}, which could be months or quarters. "
            "Set time_step='month', or write quarters as 2005Q1."
        )
    warn(
        f"Column {name!r} (`time`) has {shown}, which are read as a year and a {kind}. Confirm it with "
        f"time_step={kind!r}, or set time_step=1 if they are plain numbers."
    )
    return coded


def _unit_of_dates(days: list[datetime.date], name: str) -> str:
    """The longest calendar unit that the dates keep to."""
    latest = max(day.day for day in days)
    lengths = [calendar.monthrange(day.year, day.month)[1] for day in days]
    if all(day.day == min(latest, length) for day, length in zip(days, lengths, strict=True)):
        months = math.gcd(*(day.month - days[0].month for day in days), 12)
        return "year" if months == 12 else "quarter" if months % 3 == 0 else "month"
    gaps = np.diff(sorted({day.toordinal() for day in days}))
    common = math.gcd(*gaps)
    if gaps.min() > max(common, 4):
        raise InputError(
            f"The dates in column {name!r} (`time`), {quoted(sorted(days), 4)}, are not evenly spaced. Say "
            "what period each stands for, as in time_step='month'."
        )
    return "week" if common % 7 == 0 else "day"


def _check_grid(places: np.ndarray, values: Sequence[Any], name: str, spacing: str, stated: bool) -> None:
    whole = np.abs(places - places.round()) < (1e-3 if stated else 1e-9)
    count, first, last = places.max() + 1, values[int(places.argmin())], values[int(places.argmax())]
    if not whole.all():
        raise InputError(
            f"Column {name!r} (`time`) has {quoted(np.array(values, object)[~whole], 5)}, not a whole number "
            f"of steps of {spacing} after {first}. Correct them, set time_step, or write months as 2005-01."
        )
    if count > MOST_PERIODS or (not stated and count > max(200, 20 * len(places))):
        raise InputError(
            f"Column {name!r} (`time`) runs from {first} to {last}: {count:,.0f} periods in steps of "
            f"{spacing}, of which {len(places):,} have rows. Correct any mistyped period, or set time_step "
            f"to the length of one. At most {MOST_PERIODS:,} periods can be fitted."
        )


def _warn_of_gaps(places: np.ndarray, values: Sequence[Any], name: str, unit: str) -> None:
    """Warn of periods that no row has, since they may come from a wrong idea of the step."""
    used, first = np.unique(places, return_index=True)
    gaps = np.diff(used)
    if not (gaps > 1).any():
        return
    one, common = _spacing(1, unit), math.gcd(*gaps)
    before = [values[row] for row in first[:-1][gaps > 1]]
    cure = f"Confirm it with time_step={one!r}"
    if common > 1:
        cure += f", or set time_step={_spacing(common, unit)!r} if these are consecutive periods"
    warn(
        f"Column {name!r} (`time`) is read in steps of {one}, and has no rows for {(gaps - 1).sum():,} "
        f"period(s), after {quoted(before, 5)}. They stay as gaps in the trend and the lags. {cure}."
    )


def read_periods(times: pd.Series, name: str, step: object = None) -> Periods:
    """Place a complete column on a grid. ``step`` is the user's ``time_step``."""
    size, unit = _read_step(step)
    codes, distinct = pd.factorize(times)
    moments = _read_values(values := list(distinct), name, unit)
    if moments[0].unit == "number":
        moments = _decoded(moments, name, size, unit)
    own = moments[0].unit
    if unit is None:
        unit = _unit_of_dates([moment.day for moment in moments], name) if own == "date" else own
    elif _LENGTH[unit] < _LENGTH[own] and (unit in DAYS_IN) != (own in DAYS_IN):
        raise InputError(f"Column {name!r} (`time`) has {own}s, which cannot be counted in {unit}s.")
    counts = np.array([_counted(moment, unit) for moment in moments], dtype=float)
    size = size or 1
    exact = (counts - counts.min()) / size
    _check_grid(exact, values, name, _spacing(size, unit), step is not None)
    places = exact.round().astype(int)
    if step is None:
        _warn_of_gaps(places, values, name, unit)
    by_text = dict(zip(map(str, values), places.tolist(), strict=True))
    return Periods(places[codes], int(places.max()) + 1, size, unit, counts.min(), by_text)
