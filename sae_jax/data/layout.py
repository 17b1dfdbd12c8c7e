"""Finding the table in the first rows of a file or sheet: its header, and the titles and labels round it."""

import re
from collections import Counter
from collections.abc import Iterable
from itertools import accumulate, zip_longest
from typing import NamedTuple

from sae_jax.data.cells import is_number
from sae_jax.data.marks import is_missing_mark
from sae_jax.errors import InputError, listing, warn

SAMPLE = 60  # rows that are enough to tell the separator and the shape
SEPARATOR_OPTION = "`separator=` (`--separator` on the command line)"
_NOTE = re.compile(
    r"[#*©]+\s|(?:data )?(?:sources?|(?:foot)?notes?|notas?|quellen?|fuentes?|fontes?|bron|champ|lecture"
    r"|symbol legend|how to cite|renvois)(?:\(s\))?\s*:",
    re.I,
)


class Row(NamedTuple):
    """A row that is not empty, with its cells trimmed."""

    line: int
    cells: list[str]
    after_gap: bool

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def content(self) -> tuple[str, ...]:
        return tuple(filter(None, self.cells))

    @property
    def is_note(self) -> bool:
        # "Source: survey, 1989" can be cut into a note and a year; "* Guam, 12.5" is data.
        return bool(_NOTE.match(self.cells[0])) and self.numbers <= self.cells[0][0].isalpha()


class Layout(NamedTuple):
    """What the first rows show of a table."""

    names: list[str]  # empty for a column without a heading
    titles: list[Row]
    heading: list[Row]  # the header, with any rows that span it or label it
    sample: list[Row]  # the first rows under the heading
    numeric: list[int]  # the columns, after the first, that have numbers in the sample

    @property
    def named(self) -> int:
        """The columns up to the last that has a name."""
        return max(index for index, name in enumerate(self.names) if name) + 1


def commonest(values: Iterable[int]) -> int:
    return max(((count, value) for value, count in Counter(values).items()), default=(0, 0))[1]


def find_layout(rows: list[Row], source: str) -> Layout:
    """From the first rows of a table: twice ``SAMPLE`` of them are enough."""
    if not rows:
        raise InputError(f"{source} is empty.")
    start, stop, names = _spanning(rows, _find_header(rows))
    header = rows[start]
    numbers = [cell for cell in header.cells if is_number(cell)]
    if numbers and stop == start + 1 and not _are_headings(numbers, header, start):
        raise InputError(
            f"Line {header.line} of {source} should name the columns, but holds {listing(numbers, 4)}. "
            f"Add a header with a name for each column, or set {SEPARATOR_OPTION}."
        )
    if doubtful := [row.line for row in rows[:start] if row.numbers and not row.is_note]:
        warn(f"Line(s) {listing(doubtful)} of {source} come before the header, and are left out.")
    stop += _is_labelled(header, [row for row in rows[stop:] if row.cells != header.cells], source)
    sample = rows[stop : stop + SAMPLE]
    return Layout(names, rows[:start], rows[start:stop], sample, sorted(_numeric(sample) - {0}))


def _numeric(rows: list[Row]) -> set[int]:
    return {index for row in rows for index, cell in enumerate(row.cells) if is_number(cell)}


def _find_header(rows: list[Row]) -> int:
    """The first row that is about as full as the rows of data."""
    sample = [row for row in rows[:SAMPLE] if row.filled > 1] or rows[:1]
    # Footnotes can outnumber the rows of a short table.
    notes = next((index for index, row in enumerate(rows) if row.is_note and index > 2), len(rows))
    if any(row.numbers > 1 for row in rows[:notes]):
        sample = [row for row in sample if row.line <= rows[notes - 1].line] or sample
    usual, width = commonest(row.filled for row in sample), commonest(len(row.cells) for row in sample)

    def is_full(row: Row) -> bool:
        filled = row.filled + (not row.cells[0])  # a column of row names often has no heading
        return filled >= usual or (len(row.cells) >= width and filled > 0.7 * usual)

    full = [index for index, row in enumerate(rows[:SAMPLE]) if is_full(row)]
    start = next((index for index in full if not rows[index].is_note), full[0])
    # A title cut at its commas can look full. It is prose, and stands apart from the header and the data.
    below = rows[start + 1 : start + 3]
    if len(below) == 2 and " " in rows[start].cells[0] and below[0].after_gap and not below[1].after_gap:
        gaps = all(map(is_missing_mark, below[0].cells[1:]))
        named = start + 1 in full and not below[0].numbers and not gaps
        start += bool(named and below[1].numbers)
    return start


def _spanning(rows: list[Row], start: int) -> tuple[int, int, list[str]]:
    """The first row of the header, the row after it, and the names.

    A header that repeats its names, or lacks some, may be one of two rows, as in 2031 over Mean and Error.
    """
    header = rows[start]
    repeats = len(set(header.content)) < header.filled
    pairs = [start - 1] if repeats and start > 0 and not rows[start - 1].is_note else []
    if len(rows) > start + 2 and not (lower := rows[start + 1]).numbers and lower.cells != header.cells:
        words = {index for index, cell in enumerate(lower.cells) if not is_missing_mark(cell)}
        gaps = {index for index, cell in enumerate(header.cells) if index and not cell}
        if (repeats or gaps & words) and words & _numeric(rows[start + 2 : start + SAMPLE]):
            pairs.append(start)
    for top in pairs:
        spans: Iterable[str] = accumulate(rows[top].cells, lambda left, cell: cell or left)
        parts = zip_longest(rows[top].cells, spans, rows[top + 1].cells, fillvalue="")
        names = [f"{span} {low}".strip() if low and low != own else own for own, span, low in parts]
        if len(set(filter(None, names))) == sum(map(bool, names)):
            return top, top + 2, names
    return start, start + 1, header.cells


def _are_headings(numbers: list[str], header: Row, start: int) -> bool:
    """Whether the numbers in a header are years or ages, and no row of data."""
    if not all(cell.isdecimal() and len(cell) <= 6 for cell in numbers):
        return False
    words = header.filled - len(numbers)
    years = all(len(cell) in (4, 6) and "1800" <= cell[:4] <= "2100" for cell in numbers)
    return words > 0 and (years or (start == 0 and words > len(numbers) and header.cells[0] not in numbers))


def _is_labelled(header: Row, body: list[Row], source: str) -> bool:
    """Whether the first row under the header holds labels or units."""
    if len(body) < 2 or body[0].numbers:
        return False
    first = body[0]
    pairs = set(zip(header.cells, first.cells, strict=False))
    if pairs & {("GEO_ID", "Geography"), ("GEO_ID", "id")}:  # as the US Census Bureau writes them
        return True
    numeric = _numeric(body[1:SAMPLE])
    labels = [cell for i, cell in enumerate(first.cells) if i in numeric and not is_missing_mark(cell)]
    if any(re.match(r"[-−+:]? ?\d|: ", cell) for cell in labels):
        return False
    nameless = first.cells[0] in ("", "-") and (labels or all(map(is_missing_mark, first.cells)))
    if len(set(labels)) > 1 or nameless:
        warn(
            f"Line {first.line} of {source} has no numbers ({listing(map(repr, first.cells), 3)}). "
            "It is taken as a row of labels, and left out."
        )
        return True
    return False
