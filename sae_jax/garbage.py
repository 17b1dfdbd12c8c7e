"""Holding Python's garbage collector back, and handing freed memory to the system."""

import ctypes
import functools
import gc
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LARGEST_HELD = 2**24  # bytes


@contextmanager
def uncollected() -> Iterator[None]:
    """For an import or a trace, which makes many objects and little garbage. A full pass takes 0.1 s."""
    if enabled := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def sparing_the_collector(load: Callable[[str], Any]) -> Callable[[str], Any]:
    """For a function that imports. The collector would go over its objects many times, and free none."""

    def loaded(name: str) -> Any:
        modules = len(sys.modules)
        with uncollected():
            found = load(name)
            if len(sys.modules) > modules and not gc.get_freeze_count():
                gc.freeze()
                gc.unfreeze()  # which puts them with the oldest, unexamined
        return found

    return loaded


def release_freed_memory() -> None:
    """The GNU C library keeps what the compiler has freed, which can be 400 MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@functools.cache
def keep_scratch_memory() -> None:
    """Ahead of work that makes and frees megabytes again and again, each time at the cost of fresh pages.

    The GNU C library holds on to free memory up to twice the largest block that it has seen freed.
    """
    bytes(_LARGEST_HELD)
