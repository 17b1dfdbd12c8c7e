"""The folder of compiled programs. Whatever goes wrong with it costs time, and never a result.

An entry is a checksum of its key and its content, and then the content. Loading one runs code, so only files
that nobody but this user can have written are read.
"""

import contextlib
import hashlib
import os
import re
import shutil
import stat
import tempfile
import time
from pathlib import Path

VARIABLE = "SAE_JAX_CACHE"
#: In bytes. Past it, the entries that have gone unused for longest are deleted.
LIMIT = 500 * 10**6
_OFF = ("off", "0", "false", "no", "none")
_OURS = re.compile(r"[0-9a-f]{64}\.(program|\w+\.part)")
_ABANDONED = 3600  # seconds after which an unfinished entry has lost its writer


def _default() -> Path | None:
    import platformdirs

    with contextlib.suppress(OSError, RuntimeError):
        if (path := platformdirs.user_cache_path("sae-jax", appauthor=False)).is_absolute():
            return path
    return None


def folder() -> Path | None:
    """None if the cache is turned off, or the user has no home."""
    chosen = os.environ.get(VARIABLE, "").strip()
    if chosen.lower() in _OFF:
        return None
    return Path(os.path.expanduser(chosen)) if chosen else _default()


def _exposure(status: os.stat_result) -> str | None:
    """How someone else could have written a file or a folder. Windows has no such owners and modes."""
    if not hasattr(os, "geteuid"):
        return None
    if status.st_uid != os.geteuid():
        return "it belongs to another user"
    return "others can write to it" if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH) else None


def fault(path: Path) -> str | None:
    """Why a folder is ignored. One that has yet to be made has no fault."""
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    except OSError as error:
        return f"it cannot be opened ({error.strerror})"
    return _exposure(status) if stat.S_ISDIR(status.st_mode) else "it is not a folder"


def _checksum(key: str, content: bytes) -> bytes:
    state = hashlib.sha256(key.encode())
    state.update(content)
    return state.digest()


def read(key: str) -> bytes | None:
    """What was written under a key of 64 hexadecimal digits, if it is whole and can be trusted."""
    if (place := folder()) is None or fault(place):
        return None
    path = place / f"{key}.program"
    try:
        with open(path, "rb") as file:
            if _exposure(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if checksum == _checksum(key, content) else None


def write(key: str, content: bytes) -> None:
    """An entry appears in one step, so any number of processes may write at once."""
    if (place := folder()) is None or len(content) > LIMIT:
        return
    with contextlib.suppress(OSError):
        place.mkdir(0o700, parents=True, exist_ok=True)
        if fault(place):
            return
        if place == _default() and (mode := place.stat().st_mode) & 0o077:
            place.chmod(mode & 0o700)
        handle, temporary = tempfile.mkstemp(".part", f"{key}.", place)
        try:
            with open(handle, "wb") as file:
                file.writelines([_checksum(key, content), content])
            os.replace(temporary, place / f"{key}.program")
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(place)


def entries(place: Path) -> dict[Path, os.stat_result]:
    """The files that this module wrote, the latest used first. The folder may hold others."""
    found = {}
    with contextlib.suppress(OSError):
        for name in filter(_OURS.fullmatch, os.listdir(place)):
            with contextlib.suppress(FileNotFoundError):
                found[place / name] = (place / name).stat()
    return dict(sorted(found.items(), key=lambda entry: -entry[1].st_mtime))


def _trim(place: Path) -> None:
    total = 0
    for path, status in entries(place).items():
        total += status.st_size
        if total > LIMIT or (path.suffix == ".part" and status.st_mtime < time.time() - _ABANDONED):
            path.unlink(missing_ok=True)


def clear(place: Path) -> None:
    """Delete the entries, and the subfolder in which earlier releases had JAX keep its own."""
    for path in entries(place):
        path.unlink(missing_ok=True)
    if place == _default():
        shutil.rmtree(place / "jax", ignore_errors=True)
