"""Every record of a census, encoded as the sample is, to be fetched area by area.

The source is read once, in pieces. Each piece is sorted by area and put in a spool, which moves from memory
to an unnamed temporary file as it grows. Neither the order of the rows nor the size of the pieces can be told
from what is fetched.
"""

import re
import tempfile
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sae_jax.data import limits
from sae_jax.data.area_matching import as_text
from sae_jax.data.census_columns import CensusColumns
from sae_jax.data.formulas import Design
from sae_jax.errors import InputError, warn

_PIECE = 2**21  # entries of the design that are encoded at a time
_IN_MEMORY = 2**28  # bytes of the spool


class _Spool:
    """Rows of numbers that several threads can read."""

    def __init__(self, content: bytes = b"") -> None:
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)
        self._file.write(content)

    def append(self, rows: np.ndarray) -> int:
        """Returns the byte at which they start."""
        try:
            start = self._file.seek(0, 2)
            self._file.write(rows.data.cast("B"))
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"The population does not fit in the temporary folder {tempfile.gettempdir()} "
                f"({error.strerror}). Set TMPDIR to one with {rows[0].nbytes} bytes free for each record."
            ) from None
        return start

    def read_into(self, rows: np.ndarray, start: int) -> None:
        with self._lock:
            self._file.seek(start)
            self._file.readinto(rows.data.cast("B"))

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            self._file.seek(0)
            return _Spool, (self._file.read(),)


def ranking(matrix: np.ndarray, weights: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """An order of rows that depends on their values alone, and not on the units that ``scales`` give."""
    factors = np.sin(np.arange(1, len(scales) + 1) ** 1.5) / scales
    return np.argsort(np.einsum("np,p->n", matrix, factors) + np.log(weights))


def scales_of(matrix: np.ndarray) -> np.ndarray:
    return np.where(np.ptp(matrix, axis=0) > 0, np.ptp(matrix, axis=0), np.inf)


class Households:
    """Rows of a design with positive weights, by area.

    Attributes:
        count, size: (areas,), the rows and the sum of their weights.
        totals, squares: (areas, p), the weighted sums of the columns and of their squares.
    """

    def __init__(self, scales: np.ndarray) -> None:
        """``scales`` are those of ``ranking``."""
        self._scales, self._spool = scales, _Spool()
        #: For each piece, a row for each area in it: the area, its first byte, its rows, and their sums.
        self._pieces: list[np.ndarray] = []

    def add(self, area: np.ndarray, matrix: np.ndarray, weights: np.ndarray) -> None:
        if not len(area):
            return
        count = np.bincount(area)
        order = np.argsort(area.astype(np.min_scalar_type(len(count))), kind="stable")  # a radix sort
        rows, present = np.column_stack([matrix, weights]).take(order, axis=0), np.flatnonzero(count)
        first, weighted = (count.cumsum() - count)[present], rows[:, :-1] * rows[:, -1:]
        sums = (np.add.reduceat(x, first) for x in (rows[:, -1], weighted, weighted * rows[:, :-1]))
        start = self._spool.append(rows) + first * rows[0].nbytes
        self._pieces.append(np.column_stack([present, start, count[present], *sums]))

    def close(self, place: np.ndarray) -> None:
        """After the last piece. ``place`` gives each area the number by which it is to be known."""
        table = np.vstack([np.empty((0, 4 + 2 * len(self._scales))), *self._pieces])
        area = place[table[:, 0].astype(int)]
        sums = np.column_stack([np.bincount(area, column, len(place)) for column in table[:, 2:].T])
        self.count, self.size = sums[:, 0].astype(int), sums[:, 1]
        self.totals, self.squares = np.hsplit(sums[:, 2:], 2)
        self._parts = table[np.argsort(area, kind="stable"), 1:3].astype(np.int64)
        self._first, self._pieces = np.append(0, np.bincount(area, minlength=len(place)).cumsum()), []

    def of_area(self, area: int) -> tuple[np.ndarray, np.ndarray]:
        """The design (n, p) and the weights (n,)."""
        rows, done = np.empty((self.count[area], len(self._scales) + 1)), 0
        for start, length in self._parts[self._first[area] : self._first[area + 1]].tolist():
            self._spool.read_into(rows[done : done + length], start)
            done += length
        rows = rows.take(ranking(rows[:, :-1], rows[:, -1], self._scales), axis=0)
        return rows[:, :-1], rows[:, -1]


def _pieces(columns: CensusColumns, rows: int) -> Iterator[pa.Table]:
    """Small batches are joined, since each piece costs time for every area in it."""
    held: list[pa.Table] = []
    for batch in columns.batches(rows):
        if held and (sum(map(len, held)) + len(batch) > rows or batch.schema != held[0].schema):
            yield pa.concat_tables(held).unify_dictionaries()
            held = []
        held.append(batch)
    if held:
        yield pa.concat_tables(held).unify_dictionaries()


def _natural(label: Any) -> tuple[list[Any], str]:
    """Sorts 9 before 10, as numbers and as text."""
    parts = re.split(r"([0-9]+)", text := as_text(label))
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text


def read_households(
    source: Any, design: Design, sample: pd.DataFrame, area: str, weights: str | None
) -> tuple[pd.Series, Households]:
    """The ids of the areas in order, and their records. The arguments are those of ``CensusColumns``."""
    columns, weightless = CensusColumns(source, design, sample, area, weights), 0
    known: dict[Any, int] = {}
    households = Households(scales_of(design.matrix))
    for piece in _pieces(columns, max(_PIECE // len(design.names), 1)):
        columns.ids(piece)
        codes, ids = pd.factorize(piece[area].to_pandas())
        number = np.array([known.setdefault(each, len(known)) for each in ids.tolist()], np.int64)[codes]
        limits.check_areas(len(known))
        weight, labels = columns.weights(piece), np.asarray(ids)[codes]
        if not (kept := weight > 0).all():
            piece, number, weight, labels = piece.filter(kept), number[kept], weight[kept], labels[kept]
            weightless += int((~kept).sum())
        if len(piece):
            households.add(number, columns.matrix(piece, labels), weight)
    areas = columns.areas(list(known))
    order = sorted(range(len(areas)), key=[_natural(each) for each in areas].__getitem__)
    areas = areas.iloc[order].reset_index(drop=True)
    households.close(np.argsort(order))
    columns.refuse_empty(areas, households.size)
    if weightless:
        warn(
            f"{weightless:,} record(s) of the population have a weight of 0 in {weights!r}, and count for "
            "nothing."
        )
    return areas, households
