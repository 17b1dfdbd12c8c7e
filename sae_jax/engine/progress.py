"""What a person sees while waiting: a progress bar, and a notice of compiling. Both go to standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sae_jax.engine import cache

_PATIENCE = 0.5  # seconds of compiling that pass without a notice
_COMPILING = "Compiling"


class Bar:
    """Counts work done. Without a display it does nothing."""

    def __init__(self, display: Any = None, description: str = "", silent: bool = False) -> None:
        self.display, self.silent, self.description = display, silent, description
        self._task = display.add_task(description, total=None) if display else None

    def aim(self, total: int, description: str) -> None:
        self.description = description
        if self.display:
            self.display.update(self._task, total=total, description=description)

    def say(self, text: str) -> None:
        self.display.update(self._task, description=text)

    def advance(self, amount: int) -> None:
        if self.display:
            self.display.advance(self._task, amount)


_bars: list[Bar] = []


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _in_notebook() -> bool:
    """Jupyter and its kin run an IPython kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel") or "marimo" in sys.modules


@contextmanager
def _displayed(wanted: bool | None) -> Iterator[Any]:
    if not (_on_terminal() if wanted is None else wanted):
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=wanted is None) as display:
        yield display


@contextmanager
def progress_bar(wanted: bool | None, description: str) -> Iterator[Bar]:
    """Shown if wanted, or for None if standard error is a terminal. False also silences the notice."""
    with _displayed(wanted) as display:
        _bars.append(bar := Bar(display, description, silent=wanted is False))
        try:
            yield bar
        finally:
            _bars.remove(bar)


def tell(line: str) -> None:
    """Show a line at once, in a job's log as on a terminal."""
    with suppress(OSError, ValueError):  # the terminal has gone
        print(line, file=sys.stderr, flush=True)


def _notice() -> str:
    place = cache.folder()
    if place is not None and (fault := cache.fault(place)):
        return f"{_COMPILING}... (the cache is ignored: {fault}; see `sae-jax cache`)"
    return f"{_COMPILING}..."


class _Compiling:
    """While any thread is inside, a person who has waited is told why: on the bar, or else on a line."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._timer: threading.Timer | None = None
        self._bar, self._shown = Bar(), ""

    def __enter__(self) -> None:
        with self._lock:
            self._inside += 1
            if self._inside == 1:
                self._bar = bar = next(reversed(_bars), Bar())
                if bar.display or (not bar.silent and (_on_terminal() or _in_notebook())):
                    self._timer = threading.Timer(_PATIENCE, self._show)
                    self._timer.start()

    def _show(self) -> None:
        with self._lock:
            if self._timer is threading.current_thread():
                self._shown = _notice()
                if self._bar.display:
                    self._bar.say(self._shown)
                else:
                    self._write(self._shown + "\n" * (not _on_terminal()))

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside or self._timer is None:
                return
            self._timer.cancel()
            if self._shown and self._bar.display:
                self._bar.say(self._bar.description)
            elif self._shown and _on_terminal():
                self._write(f"\r{' ' * len(self._shown)}\r")
            self._timer, self._shown = None, ""

    @staticmethod
    def _write(text: str) -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            print(text, end="", file=sys.stderr, flush=True)


compiling = _Compiling()
