"""Settings of the whole process, which only the command line may change."""

import os
import sys
import warnings
from typing import Any


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def start() -> None:
    """Show warnings as plain lines, and keep compiled code in the user's cache folder."""
    import jax
    import platformdirs

    warnings.showwarning = _show_warning
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("sae-jax") / "jax"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:  # a read-only home costs time, not results
            return
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
