"""Holding SIGTERM back until a study has saved what it has finished."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Terminated(BaseException):
    """Ends a wait that SIGTERM has made pointless."""


class Termination:
    """Within this context the first SIGTERM is only noted, and is handed on at the end. A second is not held.

    It does nothing off the main thread, or if the signal is ignored or is handled outside Python.
    """

    def __init__(self, wanted: bool = True) -> None:
        self._previous: Any = signal.getsignal(signal.SIGTERM)
        on_main = threading.current_thread() is threading.main_thread()
        self._holds = wanted and on_main and self._previous not in (None, signal.SIG_IGN)
        self._requested = self._waiting = False

    def requested(self) -> bool:
        return self._requested

    def __enter__(self) -> "Termination":
        if self._holds:
            signal.signal(signal.SIGTERM, self._note)
        return self

    def _note(self, *_: object) -> None:
        signal.signal(signal.SIGTERM, self._previous)
        self._requested = True
        if self._waiting:
            raise Terminated

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """A block with no work in hand, which SIGTERM ends at once by raising ``Terminated``."""
        try:
            self._waiting = True
            if self._requested:
                raise Terminated
            yield
        finally:
            self._waiting = False

    def __exit__(self, *_: object) -> None:
        if self._holds:
            signal.signal(signal.SIGTERM, self._previous)
        if self._requested:
            signal.raise_signal(signal.SIGTERM)
            if self._previous == signal.SIG_DFL:  # which does not end the first process of a container
                raise SystemExit(128 + signal.SIGTERM)
