"""Reading a table from a file, or taking it from another library, as a pandas frame."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from sae_jax.data.cells import type_columns
from sae_jax.data.decoding import decode
from sae_jax.data.layout import split_table
from sae_jax.errors import InputError

_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"<stata_dta>": "a Stata file",
    b"$FL2": "an SPSS file",
    b"%PDF": "a PDF",
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    text: Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, gzipped or not, or Parquet.

    Args:
        path: The file.
        encoding: Its encoding, where that is not UTF-8, UTF-16 or Windows-1252.
        separator: The character between cells. By default it is found from the file.
        decimal: ``"."`` or ``","``. It is needed only where the numbers could be read either way.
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
    raw = _read_bytes(source)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\x00" in raw):
        return _read_parquet(raw, source)
    for signature, kind in _OTHER_FORMATS.items():
        if raw.startswith(signature):
            raise InputError(f"{source} is {kind}. Save the table as CSV or Parquet.")
    names, cells, separator = split_table(decode(raw, encoding, source), separator, source)
    columns = type_columns(names, cells, _names(text), decimal, separator)
    frame = pd.DataFrame(dict(enumerate(columns)))
    frame.columns = names  # repeated names stay, to be refused if a model asks for one
    return frame


def as_frame(data: Any, ids: Iterable[str | None] = ()) -> pd.DataFrame:
    """A pandas frame with rows numbered from 0, from a pandas or Polars frame, an Arrow table or a path.

    A named pandas index becomes a column. ``ids`` names the columns of a file that hold ids.
    """
    if isinstance(data, str | os.PathLike):
        return read_table(data, text=_names(ids))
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


def _read_bytes(source: str) -> bytes:
    try:
        raw = Path(source).expanduser().read_bytes()
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None


def _read_parquet(raw: bytes, source: str) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        return as_frame(parquet.ParquetFile(pa.BufferReader(raw)).read())
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source} is not a whole Parquet file: {error}") from None
