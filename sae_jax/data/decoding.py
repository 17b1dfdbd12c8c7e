"""From the bytes of a text file to its text."""

import codecs
import re

from sae_jax.errors import InputError, warn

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


def decode(raw: bytes, encoding: str | None, source: str) -> str:
    """Decode by the given encoding, else by the byte-order mark, else as UTF-8, else as Windows-1252."""
    chosen = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(chosen) if chosen else _decode_unmarked(raw, source)
    except LookupError:
        raise InputError(f"{encoding!r} is not a known encoding. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise InputError(
            f"{source} is not {chosen or 'UTF-8 or Windows-1252'} text ({error}). Set {_OPTION}."
        ) from None
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"{source} is not a text file. Save it as CSV or Parquet, or set {_OPTION}.")
    return text


def stream_encoding(head: bytes, source: str) -> str:
    """The encoding of a file too large to decode whole, from its first bytes."""
    if marked := _marked_encoding(head):
        return marked
    lines = head[: head.rfind(b"\n") + 1]
    return "utf-8" if decode(lines, None, source).encode() == lines else "cp1252"


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if abs(even - odd) > len(raw[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_unmarked(raw: bytes, source: str) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
    if "\x00" not in text and (garbled := _GARBLED.search(text)):
        excerpt = text[max(garbled.start() - 8, 0) : garbled.end() + 8]
        warn(f"{source} was read as Windows-1252, which gives {excerpt!r}. If that is wrong, set {_OPTION}.")
    return text
