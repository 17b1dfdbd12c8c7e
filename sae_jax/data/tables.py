"""Reading a table from a file, or taking it from another library, as a pandas frame."""

import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from sae_jax.data.cells import type_columns
from sae_jax.data.decoding import decode
from sae_jax.data.formats import format_of, read_bytes
from sae_jax.data.headings import heading
from sae_jax.data.layout import split_table
from sae_jax.data.statistical_files import READERS, read_statistical
from sae_jax.data.workbooks import read_workbook
from sae_jax.errors import InputError


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, Arrow, or a SAS, Stata or SPSS file, zipped or not.

    Args:
        path: The file.
        encoding: Its encoding, where that is not UTF-8, UTF-16 or Windows-1252.
        separator: The character between cells. By default it is found from the file.
        decimal: ``"."`` or ``","``. It is needed only where the numbers could be read either way.
        sheet: A workbook's sheet, by name or position from 1. It is needed where several hold tables.
        text: Columns of ids. They stay as typed, and are integers only where that loses nothing.
    """
    separator = "\t" if separator in ("\\t", "tab") else separator
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(
            f"`separator` must be one character, such as ',' or ';', or 'tab'; got {separator!r}."
        )
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ','; got {decimal!r}.")
    source = os.fspath(path)
    raw = read_bytes(source)
    kind, ids = format_of(raw), _names(text)
    if kind == "PDF":
        raise InputError(f"{source} is a PDF. Save the table as CSV or Excel.")
    if kind in ("Parquet", "Arrow"):
        return _read_arrow(raw, kind, source)
    if kind in READERS:
        return read_statistical(raw, kind, encoding, source)
    if kind == "spreadsheet":
        names, columns = read_workbook(raw, sheet, ids, decimal, source)
    else:
        names, cells, separator = split_table(decode(raw, encoding, source), separator, source)
        columns = type_columns(names, cells, {heading(name, names) for name in ids}, decimal, separator)
    frame = pd.DataFrame(dict(enumerate(columns)))
    frame.columns = names  # repeated names stay, to be refused if a model asks for one
    return frame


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
        return read_table(data, text=ids)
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
    import pyarrow as pa
    from pyarrow import feather, parquet

    file = pa.BufferReader(raw)
    try:
        if kind == "Parquet":
            return as_frame(parquet.ParquetFile(file).read())
        return as_frame(pa.ipc.open_stream(file).read_all() if raw[0] == 255 else feather.read_table(file))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole {kind} file: {error}") from None
