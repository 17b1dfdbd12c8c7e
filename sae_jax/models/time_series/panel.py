"""Where each row lies on the grid of periods by areas."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import limits
from sae_jax.data.columns import identifiers, quoted
from sae_jax.data.periods import Periods, read_periods
from sae_jax.errors import InputError, listing
from sae_kernels.time_series.survey import Grid


@dataclass(frozen=True, eq=False)
class Panel:
    """Areas are numbered in the order of their sorted ids, so that the order of the rows does not matter."""

    keys: pd.DataFrame  # area and any time, as given
    areas: np.ndarray  # (m,): the distinct ids
    area_index: np.ndarray  # (rows,)
    periods: Periods
    labels: np.ndarray  # (rows,): names for messages

    @cached_property
    def grid(self) -> Grid:
        present, periods, areas = (
            np.ones(n, bool) for n in (len(self.keys), self.periods.count, len(self.areas))
        )
        return Grid(present, self.periods.index, self.area_index, periods, areas)

    def rows_of(self, keep_periods: Any) -> tuple[np.ndarray, list[Any] | None]:
        """The rows in some periods, and those periods as plain values in the column's own spelling."""
        index = self.periods.index
        if keep_periods is None:
            return np.arange(len(index)), None
        several = isinstance(keep_periods, Iterable) and not isinstance(keep_periods, str)
        wanted = list(keep_periods) if several else [keep_periods]
        places, times = self.periods.locate(wanted), self.keys["time"]
        absent = [value for value, there in zip(wanted, np.isin(places, index), strict=True) if not there]
        if absent or not wanted:
            raise InputError(
                f"keep_periods names {quoted(absent) or 'no period'}, but must name periods that have rows. "
                f"These run from {times.iloc[index.argmin()]} to {times.iloc[index.argmax()]}."
            )
        named = times.iloc[[np.argmax(index == place) for place in np.unique(places)]].tolist()
        plain = [value if isinstance(value, int | float) else str(value) for value in named]
        return np.flatnonzero(np.isin(index, places)), plain


def _texts(values: pd.Series, template: str) -> np.ndarray:
    codes, distinct = pd.factorize(values)
    return np.array([template.format(str(v).removesuffix(" 00:00:00")) for v in distinct], object)[codes]


def read_panel(frame: pd.DataFrame, area: str | None, time: str | None, time_step: Any) -> Panel:
    """Without ``time`` there is one period, and then without ``area`` the rows are numbered."""
    if len(frame) == 0:
        raise InputError("The data have no rows.")
    if time is not None and area in (None, time):
        raise InputError("`time` needs `area`, another column, which says what area each row belongs to.")
    ids = pd.Series(range(len(frame))) if area is None else identifiers(frame, area, "area")
    keys, labels = pd.DataFrame({"area": ids}), _texts(ids, "{}")
    if time is None:
        periods = Periods(np.zeros(len(frame), int), 1, 1, "number", 0, {})
    else:
        keys["time"] = identifiers(frame, time, "time")
        periods = read_periods(keys["time"], time, time_step)
        labels = labels + _texts(keys["time"], " ({})")
    area_index, areas = pd.factorize(ids.to_numpy(), sort=True)
    panel = Panel(keys, np.asarray(areas), area_index, periods, labels)
    if (repeated := pd.Index(panel.grid.cells).duplicated()).any():
        which = listing(dict.fromkeys(labels[repeated]))
        raise InputError(
            f"Column {area!r} has more than one row for area(s) {which}. For a panel, give `time`."
            if time is None
            else f"Columns {area!r} and {time!r} have more than one row for the same area and period: "
            f"{which}. Keep one row for each pair."
        )
    limits.check_panel(len(areas), periods.count, periods.spacing)
    return panel
