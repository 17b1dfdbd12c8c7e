"""Finding the table in delimited text: the separator, the header, and the titles and notes round it."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from sae_jax.data.cells import is_number
from sae_jax.data.marks import is_missing_mark
from sae_jax.errors import InputError, listing, warn

_SAMPLE = 60  # rows that are enough to tell the separator and the shape
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.I)
_NOTE = re.compile(
    r"[#*©]+\s|(?:data )?(?:sources?|(?:foot)?notes?|notas?|quellen?|fuentes?|fontes?|bron|champ|lecture)"
    r"(?:\(s\))?\s*:",
    re.I,
)
_OPTION = "`separator=` (`--separator` on the command line)"


class _Row(NamedTuple):
    line: int
    cells: list[str]
    after_gap: bool

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))


def split_table(text: str, separator: str | None, source: str) -> tuple[list[str], list[list[str]], str]:
    """The names of the columns, their trimmed cells, and the separator."""
    if declared := _DECLARATION.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    separator = separator or find_separator(text)
    return *_split(_read_rows(text, separator, source), separator, source), separator


def split_grid(grid: list[list[str]], source: str) -> tuple[list[str], list[list[str]]]:
    """The names and the cells of the table on a sheet."""
    used = [index for index, cells in enumerate(zip(*grid, strict=True)) if any(cells)]
    rows = [
        _Row(index + 1, [cells[each] for each in used], index > 0 and not any(grid[index - 1]))
        for index, cells in enumerate(grid)
        if any(cells)
    ]
    return _split(rows, ",", source)


def _split(rows: list[_Row], separator: str, source: str) -> tuple[list[str], list[list[str]]]:
    if not rows:
        raise InputError(f"{source} is empty.")
    start = _find_header(rows, source)
    header = rows[start]
    body = [row for row in rows[start + 1 :] if row.cells != header.cells]
    body = _without_labels(header, _without_notes(header, body, source), source)
    if not body:
        raise InputError(f"{source} has a header and no data rows.")
    if body[-1].cells[0].lower() in ("total", "totals", "grand total", "sum"):
        warn(f"Line {body[-1].line} of {source} is read as data. If it is a total of the others, remove it.")
    names, columns = [], []
    for index, cells in enumerate(_transpose(header, body, separator, source)):
        if header.cells[index] or any(cells):
            names.append(header.cells[index] or f"Unnamed: {index}")
            columns.append(cells)
    return names, columns


def _commonest(values: Iterable[int]) -> int:
    return max(((count, value) for value, count in Counter(values).items()), default=(0, 0))[1]


def find_separator(text: str) -> str:
    """The separator that cuts the most numbers out of rows of equal length."""
    lines = [line.strip(" ") for line in islice(io.StringIO(text[:200_000], newline=None), _SAMPLE)]

    def score(separator: str) -> tuple[int, int]:
        if not any(separator in line for line in lines):
            return 0, 0
        try:
            rows = [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if row]
        except csv.Error:
            return 0, 0
        width = _commonest(len(row) for row in rows if len(row) > 1)
        regular = [row for row in rows if len(row) == width]
        if len(regular) < min(2, len(rows)):
            return 0, 0
        return sum(is_number(cell.strip()) for row in regular[-12:] for cell in row), len(regular)

    scores = {separator: score(separator) for separator in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    if any(scores[best]):
        return best
    numbers, regular = score(" ")
    return " " if numbers and regular == sum(bool(line.strip()) for line in lines) else ","


def _read_rows(text: str, separator: str, source: str) -> list[_Row]:
    if separator == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    elif '" ' in text:
        text = re.sub(rf'" +(?={re.escape(separator)}|\r|$)', '"', text, flags=re.M)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    rows, line, after_gap = [], 1, False
    try:
        for raw in reader:
            cells = list(map(str.strip, raw))
            if any(cells) and not (len(cells) == 1 and cells[0].startswith("```")):
                rows.append(_Row(line, cells, after_gap))
            line, after_gap = reader.line_num + 1, not any(cells)
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {source} cannot be split at {separator!r} ({error}). "
            f"Look for a quotation mark without its partner, or set {_OPTION}."
        ) from None
    return rows


def _find_header(rows: list[_Row], source: str) -> int:
    """The first row that is about as full as the rows of data."""
    sample = [row for row in rows[:_SAMPLE] if row.filled > 1] or rows[:1]
    usual, width = _commonest(row.filled for row in sample), _commonest(len(row.cells) for row in sample)

    def is_full(row: _Row) -> bool:
        filled = row.filled + (not row.cells[0])  # a column of row names often has no heading
        return filled >= usual or (len(row.cells) >= width and filled > 0.7 * usual)

    full = [index for index, row in enumerate(rows[:_SAMPLE]) if is_full(row)]
    start = next((index for index in full if not _is_note(rows[index])), full[0])
    # A title cut at its commas can look full. It is prose, and stands apart from the header and the data.
    below = rows[start + 1 : start + 3]
    if len(below) == 2 and " " in rows[start].cells[0] and below[0].after_gap and not below[1].after_gap:
        gaps = all(map(is_missing_mark, below[0].cells[1:]))
        named = start + 1 in full and not below[0].numbers and not gaps
        start += bool(named and below[1].numbers)
    header = rows[start]
    numbers = [cell for cell in header.cells if is_number(cell)]
    if numbers and not _are_headings(numbers, header, start):
        raise InputError(
            f"Line {header.line} of {source} should name the columns, but holds {listing(numbers, 4)}. "
            f"Add a header with a name for each column, or set {_OPTION}."
        )
    if doubtful := [row.line for row in rows[:start] if row.numbers and not _is_note(row)]:
        warn(f"Line(s) {listing(doubtful)} of {source} come before the header, and are left out.")
    return start


def _are_headings(numbers: list[str], header: _Row, start: int) -> bool:
    """Whether the numbers in a header are years or ages, and no row of data."""
    if not all(cell.isdecimal() and len(cell) <= 6 for cell in numbers):
        return False
    words = header.filled - len(numbers)
    years = all(len(cell) in (4, 6) and "1800" <= cell[:4] <= "2100" for cell in numbers)
    return words > 0 and (years or (start == 0 and words > len(numbers) and header.cells[0] not in numbers))


def _is_note(row: _Row) -> bool:
    # "Source: survey, 1989" can be cut into a note and a year; "* Guam, 12.5" is data.
    return bool(_NOTE.match(row.cells[0])) and row.numbers <= row.cells[0][0].isalpha()


def _without_notes(header: _Row, body: list[_Row], source: str) -> list[_Row]:
    """Leave out the notes under the table. A row with nothing but an id is data."""

    def is_sparse(row: _Row) -> bool:
        short = len(row.cells) < header.filled and not row.numbers
        return header.filled > 1 and (_is_note(row) or row.filled == 1 or short)

    end = len(body)
    while end and is_sparse(body[end - 1]):
        end -= 1
    spaced_ids = any(" " in row.cells[0] for row in body[:end]) if end < len(body) else False
    numeric_ids = all(is_number(row.cells[0]) for row in body[:end][-_SAMPLE:])
    for index, row in enumerate(body[end:], end):
        prose = " " in row.cells[0] and (row.after_gap or (numeric_ids and not spaced_ids))
        if _is_note(row) or prose:
            if doubtful := [each for each in body[index:] if not _is_note(each) or each.cells[0][0] == "*"]:
                warn(
                    f"Line(s) {listing(each.line for each in doubtful)} of {source} look like notes under "
                    f"the table, and are left out. The first begins {doubtful[0].cells[0][:60]!r}."
                )
            return body[:index]
    return body


def _without_labels(header: _Row, body: list[_Row], source: str) -> list[_Row]:
    """Leave out a second header row, of labels or units."""
    if len(body) < 2 or body[0].numbers:
        return body
    first = body[0]
    pairs = set(zip(header.cells, first.cells, strict=False))
    if pairs & {("GEO_ID", "Geography"), ("GEO_ID", "id")}:  # as the US Census Bureau writes them
        return body[1:]
    numeric = {i for row in body[1:_SAMPLE] for i, cell in enumerate(row.cells) if is_number(cell)}
    labels = [cell for i, cell in enumerate(first.cells) if i in numeric and not is_missing_mark(cell)]
    if any(cell[0].isdigit() for cell in labels):
        return body
    nameless = first.cells[0] in ("", "-") and (labels or all(map(is_missing_mark, first.cells)))
    if len(set(labels)) > 1 or nameless:
        warn(
            f"Line {first.line} of {source} has no numbers ({listing(map(repr, first.cells), 3)}). "
            "It is taken as a row of labels, and left out."
        )
        return body[1:]
    return body


def _transpose(header: _Row, body: list[_Row], separator: str, source: str) -> list[list[str]]:
    width = len(header.cells)
    named = max(index for index, name in enumerate(header.cells) if name) + 1
    # An unnamed last column is real where most rows fill it, and otherwise holds what spilled over.
    spilled = [row.line for row in body if any(row.cells[named:])]
    if len(spilled) > len(body) / 2:
        spilled = [row.line for row in body if any(row.cells[width:])]
    if spilled:
        raise InputError(
            f"Line(s) {listing(spilled)} of {source} have more cells than the header has names ({named}). "
            f"Put quotes round cells that contain {separator!r}, name every column, or set {_OPTION}."
        )
    if short := [row.line for row in body if len(row.cells) < named]:
        warn(
            f"Line(s) {listing(short)} of {source} have fewer cells than the header has names ({named}). "
            "Their last columns are taken as missing: check that no cell was lost in the middle."
        )
    rows = [row.cells if len(row.cells) >= width else row.cells + [""] * width for row in body]
    return [[cells[index] for cells in rows] for index in range(width)]
