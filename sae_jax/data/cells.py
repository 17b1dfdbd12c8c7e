"""From columns of text to typed columns: ids, text, truth values, and numbers with either decimal mark."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from sae_jax.data.marks import MISSING, TRUTHS
from sae_jax.errors import InputError, listing, warn

_SPACERS = " \u00a0\u202f\u2009'’"
_OTHER = {".": ",", ",": "."}


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group}{_SPACERS}]\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    digits = rf"(?:{whole})(?:{point}\d*)?|{point}\d+"
    return rf"[+−-]?(?:(?:{digits})(?:[eE][+−-]?\d+)?|[Ii]nf(?:inity)?)"


_NUMBER = {mark: _number_pattern(mark) for mark in _OTHER}
_ANY_NUMBER = re.compile("|".join(_NUMBER.values()), re.A)
_CANONICAL_INTEGER = r"0|-?[1-9][0-9]{0,17}"
# Flags of quality, as in Eurostat's "11.6 b" and ": c", Statistics Canada's "12.3E", and "12.3*" or "12 [p]".
_FLAG = r"(?: [bcdefinprsuz]{1,4}| ?[Eepr]| ?[*†‡]{1,3}| ?\([a-zA-Z]\)| ?\[[a-zA-Z]\])"
_FLAGGED = rf"^(.*\d|:){_FLAG}$|^(:) ?[m@|].*$"

Cells: TypeAlias = pa.Array | pa.ChunkedArray


class _Numerals(NamedTuple):
    """A column of numbers and missing marks."""

    cells: pa.Array  # the distinct numbers, as typed but for any flags and percent signs
    places: pa.Array  # of each row among them; null where it is missing
    marks: str  # the decimal marks under which all can be read
    remarks: list[str]  # on what was taken off the numbers


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return _ANY_NUMBER.fullmatch(cell) is not None


def type_columns(
    names: Sequence[str], columns: Sequence[Cells], text: Collection[str], decimal: str | None, separator: str
) -> list[Any]:
    """Give each column of a whole table its type. The columns that ``text`` names are ids."""
    typed = []
    found = NumberReader(names, text, decimal, separator).read(columns, range(len(names)))
    for name, cells, numbers in zip(names, columns, found, strict=True):
        if numbers is not None:
            typed.append(numbers.to_numpy(zero_copy_only=False, writable=True))
        else:
            truths = None if name in text else _truths(cells)
            typed.append(as_ids(cells, name in text) if truths is None else truths)
    return typed


def as_ids(cells: Cells, integers: bool = True) -> np.ndarray:
    """Text as it was typed, with None for an empty cell; or integers, where that loses nothing."""
    if integers and _all(cells, _CANONICAL_INTEGER):
        return np.array(cells.cast(pa.int64()))
    return np.array([cell or None for cell in cells.to_pylist()], dtype=object)


class NumberReader:
    """Reads the numbers of one table, whole or block by block. What a block shows of the marks is kept."""

    def __init__(
        self, names: Sequence[str], text: Collection[str], decimal: str | None, separator: str
    ) -> None:
        self._names, self._decimal, self._separator = names, decimal, separator
        self._candidates = [index for index, name in enumerate(names) if name not in text]
        self._file_mark = decimal
        self._first = True
        self._used: dict[int, str] = {}  # the mark of each column that has had to choose
        self._remarked: set[int] = set()

    def read(self, columns: Sequence[Cells], wanted: Sequence[int]) -> list[pa.Array | None]:
        """The ``wanted`` columns of a block as numbers, or None for those that hold text."""
        plain = {} if self._first else {index: self._plain(index, columns[index]) for index in wanted}
        examined = [i for i in self._candidates if self._first or (i in wanted and plain[i] is None)]
        found = {index: each for index in examined if (each := _numerals(columns[index]))}
        self._file_mark = self._file_mark or _decimal_mark(list(found.values()), self._separator)
        self._first = False
        return [
            self._numbers(index, found[index]) if index in found else plain.get(index) for index in wanted
        ]

    def _plain(self, index: int, cells: Cells) -> Cells | None:
        """Arrow's own reading, which is much quicker, of a column whose mark is known to be the point."""
        try:
            return cells.cast(pa.float64()) if self._used.get(index) == "." else None
        except pa.ArrowInvalid:
            return None

    def _numbers(self, index: int, numerals: _Numerals) -> pa.Array:
        name, mark = self._names[index], self._mark(index, numerals)
        if numerals.remarks and index not in self._remarked:
            self._remarked.add(index)
            for remark in numerals.remarks:
                warn(f"Column {name!r} has {remark}")
        plain = _with_point(numerals.cells, mark)
        whole = _all(plain, r"-?\d{1,18}") and not numerals.places.null_count
        return plain.cast(pa.int64() if whole else pa.float64()).take(numerals.places)

    def _mark(self, index: int, numerals: _Numerals) -> str:
        name, (cells, _, marks, _) = self._names[index], numerals
        if (settled := self._decimal or self._used.get(index)) and settled not in marks:
            example = _having(cells, f"^(?:{_NUMBER[settled]})$", False)[0].as_py()
            raise InputError(
                f"Column {name!r} has {example!r}, which is no number with the decimal mark {settled!r}. "
                "Change `decimal=` (`--decimal` on the command line), or correct the column."
            )
        marked = _having(cells, "[.,]")
        if not len(marked):
            return "."
        if not (mark := settled or (marks if len(marks) == 1 else self._file_mark)):
            point, comma = (float(_with_point(marked[:1], mark)[0].as_py()) for mark in ".,")
            raise InputError(
                f"Column {name!r} has {marked[0].as_py()!r}, and the file does not show which mark is the "
                f"decimal one. Set `decimal='.'` to read it as {point:g}, or `decimal=','` to read it as "
                f"{comma:g} (`--decimal` on the command line)."
            )
        self._used[index] = mark
        return mark


