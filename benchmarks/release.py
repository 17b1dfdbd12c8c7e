"""An earlier release, installed beside the checkout, so that both are measured in one run."""

import functools
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.machine import ONE_BLAS_THREAD, in_subprocess
from benchmarks.section import Skipped

COMMIT = "fbe0441"
_CHECKOUT = Path(__file__).parent.parent


@functools.cache
def _installed() -> TemporaryDirectory:
    """Its two packages alone, so that it runs on the same libraries."""
    folder = TemporaryDirectory()
    archive = Path(folder.name, "release.tar")
    command = ["git", "archive", "--prefix=release/", f"--output={archive}", COMMIT]
    try:
        subprocess.run(command, cwd=_CHECKOUT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise Skipped(f"this is no git clone with the commit {COMMIT}") from None
    install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", folder.name, str(archive)]
    subprocess.run(install, capture_output=True, check=True)
    return folder


def _checked(folder: str, function: Callable, *arguments: Any) -> Any:
    import sae_jax

    if not Path(sae_jax.__file__).is_relative_to(folder):
        raise RuntimeError(f"{sae_jax.__file__} was imported in place of the release.")
    return function(*arguments)


def in_release(function: Callable, *arguments: Any) -> Any:
    """Call a function in a new interpreter, in which ``sae_jax`` is the release's."""
    folder = _installed().name
    paths = {"PYTHONSAFEPATH": "1", "PYTHONPATH": os.pathsep.join([folder, str(_CHECKOUT)])}
    return in_subprocess(_checked, folder, function, *arguments, environment=ONE_BLAS_THREAD | paths)
