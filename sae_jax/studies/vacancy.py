"""Saying when a study's cluster has no workers, and when it has some again."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sae_jax.engine.progress import tell

_GRACE = 5.0  # seconds without workers that pass without a notice
_LOOKS = 5  # at the scheduler, in that time


@contextmanager
def watching(client: Any) -> Iterator[None]:
    """A thread keeps watch, since any call to Dask may be the one that waits for a worker."""
    over = threading.Event()
    threading.Thread(target=_watch, args=(client, over), daemon=True).start()
    try:
        yield
    finally:
        over.set()


def _watch(client: Any, over: threading.Event) -> None:
    last_seen, had_some, told = time.monotonic(), False, False
    while True:
        try:
            workers = len(client.nthreads())
        except Exception:  # the scheduler has gone, which the study's own calls report
            workers = None
        if workers:
            if told:
                tell(f"The study has {workers:,} worker(s), and goes on.")
            last_seen, had_some, told = time.monotonic(), True, False
        elif workers == 0 and not told and time.monotonic() - last_seen >= _GRACE:
            state = "has lost all its workers" if had_some else "has no workers yet"
            tell(f"The study {state}, and is waiting for some. Check that they are queued or starting.")
            told = True
        if over.wait(_GRACE / _LOOKS):
            return
