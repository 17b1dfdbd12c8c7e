"""A digest of this package's own code, which can change within a version."""

import contextlib
import functools
import hashlib
import os
from pathlib import Path

import sae_kernels

_ROOTS = Path(__file__).parents[1], Path(sae_kernels.__file__).parent


def _stamps() -> dict[str, tuple[int, int]]:
    """The size and time of each source file."""
    stamps = {}
    for root in _ROOTS:
        for parent, _, names in sorted(os.walk(root)):
            for path in (os.path.join(parent, name) for name in sorted(names) if name.endswith(".py")):
                with contextlib.suppress(OSError):  # an editor's lock can be a link to nothing
                    status = os.stat(path)
                    stamps[path] = status.st_size, status.st_mtime_ns
    return stamps


_AT_IMPORT = _stamps()


@functools.cache
def digest() -> str:
    state = hashlib.sha256()
    for path in _stamps():
        with open(path, "rb") as file:
            state.update(hashlib.sha256(file.read()).digest())
    return state.hexdigest()


def is_running() -> bool:
    """Whether the files are still those that were imported. After an edit, the running code is unknown."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT
