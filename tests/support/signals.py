"""SIGTERM within the tests' own process, which must survive it."""

import signal
import threading
from contextlib import contextmanager


class HandedOn(BaseException):
    """The signal has reached the handler that the study found in place."""


def _hand_on(*_):
    raise HandedOn


@contextmanager
def handling(handler=_hand_on):
    previous = signal.signal(signal.SIGTERM, handler)
    try:
        yield handler
    finally:
        signal.signal(signal.SIGTERM, previous)


def terminate():
    """From any thread."""
    signal.pthread_kill(threading.main_thread().ident, signal.SIGTERM)
