"""Reading some columns of a table that may not fit in memory, as a stream of Arrow tables."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from sae_jax.data.cells import comma_columns
from sae_jax.data.columns import column
from sae_jax.data.decoding import stream_encoding
from sae_jax.data.formats import format_of
from sae_jax.data.layout import find_separator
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
            "a large text file must have its header on the first line, and is safest in UTF-8."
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
    """False for a file that is read whole: small text, and formats other than text and Parquet."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        is_text = format_of(file.read(64)) == "text"
    large = path.stat().st_size > _SMALL_TEXT / (10 if path.suffix == ".gz" else 1)
    return _is_parquet(path) or (is_text and large)


def _require(names: Sequence[Any], roles: dict[str, str]) -> list[Any]:
    """The heading of each column in ``roles``."""
    empty = pd.DataFrame(columns=list(names))
    try:
        return [column(empty, name, role).name for name, role in roles.items()]
    except InputError as error:
        raise InputError(f"In the population: {error}") from None


def _from_memory(source: Any, roles: dict[str, str], rows: int) -> Iterator[pa.Table]:
    if hasattr(source, "collect_schema"):  # Polars, lazy or not
        found = _require(source.collect_schema().names(), roles)
        source = source.lazy().select(found).collect().to_arrow()
    if isinstance(source, pa.Table):
        source = source.select(_require(source.column_names, roles)).rename_columns(list(roles))
        yield from (source.slice(start, rows) for start in range(0, len(source), rows))
        return
    indexed = not isinstance(source, pd.DataFrame) or not set(roles) <= set(source.columns)
    frame = as_frame(source) if indexed else source
    found = _require(frame.columns, roles)
    for start in range(0, len(frame), rows):
        part = frame.iloc[start : start + rows]
        yield pa.Table.from_pandas(
            part[found].set_axis(list(roles), axis=1), preserve_index=False
        ).replace_schema_metadata()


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
        yield from _from_text(path, roles, text, rows)
    else:
        yield from _from_memory(read_table(path, text=text), roles, rows)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _from_parquet(path: Path, roles: dict[str, str], keys: dict[str, str], rows: int) -> Iterator[pa.Table]:
    from pyarrow import parquet

    names = parquet.read_schema(path).names
    found = _require([*names, *(key for key in keys if key not in names)], roles)
    stored = [name for name in found if name in names]
    with parquet.ParquetFile(path, read_dictionary=stored, pre_buffer=False) as file:
        for batch in file.iter_batches(rows, columns=stored or names[:1]):
            columns = {name: batch[name] for name in stored}
            for name in set(found) - columns.keys():
                value = pa.scalar(None if keys[name] == _HIVE_NULL else keys[name], pa.string())
                columns[name] = pa.repeat(value, len(batch))
            yield pa.table([columns[name] for name in found], names=list(roles))


def _from_text(path: Path, roles: dict[str, str], text: Sequence[str], rows: int) -> Iterator[pa.Table]:
    from pyarrow import compute, csv

    with pa.input_stream(path) as stream:
        head = stream.read(1 << 20)
    encoding = stream_encoding(head, str(path))
    separator = find_separator(head.decode(encoding, "ignore"))
    parsing = csv.ParseOptions(delimiter=separator)
    reading = csv.ReadOptions(block_size=4 << 20, encoding=encoding)
    with csv.open_csv(path, reading, parsing) as reader:
        found = _require(reader.schema.names, roles)
    as_typed = csv.ConvertOptions(include_columns=found, column_types=dict.fromkeys(found, pa.string()))
    with csv.open_csv(path, reading, parsing, as_typed) as reader:
        for batch in reader:
            cells = dict(zip(roles, map(compute.utf8_trim_whitespace, batch.columns), strict=True))
            if separator != ",":
                cells |= _with_decimal_points({k: v for k, v in cells.items() if k not in text}, separator)
            table = pa.table(cells)
            yield from (table.slice(start, rows) for start in range(0, len(table), rows))


def _with_decimal_points(columns: dict[str, pa.Array], separator: str) -> dict[str, pa.Array]:
    """Respell the columns that have decimal commas. What is then no plain number is refused later."""
    from pyarrow import compute

    samples = {name: compute.unique(cells)[:1000].to_pylist() for name, cells in columns.items()}
    try:
        names = comma_columns(samples, separator)
    except InputError as error:
        raise InputError(
            f"In the population: {error} A file this large takes no such option: "
            "read it with sae_jax.read_table and pass the frame, or save it as Parquet."
        ) from None
    respelt = {}
    for name in names:
        cells = columns[name]
        fits = compute.match_substring_regex(
            cells, r"^[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][+-]?\d+)?$"
        )
        plain = compute.replace_substring(compute.replace_substring(cells, ".", ""), ",", ".")
        respelt[name] = compute.if_else(fits, plain, cells)
    return respelt
