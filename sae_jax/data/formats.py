"""Telling the format of a file from its content, and unpacking it."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

from sae_jax.errors import InputError, listing

_ZIP = b"PK\x03\x04"
_COMPRESSED: dict[tuple[bytes, ...], Callable[[Any], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    (b"\xfd7zXZ\x00",): lzma.open,
    tuple(b"BZh%d1AY&SY" % level for level in range(1, 10)): bz2.open,
}
_SIGNATURES = {
    (b"ARROW1", b"FEA1", b"\xff\xff\xff\xff"): "Arrow",
    (_ZIP, b"\xd0\xcf\x11\xe0"): "spreadsheet",
    (b"<stata_dta>",): "Stata",
    (b"$FL2", b"$FL3"): "SPSS",
    (b"HEADER RECORD*******LIB",): "SAS transport",
    (bytes(12) + b"\xc2\xea\x81\x60",): "SAS",
}
_R_DATA = (b"RDX2\n", b"RDX3\n", b"RDA2\n", b"RDA3\n", b"X\n\x00\x00\x00")
_UNREAD = {
    _R_DATA: "an R data file. In R, load it and save the table with write.csv or arrow::write_parquet",
    (b"%PDF",): "a PDF. Save the table as CSV or Excel",
    (b"SQLite format 3\x00",): "an SQLite database. Export the table as CSV",
    (b"\x89HDF\r\n",): "an HDF5 or netCDF file. Export the table as CSV; sae_jax.load opens a saved fit",
    (
        b"7z\xbc\xaf\x27\x1c",
        b"Rar!\x1a\x07",
        b"\x28\xb5\x2f\xfd",
    ): "a 7z, RAR or Zstandard archive. Unpack it",
    (b"**COMPRESSED** **COMPRESSED**",): "a SAS CPORT file. In SAS, export the table as CSV or XPORT",
}


@contextmanager
def opened(source: str) -> Iterator[tuple[str, IO[bytes]]]:
    """The format of a file, and its content out of any gzip, xz, bzip2 or zip wrapping."""
    try:
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(Path(source).expanduser().open("rb"))
            stream = stream if stream.seekable() else io.BytesIO(stream.read())
            head = _head(stream)
            for starts, unpack in _COMPRESSED.items():
                stream = stack.enter_context(unpack(stream)) if head.startswith(starts) else stream
            if _head(stream).startswith(_ZIP):
                stream = _unzipped(stream, source, stack)
            yield _format_of(_head(stream), source), stream
    except zipfile.BadZipFile as error:
        raise InputError(f"{source} is a damaged spreadsheet or zip ({error}). Save it again.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None


def _head(stream: IO[bytes]) -> bytes:
    head = stream.read(64)
    stream.seek(0)
    return head


def _format_of(head: bytes, source: str) -> str:
    for starts, description in _UNREAD.items():
        if head.startswith(starts):
            raise InputError(f"{source} is {description}.")
    if head.startswith(b"PAR1") and b"\x00" in head:
        return "Parquet"
    if len(head) > 4 and 102 <= head[0] <= 115 and head[1:4] in (b"\x01\x01\x00", b"\x02\x01\x00"):
        return "Stata"  # before version 13
    return next((kind for starts, kind in _SIGNATURES.items() if head.startswith(starts)), "text")


def _unzipped(stream: IO[bytes], source: str, stack: ExitStack) -> IO[bytes]:
    archive = stack.enter_context(zipfile.ZipFile(stream))
    names = archive.namelist()
    if "[Content_Types].xml" in names or "content.xml" in names:
        stream.seek(0)
        return stream
    files = [name for name in names if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name]
    if len(files) != 1:
        raise InputError(f"{source} holds {len(files)} files ({listing(files)}). Unpack the table.")
    try:
        return stack.enter_context(archive.open(files[0]))
    except RuntimeError as error:  # a password, or a method that Python lacks
        raise InputError(f"Cannot read {source}: {error}. Unpack the table.") from None
