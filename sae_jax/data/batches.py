"""Reading some columns of a table that may not fit in memory, as a stream of Arrow tables."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from sae_jax.data.cells import NumberReader
from sae_jax.data.columns import column
from sae_jax.data.formats import opened
from sae_jax.data.headings import heading
from sae_jax.data.partitions import Partitions
from sae_jax.data.tables import File, as_frame
from sae_jax.errors import InputError


def batches(source: Any, roles: dict[str, str], text: Sequence[str], rows: int) -> Iterator[pa.Table]:
    """The columns that ``roles`` maps to their keywords, in order, at most ``rows`` rows at a time.

    The columns in ``text`` are not read as numbers. Nor are the names of folders.
    """
    try:
        if isinstance(source, str | os.PathLike):
            yield from _from_file(File.at(source), roles, text, rows)
        else:
            yield from _from_memory(source, roles, rows)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"The population cannot be read: {error}. Give each column one type.") from None


def is_untyped(source: Any, name: str) -> bool:
    """Whether a column comes from a text file or from the names of folders, which give it no type."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = Path(source).expanduser()
    if not _is_parquet(path):
        return True
    partitions = Partitions(path)
    return heading(name, partitions.names) in partitions.keys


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


def _from_file(file: File, roles: dict[str, str], text: Sequence[str], rows: int) -> Iterator[pa.Table]:
    if _is_parquet(path := Path(file).expanduser()):
        partitions = Partitions(path)
        found = _require(partitions.names, roles)
        yield from (table.rename_columns(list(roles)) for table in partitions.batches(found, rows))
        return
    with opened(os.fspath(file)) as (kind, stream):
        if kind != "text":
            yield from _from_memory(file.read(set(text)), roles, rows)
            return
        names, separator, blocks = file.delimited(stream)
        wanted = [names.index(name) for name in _require(names, roles)]
        reader = NumberReader(names, {heading(name, names) for name in text}, file.decimal, separator)
        for block in blocks:
            pairs = zip(wanted, reader.read(block.columns, wanted), strict=True)
            table = pa.table([block[i] if numbers is None else numbers for i, numbers in pairs], list(roles))
            yield from (table.slice(start, rows) for start in range(0, len(table), rows))


def _is_parquet(path: Path) -> bool:
    """Whether it is a folder, or a Parquet file that need not be unpacked."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file, opened(str(path)) as (kind, _):
        return kind == "Parquet" and file.read(4) == b"PAR1"
