"""The errors and warnings that users see, and help with wording them."""

import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent) + os.sep


class InputError(ValueError):
    """The input cannot be used. The message names the column, the areas and the cure."""


class InputWarning(UserWarning):
    """The input or the result is doubtful, and the work went on."""


class ConvergenceWarning(UserWarning):
    """The chains or the optimiser did not converge."""


def listing(items: Iterable[object], most: int = 10) -> str:
    """Join items for a message, as in ``1, 2, 3 and 40 more``."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def warn(message: str, category: type[Warning] = InputWarning) -> str:
    """Warn, pointing at the user's own line, and return the message so that a fit can keep it."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message
