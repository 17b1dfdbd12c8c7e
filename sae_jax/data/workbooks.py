"""Reading one sheet of an Excel or OpenDocument workbook."""

import datetime
import io
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from sae_jax.data.body import Rows, data_rows
from sae_jax.data.cells import is_number, type_columns
from sae_jax.data.headings import heading
from sae_jax.data.layout import SAMPLE, find_layout
from sae_jax.data.marks import is_missing_mark
from sae_jax.data.padded_cells import padded_cells
from sae_jax.errors import InputError, listing

_OPTION = "`sheet=` (`--sheet` on the command line)"


class _Stored(str):
    """The text of a cell that holds a true number, whose decimal mark is not in doubt."""


def read_workbook(raw: bytes, sheet: str | int | None, source: str) -> tuple[list[str], list[list[str]]]:
    """The names and the columns of the table on a sheet."""
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        name = _only_table(book, source) if sheet is None else _named(book.sheet_names, sheet, source)
        page, merged = _sheet(book, name)
        rows, padded = page.to_python(skip_empty_area=False), padded_cells(raw, name)
    except InputError:
        raise
    except Exception as error:  # from the zip, the XML or the workbook inside
        raise InputError(
            f"{source} cannot be read as a spreadsheet ({error}). Save it again, without a password."
        ) from None
    grid = [[_text(cell, padded.get((i, j), 0)) for j, cell in enumerate(row)] for i, row in enumerate(rows)]
    _unmerge(grid, merged)
    return _table(grid, f"{source} (sheet {name!r})")


def _sheet(book: Any, name: str) -> tuple[Any, list[Any]]:
    """A sheet and its merged ranges, which cannot be read from an OpenDocument file."""
    from python_calamine import MergedCellsNotSupported

    try:
        page = book.get_sheet_by_name(name, load_merged_cells=True)
    except MergedCellsNotSupported:
        return book.get_sheet_by_name(name, load_merged_cells=False), []
    return page, page.merged_cell_ranges


def _table(grid: list[list[str]], source: str) -> tuple[list[str], list[list[str]]]:
    columns = [cells for cells in zip(*grid, strict=True) if any(cells)]
    cells = pa.table({str(index): pa.array(cells, pa.string()) for index, cells in enumerate(columns)})
    rows = Rows(cells, np.arange(len(cells)) + 1, np.full(len(cells), len(columns)))
    layout = find_layout([rows.row(index) for index in np.flatnonzero(rows.filled)[: 2 * SAMPLE]], source)
    (data,) = data_rows([rows[layout.heading[-1].line :]], layout, ",", source)
    return layout.names, [[cells[line - 1] for line in data.line] for cells in columns]


def _named(names: list[str], sheet: str | int, source: str) -> str:
    if (name := heading(str(sheet), names)) in names and isinstance(sheet, str):
        return str(name)
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise InputError(
        f"{source} has no sheet {sheet!r}. Set {_OPTION} to one of {listing(map(repr, names))}, "
        "or to its position, counting from 1."
    )


def _only_table(book: Any, source: str) -> str:
    """The one sheet with rows of numbers on it. Covers and sheets of notes have none."""

    def is_table(name: str) -> bool:
        rows = book.get_sheet_by_name(name, load_merged_cells=False).to_python(nrows=200)
        filled = ([text for cell in row if (text := _text(cell, 0))] for row in rows)
        return sum(len(row) > 1 and any(map(is_number, row)) for row in filled) > 1

    names = book.sheet_names
    tables = names if len(names) == 1 else list(filter(is_table, names)) or names
    if len(tables) > 1:
        raise InputError(
            f"{source} could have its table on the sheets {listing(map(repr, tables))}. Set {_OPTION}."
        )
    return str(tables[0])


def _text(cell: Any, digits: int) -> str:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        if cell % 1 or not abs(cell) <= 2**53:
            return _Stored(repr(cell))
        plain = str(int(cell))
        return plain.zfill(digits) if len(plain) < digits else _Stored(plain)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell).strip()


def _unmerge(grid: list[list[str]], ranges: Sequence[Any]) -> None:
    """Repeat a cell merged down its rows, and put a heading merged across before the names beneath it."""
    ranges = [each for each in sorted(ranges) if each[0][0] < len(grid) and each[0][1] < len(grid[0])]
    numeric = (i for i, row in enumerate(grid) if any(map(is_number, row[1:])) and row[0])
    data = next(numeric, len(grid))
    upper = set()
    for (top, left), (bottom, right) in ranges:
        value = grid[top][left]
        for row in grid[top + 1 : bottom + 1] if left == right else ():
            row[left] = value
        if left == right or not value or bottom + 1 >= min(data, len(grid)):
            continue
        below = grid[bottom + 1]
        is_title = sum(map(bool, grid[top])) == 1 and not any(below[:left]) and not any(grid[top][:left])
        if not is_title and all(below[left : right + 1]):
            below[left : right + 1] = [f"{value} {name}" for name in below[left : right + 1]]
            upper.add(bottom)
    for index in sorted(upper):
        grid[index + 1] = [low or high for high, low in zip(grid[index], grid[index + 1], strict=True)]
        grid[index] = [""] * len(grid[index])


def type_sheet(
    names: list[str], columns: list[list[str]], ids: Collection[str], decimal: str | None
) -> list[Any]:
    """Read the cells of text as a text file's are, and put the true numbers back among them."""
    stored = [
        [] if name in ids else [row for row, cell in enumerate(cells) if isinstance(cell, _Stored)]
        for name, cells in zip(names, columns, strict=True)
    ]
    texts = [
        ["" if rows and (isinstance(c, _Stored) or is_missing_mark(c)) else str(c) for c in cells]
        for rows, cells in zip(stored, columns, strict=True)
    ]
    typed = type_columns(names, [pa.array(cells, pa.string()) for cells in texts], ids, decimal, "\t")
    for index, (rows, cells) in enumerate(zip(stored, columns, strict=True)):
        if rows and (values := typed[index]).dtype.kind == "f":
            values[rows] = [float(cells[row]) for row in rows]
            whole = ((values % 1 == 0) & (abs(values) <= 2**53)).all()
            typed[index] = values.astype(np.int64) if whole else values
        elif rows:
            typed[index] = np.array([str(cell) or None for cell in cells], dtype=object)
    return typed
