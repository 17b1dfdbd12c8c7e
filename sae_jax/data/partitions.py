"""Parquet files and partitioned folders of them, in batches."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from sae_jax.data.formats import opened
from sae_jax.errors import InputError


class Partitions:
    """A file, or a folder whose subfolders may be named as in ``region=01``.

    Attributes:
        keys: The columns that only the names of folders give. They are text, so that 01 keeps its zero.
        names: All columns.
    """

    def __init__(self, path: Path) -> None:
        from pyarrow import dataset

        files = dataset.dataset(path, format="parquet", schema=pa.schema([])).files
        if not files:
            raise InputError(f"The folder {path} holds no Parquet files.")
        for file in files:
            with opened(file) as (kind, _):
                if kind != "Parquet":
                    raise InputError(f"{file} is not a Parquet file. Move it out of the folder.")
        self._path = path
        fragments = dataset.dataset(files, format="parquet").get_fragments()
        self._stored = pa.unify_schemas([x.physical_schema for x in fragments], promote_options="permissive")
        folders = (part for file in files for part in Path(file).relative_to(path).parts[:-1] if "=" in part)
        keys = dict.fromkeys(unquote(part.partition("=")[0]) for part in folders)
        self.keys = [key for key in keys if key not in self._stored.names]
        self.names = [*self._stored.names, *self.keys]

    def batches(self, columns: list[str], rows: int) -> Iterator[pa.Table]:
        """File by file, so that little is read ahead."""
        from pyarrow import dataset

        keys = pa.schema(dict.fromkeys(self.keys, pa.string()))
        text = [field.name for field in self._stored if field.type in (pa.string(), pa.large_string())]
        coded = pa.dictionary(pa.int32(), pa.string())  # several times quicker to read and to group
        stored = [field.with_type(coded) if field.name in text else field for field in self._stored]
        whole = dataset.dataset(
            self._path,
            pa.schema([*stored, *keys]),
            dataset.ParquetFileFormat(dictionary_columns=text, pre_buffer=False),
            partitioning=dataset.HivePartitioning(keys),
        )
        for fragment in sorted(whole.get_fragments(), key=lambda fragment: Path(fragment.path).parts):
            for group in fragment.split_by_row_group(schema=whole.schema):
                found = group.to_batches(whole.schema, columns=columns, batch_size=rows, batch_readahead=0)
                yield from (pa.Table.from_batches([batch]) for batch in found)
