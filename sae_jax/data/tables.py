"""Reading a table from a file, or taking it from another library, as a pandas frame."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO, Any

import pandas as pd
import pyarrow as pa

from sae_jax.data.annotations import annotate, find_controlled
from sae_jax.data.cells import type_columns
from sae_jax.data.decoding import text_blocks
from sae_jax.data.delimited import Delimited, read_delimited
from sae_jax.data.formats import opened
from sae_jax.data.headings import heading
from sae_jax.data.statistical_files import READERS, read_statistical
from sae_jax.data.workbooks import read_workbook, type_sheet
from sae_jax.errors import InputError

_TAB = ("\\t", "tab")


@dataclass(frozen=True)
class File:
    """A path with the options of ``read_table``. It serves wherever a path does."""

    path: str | os.PathLike[str]
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None

    def __post_init__(self) -> None:
        separator = self.separator
        if separator not in (None, *_TAB) and (len(separator or "") != 1 or str(separator) in '"\r\n'):
            raise InputError(
                f"`separator` must be one character, such as ',' or ';', or 'tab'; got {separator!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ','; got {self.decimal!r}.")

    @classmethod
    def at(cls, path: "str | os.PathLike[str]") -> "File":
        return path if isinstance(path, cls) else cls(path)

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def delimited(self, stream: IO[bytes]) -> Delimited:
        separator, source = "\t" if self.separator in _TAB else self.separator, os.fspath(self)
        return read_delimited(text_blocks(stream, self.encoding, source), separator, source)

    def read(self, ids: set[str]) -> pd.DataFrame:
        """The whole table. ``ids`` are the columns that stay as typed."""
        source = os.fspath(self)
        with opened(source) as (kind, stream):
            if kind in ("Parquet", "Arrow"):
                return _read_arrow(stream.read(), kind, source)
            if kind in READERS:
                return read_statistical(stream.read(), kind, self.encoding, source)
            if kind == "spreadsheet":
                names, grid = read_workbook(stream.read(), self.sheet, source)
                cells = [pa.array(column, pa.string()) for column in grid]
                columns = type_sheet(names, grid, {heading(name, names) for name in ids}, self.decimal)
            else:
                names, separator, blocks = self.delimited(stream)
                cells = pa.concat_tables(blocks).columns
                columns = type_columns(
                    names, cells, {heading(x, names) for x in ids}, self.decimal, separator
                )
        kept = [i for i, name in enumerate(names) if name or cells[i].unique().to_pylist() != [""]]
        frame = pd.DataFrame({index: columns[index] for index in kept})
        # Repeated names stay, to be refused if a model asks for one.
        frame.columns = [names[index] or f"Unnamed: {index}" for index in kept]
        return annotate(frame, "controlled", find_controlled(names, cells))


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, Arrow, or a SAS, Stata or SPSS file, compressed or not.

    Args:
        path: The file.
        encoding: Its encoding, where that is not UTF-8, UTF-16 or Windows-1252.
        separator: The character between cells. By default it is found from the file.
        decimal: ``"."`` or ``","``. It is needed only where the numbers could be read either way.
        sheet: A workbook's sheet, by name or position from 1. It is needed where several hold tables.
        text: Columns of ids. They stay as typed, and are integers only where that loses nothing.

    Examples:
        >>> import sae_jax as sae
        >>> sae.datasets.milk().to_csv("milk.csv", sep=";", decimal=",", index=False)
        >>> sae.read_table("milk.csv", text=["area"]).head(3)
           area  major_area    n  direct     se
        0     1           1  191   1.099  0.163
        1     2           1  633   1.075  0.080
        2     3           1  597   1.105  0.083
    """
    return File(path, encoding, separator, decimal, sheet).read(_names(text))


def as_frame(data: Any, ids: Iterable[str | None] = ()) -> pd.DataFrame:
    """A pandas frame with rows numbered from 0, from a pandas or Polars frame, an Arrow table or a path.

    A named pandas index becomes a column. ``ids`` names the columns of a file that hold ids.
    Their headings are respelt as in ``ids`` where they differ only in case or spaces.
    """
    names = _names(ids)
    frame = _frame(data, names)
    respelt = {found: name for name in sorted(names) if (found := heading(name, frame.columns)) not in names}
    return frame.rename(columns=respelt) if respelt else frame


def _frame(data: Any, ids: set[str]) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        return File.at(data).read(ids)
    if isinstance(data, pd.DataFrame):
        named = [name for name in data.index.names if name is not None and name not in data.columns]
        return (data.reset_index(level=named) if named else data).reset_index(drop=True)
    if hasattr(data, "collect_schema") and hasattr(data, "collect"):  # a lazy Polars frame
        data = data.collect()
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return as_frame(frame)
    raise InputError(
        "The data must be a pandas or Polars frame, an Arrow table or the path of a file, "
        f"not a {type(data).__name__}."
    )


def _names(names: Iterable[str | None]) -> set[str]:
    return {names} if isinstance(names, str) else {name for name in names if isinstance(name, str)}


def _read_arrow(raw: bytes, kind: str, source: str) -> pd.DataFrame:
    from pyarrow import feather, parquet

    file = pa.BufferReader(raw)
    try:
        if kind == "Parquet":
            return as_frame(parquet.ParquetFile(file).read())
        return as_frame(pa.ipc.open_stream(file).read_all() if raw[0] == 255 else feather.read_table(file))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole {kind} file: {error}") from None
