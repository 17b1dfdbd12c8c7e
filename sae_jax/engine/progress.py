"""A progress bar on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Bar:
    """Counts work done. Without a display it does nothing."""

    def __init__(self, display: Any = None, description: str = "") -> None:
        self._display = display
        self._task = display.add_task(description, total=None) if display else None

    def aim(self, total: int, description: str) -> None:
        if self._display:
            self._display.update(self._task, total=total, description=description)

    def advance(self, amount: int) -> None:
        if self._display:
            self._display.advance(self._task, amount)


@contextmanager
def progress_bar(wanted: bool | None, description: str) -> Iterator[Bar]:
    """Shown if wanted, or for None if standard error is a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield Bar()
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=wanted is None) as display:
        yield Bar(display, description)
