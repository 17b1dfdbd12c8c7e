"""Waiting for other threads and processes, but never for ever."""

import time


def until(condition, seconds=60, every=0.02):
    """The first true value of ``condition()``."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} seconds"
        time.sleep(every)
    return found
