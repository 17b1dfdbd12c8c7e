"""From the bytes of a text file to its text."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from sae_jax.errors import InputError, warn

BLOCK = 4 << 20  # bytes read at a time
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Other code pages, read as Windows-1252, give runs of accents, or symbols and capitals inside words.
_GARBLED = re.compile(r"[^\x00-\x7f]{3}|[a-z][À-ÞŽŠŒŸ]|[‚ƒ„‡ˆ‰‹˜›¡-¦¨¬¯¸¹³¾¿][a-z]|Ã[\x80-¿]")
_OPTION = "`encoding=` (`--encoding` on the command line)"


def text_blocks(stream: IO[bytes], encoding: str | None, source: str) -> Iterator[str]:
    """A file's text in blocks that end anywhere, with \\n for every kind of line end."""
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    for index, text in enumerate(_decoded(stream, encoding, source)):
        text = (text if index else text.lstrip("\ufeff")).rstrip("\x1a\x00")
        if "\x00" in text:
            raise InputError(f"{source} is not a text file. Save it as CSV or Parquet.")
        yield newlines.decode(text)
    yield newlines.decode("", final=True)


def _decoded(stream: IO[bytes], encoding: str | None, source: str) -> Iterator[str]:
    """By the given encoding, else by the byte-order mark, else as UTF-8, else as Windows-1252."""
    raw = stream.read(BLOCK)
    chosen = encoding or _marked_encoding(raw)
    while not chosen and raw and raw.isascii():  # which reads the same either way
        yield raw.decode()
        raw = stream.read(BLOCK)
    doubtful = not chosen and not _is_utf8(raw)
    try:
        b"a".decode(chosen or "utf-8", "ignore")  # refuses codecs that are not for text
        decoder = codecs.getincrementaldecoder(chosen or ("cp1252" if doubtful else "utf-8"))()
        while raw:
            text = decoder.decode(raw)
            doubtful = doubtful and not _warn_if_garbled(text, source)
            yield text
            raw = stream.read(BLOCK)
        yield decoder.decode(b"", final=True)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if not chosen and b"\x00" in raw:
            raise InputError(f"{source} is not a text file. Save it as CSV or Parquet.") from None
        raise InputError(
            f"{source} is not {chosen or 'UTF-8 or Windows-1252'} text ({error}). Set {_OPTION}."
        ) from None


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_utf8(raw: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(raw, final=len(raw) < BLOCK)
    except UnicodeDecodeError:
        return False
    return True


def _warn_if_garbled(text: str, source: str) -> bool:
    garbled = None if text.isascii() or "\x00" in text else _GARBLED.search(text)
    if garbled:
        excerpt = text[max(garbled.start() - 8, 0) : garbled.end() + 8]
        warn(f"{source} was read as Windows-1252, which gives {excerpt!r}. If that is wrong, set {_OPTION}.")
    return bool(garbled)
