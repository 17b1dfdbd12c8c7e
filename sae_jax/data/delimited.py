"""Delimited text of any size, as blocks of cells. The head gives the layout, and Arrow parses the rest."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from sae_jax.data.body import Rows, data_rows
from sae_jax.data.cells import is_number
from sae_jax.data.layout import SAMPLE, SEPARATOR_OPTION, Layout, Row, commonest, find_layout
from sae_jax.errors import InputError

_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.I)
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_LONGEST_ROW = 1 << 22  # characters
_R_MISSING = "NA"
_MAY_PAD = ' \t\v\f\x1c\x1d\x1e\x1f"'  # ASCII's white space, and the quotes that can hold more


class Delimited(NamedTuple):
    names: list[str]  # empty for a column without a heading
    separator: str
    blocks: Iterator[pa.Table]  # of trimmed text, a column for each name


def read_delimited(texts: Iterator[str], separator: str | None, source: str) -> Delimited:
    """The table in a text that comes in blocks."""
    head = ""
    for text in texts:
        head += text
        if head.count("\n") > 10 * SAMPLE:
            break
    if declared := _DECLARATION.match(head):
        separator, head = separator or declared[1], head[declared.end() :]
    syntax = _Syntax(separator or _find_separator(head), source)
    records = dict(islice(syntax.first_rows(head), 2 * SAMPLE))
    layout = find_layout([row for row, _ in records.values()], source)
    first = layout.heading[-1].line
    parser = _Parser(syntax, layout, {line: head[span] for line, (_, span) in records.items()})
    start = records[first][1].stop
    blocks = parser.blocks(chain([head[start:]], texts), head.count("\n", 0, start) + 1)
    tables = (rows.cells for rows in data_rows(blocks, layout, syntax.separator, source))
    return Delimited(layout.names, syntax.separator, tables)


def _find_separator(text: str) -> str:
    """The separator that cuts the most numbers out of rows of equal length."""
    lines = [line.strip(" ") for line in islice(io.StringIO(text[:200_000]), SAMPLE)]

    def score(separator: str) -> tuple[int, int]:
        if not any(separator in line for line in lines):
            return 0, 0
        try:
            rows = [row for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if row]
        except csv.Error:
            return 0, 0
        width = commonest(len(row) for row in rows if len(row) > 1)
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


class _Syntax:
    """Where rows end. Arrow reads on past a stray quotation mark, so that is looked for first."""

    def __init__(self, separator: str, source: str) -> None:
        self.separator, self.source = separator, source
        between, pad = re.escape(separator), " *" * (separator != " ")
        cell = rf'{pad}(?:{_QUOTED}{pad}|[^"\n {between}][^\n{between}]*)?'
        self._row = rf"{cell}(?:{between}{cell})*\n"
        self._one, self._many = re.compile(self._row), re.compile(f"(?>{self._row})*+")
        self._padded = re.compile(rf"(^|{between}) *({_QUOTED}) *(?={between}|$)", re.M)

    def tidied(self, text: str) -> str:
        """Whole rows, without the spaces that Arrow would take for cells or for parts of quoted ones."""
        if self.separator == " ":
            text = re.sub(r"^[ \t]+|[ \t]+$", "", text, flags=re.M)
            return re.sub(rf"((?<!\S){_QUOTED})|( ) +", r"\1\2", text)
        edges = (f'{self.separator} "', f'" {self.separator}', '\n "', '" \n', '  "', '"  ')
        padded = '"' in text and " " in text and (text[0] == " " or any(edge in text for edge in edges))
        return self._padded.sub(r"\1\2", text) if padded else text

    def cells(self, row: str, line: int) -> list[str]:
        try:
            return [cell.strip() for cell in next(csv.reader([row], delimiter=self.separator))]
        except csv.Error as error:
            raise self.unsplittable(line) from error

    def first_rows(self, text: str) -> Iterator[tuple[int, tuple[Row, slice]]]:
        """Each row by its line, with its place in the text. A title need not keep the rules of quoting."""
        text, start, line, after_gap = text + "\n", 0, 1, False
        while start < len(text):
            stop = match.end() if (match := self._one.match(text, start)) else text.index("\n", start) + 1
            cells = self.cells(self.tidied(text[start:stop]).rstrip("\n"), line)
            if any(cells) and not (len(cells) == 1 and cells[0].startswith("```")):
                yield line, (Row(line, cells, after_gap), slice(start, stop))
            start, line, after_gap = stop, line + text.count("\n", start, stop), not any(cells)

    def whole_rows(self, text: str) -> int:
        """The length of the well-formed rows with which a text begins."""
        end = text.rfind("\n") + 1
        # Arrow's regular expressions are many times faster than Python's, but do not say where they stop.
        if '"' not in text or compute.match_substring_regex(text[:end], f"^(?:{self._row})*$").as_py():
            return end
        match = self._many.match(text)
        return match.end() if match else 0

    def unsplittable(self, line: int) -> InputError:
        return InputError(
            f"Line {line} of {self.source} cannot be split at {self.separator!r}. "
            f"Look for a quotation mark without its partner, or set {SEPARATOR_OPTION}."
        )


class _Parser:
    """Turns text into ``Rows``. Their last column holds whatever lies beyond the usual cells."""

    def __init__(self, syntax: _Syntax, layout: Layout, lines: dict[int, str]) -> None:
        self._syntax = syntax
        self._usual = max(commonest(len(row.cells) for row in layout.sample), 1)
        self._names = [str(index) for index in range(max(self._usual, len(layout.names)) + 1)]
        self._quoted = [self._is_quoted(index, layout, lines) for index in range(len(self._names))]

    def _is_quoted(self, index: int, layout: Layout, lines: dict[int, str]) -> bool:
        """Whether a column's text is in quotes that it does not need. R then writes a missing value bare."""
        rows = (row for row in layout.sample if len(row.cells) == self._usual > index)
        cells = [(row.cells[index], lines[row.line]) for row in rows]
        plain = [
            (cell, line) for cell, line in cells if re.fullmatch(r"[\w .-]+", cell) and cell != _R_MISSING
        ]
        plain = [(cell, line) for cell, line in plain if self._syntax.separator not in cell]
        return bool(plain) and all(f'"{cell}"' in line for cell, line in plain)

    def blocks(self, texts: Iterable[str], line: int) -> Iterator[Rows]:
        rest = ""
        for text in chain(texts, [None]):
            rest += "\n" * bool(rest) if text is None else text  # the last line may lack its end
            if end := self._syntax.whole_rows(rest):
                yield self._parsed(rest[:end], line)
                rest, line = rest[end:], line + rest.count("\n", 0, end)
            if len(rest) > _LONGEST_ROW:
                break
        if rest:
            raise self._syntax.unsplittable(line)

    def _parsed(self, text: str, line: int) -> Rows:
        ragged: dict[int, str] = {}

        def set_aside(row: Any) -> str:
            ragged[row.number - 1] = row.text
            return "skip"

        raw, names = self._syntax.tidied(text).encode(), self._names[: self._usual]
        table = arrow_csv.read_csv(
            pa.BufferReader(raw),
            arrow_csv.ReadOptions(use_threads=False, block_size=len(raw) + 1, column_names=names),
            arrow_csv.ParseOptions(
                delimiter=self._syntax.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[_R_MISSING],
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
        columns = [
            cells.fill_null("" if quoted else _R_MISSING)
            for cells, quoted in zip(table.columns, self._quoted, strict=False)
        ]
        if not text.isascii() or any(sign in text for sign in _MAY_PAD if sign != self._syntax.separator):
            columns = [compute.utf8_trim_whitespace(cells) for cells in columns]
        columns += [pa.repeat("", len(table))] * (len(self._names) - self._usual)
        count = len(table) + len(ragged)
        table, width = pa.table(columns, self._names), np.full(count, self._usual)
        if ragged:
            table = self._with_ragged(table, ragged, width, line)
        lines = line + np.arange(count)
        if count < text.count("\n"):  # some cells run over several lines
            breaks = sum(compute.count_substring(cells, "\n").to_numpy() for cells in table.columns)
            lines[1:] += np.cumsum(breaks)[:-1]
        return Rows(table, lines, width)

    def _with_ragged(self, table: pa.Table, ragged: dict[int, str], width: np.ndarray, line: int) -> pa.Table:
        """Put back in their places the rows with another number of cells, and note that in ``width``."""
        last, rows = len(self._names) - 1, []
        for place, text in ragged.items():
            cells = self._syntax.cells(text, line + place)
            width[place] = len(cells)
            cells = [*(cells + [""] * last)[:last], "".join(cells[last:])]
            bare = f'"{_R_MISSING}"' not in text
            pairs = zip(cells, self._quoted, strict=True)
            rows.append(["" if cell == _R_MISSING and quoted and bare else cell for cell, quoted in pairs])
        extra = pa.table([pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)], self._names)
        places = np.r_[np.delete(np.arange(len(width)), list(ragged)), list(ragged)]
        return pa.concat_tables([table, extra]).take(np.argsort(places))
