"""The areas of one period or indicator, whose draws are read in blocks to spare memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import ids_of, record_of
from sae_jax.analysis.changes import rows_in
from sae_jax.data.columns import id_names, quantity_key
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import some
from sae_jax.results.record import Record

_BLOCK = 2**16  # values, few enough to stay in the processor's cache


@dataclass(frozen=True)
class Section:
    """The rows of a fit that are compared with each other."""

    record: Record
    rows: np.ndarray

    @property
    def ids(self) -> pd.Index:
        return ids_of(self.record.rows.iloc[self.rows])

    @property
    def theta(self) -> np.ndarray:
        """The draws (chain, draw, row) of the whole fit."""
        if self.record.draws is None:
            raise InputError(
                f"This needs posterior draws, and a fit by {self.record.method!r} has none. "
                "Use model.sample(), or --method mcmc on the command line."
            )
        return self.record.draws["theta"]

    @property
    def count(self) -> int:
        """The draws of all chains."""
        return self.theta.shape[0] * self.theta.shape[1]

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Successive draws (draw, area) in float64, with their positions among all ``count``."""
        step, done = max(1, _BLOCK // len(self.rows)), 0
        for chain in self.theta:
            for start in range(0, len(chain), step):
                block = np.ascontiguousarray(chain[start : start + step, self.rows], float)
                if not np.isfinite(block).all():
                    raise InputError(
                        f"Area(s) {listing(self.ids[~np.isfinite(block).all(0)])} have missing or infinite "
                        "draws, so the areas cannot be compared. See the fit's warnings, and sample again."
                    )
                yield slice(done, done + len(block)), block
                done += len(block)

    def expectation(self, statistic: Callable[[np.ndarray], np.ndarray] = np.asarray) -> np.ndarray:
        """The posterior mean of a statistic that has a row for each draw; by default, of the values."""
        return np.sum([statistic(block).sum(0) for _, block in self.blocks()], axis=0) / self.count

    def pooled(self) -> np.ndarray:
        """Every draw of every area, sorted. This is the only full copy that is ever made."""
        pooled = np.empty((self.count, len(self.rows)), self.theta.dtype)
        for where, block in self.blocks():
            pooled[where] = block
        pooled = pooled.ravel()
        pooled.sort()
        return pooled

    def labelled(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table about the whole section, with any ``time`` or ``indicator`` in front."""
        for place, name in enumerate(id_names(self.record.rows)[1:]):
            table.insert(place, name, self.record.rows[name].array.take([self.rows[0]] * len(table)))
        return table


def sections(fit: Fit, time: Any, indicator: Any, *, compared: bool = True) -> list[Section]:
    """The period and the indicator named, or else each one."""
    record = record_of(some(fit, indicator))
    periods = _periods(record, time, compared)
    if not (key := quantity_key(record.rows)):
        return [Section(record, rows) for rows in periods]
    codes = pd.factorize(record.rows[key])[0]
    return [Section(record, rows[codes[rows] == code]) for rows in periods for code in np.unique(codes[rows])]


def _periods(record: Record, time: Any, compared: bool) -> list[np.ndarray]:
    """The rows of each. Where areas are ``compared``, a period that lacks some warns."""
    if "time" not in record.rows:
        if time is not None:
            raise InputError(f"time={time!r} names a period, but this fit has none. Leave it out.")
        return [np.arange(len(record.rows))]
    times, areas = record.rows["time"], record.rows["area"]
    if time is None:
        codes, periods = pd.factorize(times)
        groups = [np.flatnonzero(codes == code) for code in range(len(periods))]
    else:
        groups = [rows_in(record, time, "time")]
    every = pd.Index(areas.unique())
    if compared and (short := [rows for rows in groups if len(rows) < len(every)]):
        absent = dict.fromkeys(area for rows in short for area in every[~every.isin(areas.iloc[rows])])
        warn(
            f"Area(s) {listing(absent)} have no row in some of {listing(times.iloc[r[0]] for r in short)}, "
            "where the others are compared without them. Give the model a row for each area and period; "
            "its direct estimate may be empty."
        )
    return groups


def by_area(parts: list[Section], columns: Callable[[Section], dict[str, np.ndarray]]) -> pd.DataFrame:
    """The ids and each section's columns, in the order of the fit's rows."""
    table = pd.concat([pd.DataFrame(columns(part), part.rows) for part in parts]).sort_index()
    ids = (rows := parts[0].record.rows)[id_names(rows)].iloc[table.index]
    return pd.concat([ids.reset_index(drop=True), table.reset_index(drop=True)], axis=1)