def _having(cells: Cells, pattern: str, matches: bool = True) -> Cells:
    return cells.filter(compute.equal(compute.match_substring_regex(cells, pattern), matches))


def _all(cells: Cells, pattern: str) -> bool:
    matches = compute.match_substring_regex(cells, f"^(?:{pattern})$")
    return bool(compute.all(matches, min_count=0).as_py())


def _is_missing(cells: Cells) -> Any:
    return compute.is_in(compute.utf8_lower(cells), pa.array(MISSING))


def _without_missing(cells: pa.Array) -> pa.Array:
    return cells.filter(compute.invert(_is_missing(cells)))


def _with_point(cells: pa.Array, mark: str) -> pa.Array:
    cells = compute.replace_substring_regex(cells, f"[+{_OTHER[mark]}{_SPACERS}]", "")
    return compute.replace_substring(compute.replace_substring(cells, mark, "."), "−", "-")


def _truths(cells: Cells) -> Any:
    """TRUE and FALSE, and any missing marks among them; None for other text."""
    lower = compute.utf8_lower(cells)
    known = np.array(compute.is_in(lower, pa.array(list(TRUTHS))))
    if not known.any() or not (known | np.array(_is_missing(cells))).all():
        return None
    values = np.array(compute.equal(lower, "true"))
    return values if known.all() else pd.arrays.BooleanArray(values, ~known)


def _numerals(column: Cells) -> _Numerals | None:
    """Describe a numeric column. None stands for text."""
    encoded = (column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column).dictionary_encode()
    distinct, remarks = encoded.dictionary, list[str]()
    cells = _without_missing(distinct)
    if not _all(cells[:1], r"[+−-]?(?:[\d.,:].*|[Ii]nf(?:inity)?)"):
        return None
    # Without a number beside them, N and S are as likely north and south.
    if not len(cells) and len(_having(distinct, r"^\pL+$")):
        return None
    if not (marks := _marks(cells)):
        distinct, remarks = _bare(distinct)
        cells = _without_missing(distinct)
        marks = _marks(cells) if remarks else ""
    # Codes: with leading zeros, or too long for an integer, so that a float would lose their last digits.
    if not marks or len(_having(cells, r"^0\d")) or (len(_having(cells, r"^\d{19}")) and _all(cells, r"\d+")):
        return None
    missing = np.array(_is_missing(distinct))
    places = pa.array(np.cumsum(~missing) - 1, mask=missing).take(encoded.indices)
    return _Numerals(cells, places, marks, remarks)


def _marks(cells: pa.Array) -> str:
    return "".join(mark for mark, pattern in _NUMBER.items() if _all(cells, pattern))


def _bare(distinct: pa.Array) -> tuple[pa.Array, list[str]]:
    """The cells without flags, and without percent signs if all numbers have one; and what to say of it."""
    remarks, flagged = [], _having(distinct, _FLAGGED)
    # Classes such as 3* and 4*, or 1 b and 2 c, are all flagged and all whole.
    if len(flagged) and (len(flagged) < len(_without_missing(distinct)) or len(_having(flagged, "[.,:]"))):
        distinct = compute.replace_substring_regex(distinct, _FLAGGED, r"\1\2")
        remarks.append(
            f"flags after its figures, as in {listing(map(repr, flagged[:3].to_pylist()))}. They are read "
            "without them. Look up the flags: they can mark a break in a series or an unreliable figure."
        )
    if len(cells := _without_missing(distinct)) and _all(cells, ".*%"):
        distinct = compute.replace_substring_regex(distinct, r"[\s\pZ]*%$", "")
        remarks.append(
            "percent signs, and is read as printed: 12% is 12, not 0.12. "
            "Check that estimates and their errors are in the same units."
        )
    return distinct, remarks


def _decimal_mark(columns: list[_Numerals], separator: str) -> str | None:
    """The file's decimal mark, where its numbers show it and agree."""
    marks = {column.marks for column in columns if len(column.marks) == 1}
    doubtful = [column.cells for column in columns if len(column.marks) == 2]
    if not marks and separator == "," and any(len(_having(cells, r"\.")) for cells in doubtful):
        return "."
    if not marks:
        for cells in doubtful:
            # A format that pads 10,750 with a zero would write 800 as 800,000 if the comma were decimal.
            bare = _having(cells, "[.,]", False)
            if _all(bare, "[+−-]?.{0,3}") and not _all(bare, "[+−-]?0"):
                marks |= {_OTHER[mark] for mark in _OTHER if len(_having(cells, f"[{mark}].*0$"))}
    return marks.pop() if len(marks) == 1 else None
