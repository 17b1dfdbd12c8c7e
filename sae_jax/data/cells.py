"""From columns of text to typed columns: ids, text, and numbers with either decimal mark."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from sae_jax.data.marks import LEADING_ZERO, is_missing_mark
from sae_jax.errors import InputError, warn

_SPACERS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:{whole})(?:{point}\d*)?|{point}\d+"
    return re.compile(rf"[+−-]?(?:(?:{digits})(?:[eE][+−-]?\d+)?|[Ii]nf(?:inity)?)", re.A)


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}
_TO_PLAIN = {
    mark: str.maketrans({mark: ".", "−": "-"} | dict.fromkeys(_OTHER[mark] + _SPACERS, "")) for mark in _OTHER
}
_CANONICAL_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_NOT_INTEGER = re.compile(r"[.eEi]|Inf")


class _Numerals(NamedTuple):
    """The distinct numbers of a column, as typed, and the decimal marks under which all can be read."""

    cells: list[str]
    marks: str


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_NUMBER["."].fullmatch(cell) or _NUMBER[","].fullmatch(cell))


def type_columns(
    names: Sequence[str],
    columns: Sequence[Sequence[str]],
    text: Collection[str],
    decimal: str | None,
    separator: str,
) -> list[np.ndarray]:
    """Give each column its type. The columns that ``text`` names are ids."""
    columns = [
        c if name in text else _without_percent(name, c) for name, c in zip(names, columns, strict=True)
    ]
    found = [None if name in text else _numerals(cells) for name, cells in zip(names, columns, strict=True)]
    file_mark = decimal or _decimal_mark([each for each in found if each], separator)
    typed = []
    for name, cells, numerals in zip(names, columns, found, strict=True):
        if name in text and all(map(_CANONICAL_INTEGER.fullmatch, cells)):
            typed.append(np.array(list(map(int, cells)), dtype=np.int64))
        elif numerals is not None:
            typed.append(_numbers(cells, numerals, _column_mark(name, numerals, decimal, file_mark)))
        elif name not in text and all(cell.lower() in ("true", "false") for cell in cells):
            typed.append(np.array([cell.lower() == "true" for cell in cells]))
        else:
            typed.append(np.array([cell or None for cell in cells], dtype=object))
    return typed


def _without_percent(name: str, column: Sequence[str]) -> Sequence[str]:
    """Drop the percent signs of a column in which every number has one."""
    if not next((cell for cell in column if not is_missing_mark(cell)), "").endswith("%"):
        return column
    bare = [cell.removesuffix("%").rstrip() for cell in column]
    if not all(cell.endswith("%") or is_missing_mark(cell) for cell in column) or not _numerals(bare):
        return column
    warn(
        f"Column {name!r} has percent signs, and is read as printed: 12% is 12, not 0.12. "
        "Check that estimates and their errors are in the same units."
    )
    return bare


def comma_columns(columns: dict[str, list[str]], separator: str) -> list[str]:
    """The columns of numbers that have a decimal comma, or would if they had fractions."""
    found = {name: numerals for name, cells in columns.items() if (numerals := _numerals(cells))}
    mark = _decimal_mark(list(found.values()), separator)
    return [name for name, numerals in found.items() if _column_mark(name, numerals, None, mark) == ","]


def _numerals(column: Sequence[str]) -> _Numerals | None:
    """Describe a numeric column. None stands for text."""
    distinct = dict.fromkeys(column)
    cells = [cell for cell in distinct if cell[-1:].isdigit() or not is_missing_mark(cell)]
    if not cells:
        # Without a number beside them, N and S are as likely north and south.
        return None if any(cell.isalpha() for cell in distinct) else _Numerals([], ".,")
    marks = "".join(mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, cells)))
    if not marks or LEADING_ZERO.search("\n".join(cells)):
        return None
    if max(map(len, cells)) > 18 and all(map(str.isdigit, cells)):
        return None  # codes too long for an integer, whose last digits a float would lose
    return _Numerals(cells, marks)


def _decimal_mark(columns: list[_Numerals], separator: str) -> str | None:
    """The file's decimal mark, where its numbers show it and agree."""
    marks = {column.marks for column in columns if len(column.marks) == 1}
    doubtful = [column.cells for column in columns if len(column.marks) == 2]
    if not marks and separator == "," and any("." in cell for cells in doubtful for cell in cells):
        return "."
    if not marks:
        for cells in doubtful:
            # A format that pads 10,750 with a zero would write 800 as 800,000 if the comma were decimal.
            bare = [cell.lstrip("+−-") for cell in cells if "." not in cell and "," not in cell]
            if any(cell != "0" for cell in bare) and all(len(cell) <= 3 for cell in bare):
                marks |= {_OTHER[m] for m in _OTHER if any(m in c and c.endswith("0") for c in cells)}
    return marks.pop() if len(marks) == 1 else None


def _column_mark(name: str, numerals: _Numerals, decimal: str | None, file_mark: str | None) -> str:
    if decimal and decimal not in numerals.marks:
        example = next(cell for cell in numerals.cells if not _NUMBER[decimal].fullmatch(cell))
        raise InputError(
            f"Column {name!r} has {example!r}, which is no number with the decimal mark {decimal!r}. "
            "Change `decimal=` (`--decimal` on the command line), or correct the column."
        )
    if len(numerals.marks) == 1:
        return numerals.marks
    if file_mark:
        return file_mark
    for cell in numerals.cells:
        if "." in cell or "," in cell:
            point, comma = (float(cell.translate(_TO_PLAIN[mark])) for mark in ".,")
            raise InputError(
                f"Column {name!r} has {cell!r}, and the file does not show which mark is the decimal one. "
                f"Set `decimal='.'` to read it as {point:g}, or `decimal=','` to read it as {comma:g} "
                "(`--decimal` on the command line)."
            )
    return "."


def _numbers(column: Sequence[str], numerals: _Numerals, mark: str) -> np.ndarray:
    plain = "\n".join(numerals.cells).translate(_TO_PLAIN[mark])
    whole = not _NOT_INTEGER.search(plain)
    parsed = map(int if whole else float, plain.split())
    values = dict(zip(numerals.cells, parsed, strict=True))
    numbers = [values.get(cell, np.nan) for cell in column]
    array = np.array(numbers)
    return array if array.dtype.kind in "if" else np.array(numbers, dtype=np.float64)
