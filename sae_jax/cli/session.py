"""Settings of the whole process, which only the command line may change."""

import sys
import warnings
from typing import Any


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def start() -> None:
    """Show warnings as plain lines."""
    warnings.showwarning = _show_warning
