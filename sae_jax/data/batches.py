"""Reading some columns of a table that may not fit in memory, as a stream of Arrow tables."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from sae_jax.data.columns import column
from sae_jax.data.layout import _find_separator
from sae_jax.data.tables import as_frame, read_table
from sae_jax.errors import InputError

_SMALL_TEXT = 8 << 20  # bytes; up to here a text file gets all the care of read_table
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


def batches(source: Any, roles: dict[str, str], text: Sequence[str], rows: int) -> Iterator[pa.Table]:
    """The columns that ``roles`` maps to their keywords, in order, at most ``rows`` rows at a time.

    The columns in ``text`` are not read as numbers. Nor is any column of a large text file or a folder name.
    """
    try:
        if isinstance(source, str | os.PathLike):
            yield from _from_path(Path(source).expanduser(), roles, text, rows)
        else:
            yield from _from_memory(source, roles, rows)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(
            f"The population cannot be read: {error}. Give each column one type; "
            "a large text file must be UTF-8, with its header on the first line."
        ) from None


def is_untyped(source: Any, name: str) -> bool:
    """Whether a column comes from a text file or from the names of folders, which give it no type."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    if path.is_dir():
        return any(part.name.startswith(f"{name}=") for part in path.rglob("*=*"))
    return not _is_parquet(path)


def is_streamed(path: Path) -> bool:
    """False for a text file that is small enough to be read whole."""
    if not path.is_file():
        return path.is_dir()
    return _is_parquet(path) or path.stat().st_size > _SMALL_TEXT / (10 if path.suffix == ".gz" else 1)


def _require(names: Sequence[Any], roles: dict[str, str]) -> None:
    empty = pd.DataFrame(columns=list(names))
    try:
        for name, role in roles.items():
            column(empty, name, role)
    except InputError as error:
        raise InputError(f"In the population: {error}") from None


def _from_memory(source: Any, roles: dict[str, str], rows: int) -> Iterator[pa.Table]:
    if hasattr(source, "collect_schema"):  # Polars, lazy or not
        _require(source.collect_schema().names(), roles)
        source = source.lazy().select(list(roles)).collect().to_arrow()
    if isinstance(source, pa.Table):
        _require(source.column_names, roles)
        yield from (source.select(list(roles)).slice(start, rows) for start in range(0, len(source), rows))
        return
    indexed = not isinstance(source, pd.DataFrame) or not set(roles) <= set(source.columns)
    frame = as_frame(source) if indexed else source
    _require(frame.columns, roles)
    for start in range(0, len(frame), rows):
        part = frame.iloc[start : start + rows]
        yield pa.Table.from_pandas(part[list(roles)], preserve_index=False).replace_schema_metadata()


def _from_path(path: Path, roles: dict[str, str], text: Sequence[str], rows: int) -> Iterator[pa.Table]:
    if path.is_dir():
        found = [file.relative_to(path) for file in sorted(path.rglob("*")) if file.is_file()]
        files = [file for file in found if not any(part.startswith(("_", ".")) for part in file.parts)]
        if not files:
            raise InputError(f"The folder {path} holds no Parquet files.")
        for file in files:
            if not _is_parquet(path / file):
                raise InputError(f"{path / file} is not a Parquet file. Move it out of the folder.")
            pairs = (part.split("=", 1) for part in file.parts[:-1] if "=" in part)
            keys = {unquote(name): unquote(value) for name, value in pairs}
            yield from _from_parquet(path / file, roles, keys, rows)
    elif path.is_file() and _is_parquet(path):
        yield from _from_parquet(path, roles, {}, rows)
    elif is_streamed(path):
        yield from _from_text(path, roles, rows)
    else:
        yield from _from_memory(read_table(path, text=text), roles, rows)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _from_parquet(path: Path, roles: dict[str, str], keys: dict[str, str], rows: int) -> Iterator[pa.Table]:
    from pyarrow import parquet

    names = parquet.read_schema(path).names
    _require([*names, *(key for key in keys if key not in names)], roles)
    stored = [name for name in roles if name in names]
    with parquet.ParquetFile(path, read_dictionary=stored, pre_buffer=False) as file:
        for batch in file.iter_batches(rows, columns=stored or names[:1]):
            columns = {name: batch[name] for name in stored}
            for name in roles.keys() - columns.keys():
                value = pa.scalar(None if keys[name] == _HIVE_NULL else keys[name], pa.string())
                columns[name] = pa.repeat(value, len(batch))
            yield pa.table({name: columns[name] for name in roles})


def _from_text(path: Path, roles: dict[str, str], rows: int) -> Iterator[pa.Table]:
    from pyarrow import compute, csv

    with pa.input_stream(path) as stream:
        head = stream.read(1 << 16).decode("utf-8", "ignore")
    parsing = csv.ParseOptions(delimiter=_find_separator(head))
    with csv.open_csv(path, parse_options=parsing) as reader:
        _require(reader.schema.names, roles)
    as_typed = csv.ConvertOptions(include_columns=list(roles), column_types=dict.fromkeys(roles, pa.string()))
    with csv.open_csv(path, csv.ReadOptions(block_size=4 << 20), parsing, as_typed) as reader:
        for batch in reader:
            trimmed = pa.table({name: compute.utf8_trim_whitespace(batch[name]) for name in roles})
            yield from (trimmed.slice(start, rows) for start in range(0, len(trimmed), rows))
