"""Which rows under a header are data. They come in blocks, so that a table of any size is treated alike."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from pyarrow import compute

from sae_jax.data.cells import is_number
from sae_jax.data.layout import SEPARATOR_OPTION, Layout, Row
from sae_jax.data.marks import is_missing_mark
from sae_jax.errors import InputError, listing, warn

_TAIL = 1000  # rows that are held back, since they may prove to be notes or the title of another table
_PAGE = re.compile(r"\b(continued|cont'd|suite|page \d+)\b", re.I)


@dataclass(frozen=True, eq=False)
class Rows:
    """Consecutive rows, empty ones too."""

    cells: pa.Table  # trimmed text, without nulls
    line: np.ndarray
    width: np.ndarray  # the cells that each row had before it was padded

    @cached_property
    def present(self) -> list[np.ndarray]:
        return [compute.binary_length(cells).to_numpy() > 0 for cells in self.cells.columns]

    @cached_property
    def filled(self) -> np.ndarray:
        return np.stack(self.present).sum(0, dtype=np.int32)

    def __len__(self) -> int:
        return len(self.line)

    def __getitem__(self, part: slice) -> "Rows":
        return Rows(self.cells[part], self.line[part], self.width[part])

    def __add__(self, other: "Rows") -> "Rows":
        cells = pa.concat_tables([self.cells, other.cells])
        return Rows(cells, np.r_[self.line, other.line], np.r_[self.width, other.width])

    def only(self, kept: np.ndarray) -> "Rows":
        return self if kept.all() else Rows(self.cells.filter(kept), self.line[kept], self.width[kept])

    def row(self, index: int) -> Row:
        cells = [cells[index].as_py() for cells in self.cells.columns[: self.width[index]]]
        return Row(int(self.line[index]), cells, index > 0 and self.filled[index - 1] == 0)

    def backwards(self, stop: int) -> Iterator[tuple[int, Row]]:
        """The rows before ``stop`` that are not empty, from the last."""
        return ((index, self.row(index)) for index in range(stop - 1, -1, -1) if self.filled[index])


def data_rows(blocks: Iterable[Rows], layout: Layout, separator: str, source: str) -> Iterator[Rows]:
    """Leave out empty rows, repeated headings, the notes under the table and any further table."""
    held, any_data = None, False
    for block in blocks:
        if held is not None and len(held) > _TAIL:
            if len(rows := _checked(held[:-_TAIL], layout, separator, source)):
                any_data = True
                yield rows
            held = held[-_TAIL:]
        held, ended = _one_table(block if held is None else held + block, layout, source)
        if ended:
            break
    last = None if held is None else _checked(_without_notes(held, layout, source), layout, separator, source)
    if last:
        if last.cells[0][-1].as_py().lower() in ("total", "totals", "grand total", "sum"):
            warn(
                f"Line {last.line[-1]} of {source} is read as data. If it is a total of the rest, remove it."
            )
        yield last
    elif not any_data:
        raise InputError(f"{source} has a header and no data rows.")


def _has_numbers(row: Row, layout: Layout) -> bool:
    return any(is_number(row.cells[index]) for index in layout.numeric if index < len(row.cells))


def _possible_headers(rows: Rows, layout: Layout) -> np.ndarray:
    """The few rows that begin as a row of the heading does, or have a word for a number after a break."""
    found = np.zeros(len(rows), bool)
    for row in layout.heading:
        index = row.cells.index(row.content[0])
        found |= compute.equal(rows.cells[index], row.content[0]).to_numpy()
    after_break = np.flatnonzero(rows.filled[:-1] <= 1) + 1
    for index in layout.numeric[:1] if len(after_break) else ():
        words = compute.match_substring_regex(rows.cells[index].take(after_break), r"^\pL").to_numpy()
        found[after_break[words]] = True
    return np.flatnonzero(found)


def _one_table(rows: Rows, layout: Layout, source: str) -> tuple[Rows, bool]:
    """The rows without repeats of the heading, and whether they were cut short at another table."""
    kept = np.ones(len(rows), bool)
    heading, titles = ({row.content for row in part} for part in (layout.heading, layout.titles))
    for index in _possible_headers(rows, layout):
        row, above = rows.row(index), {}
        for place, other in rows.backwards(index):
            if (other.filled > 1 and other.content not in titles) or len(layout.names) == 1:
                break
            above[place] = other
        pages = [at for at, each in above.items() if each.content in titles or _PAGE.search(each.content[0])]
        # A lone cell may also be the id of a row without figures, unless titles are to be expected.
        titled = len(above) > len(pages) and (bool(titles) or any(each.after_gap for each in above.values()))
        if row.content in heading and not titled:
            kept[[index, *pages]] = False
        elif row.content in heading or _is_other_header(rows, index, layout, titled):
            start = min(above) if titled else index
            warn(
                f"A second table begins at line {rows.line[start]} of {source} "
                f"({rows.row(start).content[0][:60]!r}). Only the first is read: give each a file of its own."
            )
            return rows[:start].only(kept[:start]), True
    return rows.only(kept), False


def _is_other_header(rows: Rows, index: int, layout: Layout, titled: bool) -> bool:
    """Whether a row stands apart from those above, and names the columns of numbers beneath it."""
    row, double_spaced = rows.row(index), all(each.after_gap for each in layout.sample[:3])
    if row.filled < 2 or not (titled or (row.after_gap and not double_spaced)):
        return False
    cells = [row.cells[i] for i in layout.numeric if i < len(row.cells) and not is_missing_mark(row.cells[i])]
    named = row.cells[0] == layout.names[0] != "" or (bool(cells) and all(c[0].isalpha() for c in cells))
    below = range(index + 1, min(index + 3, len(rows)))
    return named and not row.is_note and any(_has_numbers(rows.row(i), layout) for i in below)


def _without_notes(rows: Rows, layout: Layout, source: str) -> Rows:
    """Leave out the notes under the table. A row with nothing but an id is data."""
    names = sum(map(bool, layout.names))

    def is_sparse(row: Row) -> bool:
        return row.is_note or row.filled == 1 or (len(row.cells) < names and not row.numbers)

    under: dict[int, Row] = {}
    for index, row in rows.backwards(len(rows)):
        footnote = not _has_numbers(row, layout) if layout.numeric else len(row.cells) < names
        if row.filled == 1 and row.cells[0].startswith("```"):
            rows = rows[:index]
        elif names > 1 and (is_sparse(row) or footnote) and len(under) < _TAIL:
            under = {index: row} | under
        else:
            break
    for index, row in under.items():
        if row.is_note or (is_sparse(row) and _is_prose(row, rows[:index])):
            listed = row.is_note and row.cells[0].endswith(":")  # as under "Footnotes:"
            notes = [each for place, each in under.items() if place >= index and not listed]
            if doubtful := [each for each in notes if not each.is_note or each.cells[0][0] == "*"]:
                warn(
                    f"Line(s) {listing(each.line for each in doubtful)} of {source} look like notes under "
                    f"the table, and are left out. The first begins {doubtful[0].cells[0][:60]!r}."
                )
            return rows[:index]
    return rows


def _is_prose(row: Row, above: Rows) -> bool:
    """Whether a first cell of several words stands apart, or under ids that are all numbers."""
    if " " not in row.cells[0] or row.after_gap:
        return " " in row.cells[0]
    ids = above[-_TAIL:].only(above.filled[-_TAIL:] > 1).cells[0].to_pylist()
    return all(is_number(cell) and " " not in cell for cell in ids)


def _checked(rows: Rows, layout: Layout, separator: str, source: str) -> Rows:
    """The rows that are not empty, with a column for each of the layout's names."""
    named, width, used = layout.named, len(layout.names), rows.filled > 0
    # An unnamed last column is real where most rows fill it, and otherwise holds what spilled over.
    real = sum(any(row.cells[named:]) for row in layout.sample) > len(layout.sample) / 2
    if (spilled := np.any(rows.present[width if real else named :], axis=0)).any():
        raise InputError(
            f"Line(s) {listing(rows.line[spilled])} of {source} have more cells than the header has names "
            f"({named}). Put quotes round cells that contain {separator!r}, name every column, or set "
            f"{SEPARATOR_OPTION}."
        )
    if (short := used & (rows.width < named)).any():
        warn(
            f"Line(s) {listing(rows.line[short])} of {source} have fewer cells than the header has names "
            f"({named}). Their last columns are taken as missing: check that no cell was lost in the middle."
        )
    return Rows(rows.cells.select(range(width)), rows.line, rows.width).only(used)
