"""Telling the format of a file from its content, and unpacking it."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path

from sae_jax.errors import InputError, listing

_SIGNATURES = {
    b"ARROW1": "Arrow",
    b"FEA1": "Arrow",
    b"\xff\xff\xff\xff": "Arrow",
    b"PK\x03\x04": "spreadsheet",
    b"\xd0\xcf\x11\xe0": "spreadsheet",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******LIB": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"%PDF": "PDF",
}


def format_of(raw: bytes) -> str:
    """The format that a file's first bytes show."""
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\x00" in raw):
        return "Parquet"
    if len(raw) > 4 and 102 <= raw[0] <= 115 and raw[1:4] in (b"\x01\x01\x00", b"\x02\x01\x00"):
        return "Stata"  # before version 13
    return next((kind for start, kind in _SIGNATURES.items() if raw.startswith(start)), "text")


def read_bytes(source: str) -> bytes:
    """The content of a file, out of its gzip or zip wrapping."""
    try:
        raw = Path(source).expanduser().read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        return _unzipped(raw, source) if raw.startswith(b"PK\x03\x04") else raw
    except zipfile.BadZipFile as error:
        raise InputError(f"{source} is a damaged spreadsheet or zip ({error}). Save it again.") from None
    except (OSError, EOFError, zlib.error, RuntimeError) as error:
        raise InputError(f"Cannot read {source}: {getattr(error, 'strerror', None) or error}.") from None


def _unzipped(raw: bytes, source: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" in names or "content.xml" in names:
            return raw
        files = [name for name in names if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name]
        if len(files) != 1:
            raise InputError(f"{source} holds {len(files)} files ({listing(files)}). Unpack the table.")
        return archive.read(files[0])
