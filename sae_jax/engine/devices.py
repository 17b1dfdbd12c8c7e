"""Where the work runs."""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from sae_jax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
_lock = threading.Lock()
#: While BLAS is held to one thread, an entry for each caller that wants it so. The first undoes that.
_holders: list[Any] = []


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def find(device: str | None) -> list[Any]:
    """This process's devices of one kind; JAX's default kind for None."""
    if device not in (None, "cpu", "gpu", "cuda", "tpu"):
        raise InputError(f"device must be 'cpu', 'gpu' or 'tpu', not {device!r}.")
    try:
        return jax.local_devices(backend=device)
    except RuntimeError as error:
        raise InputError(
            f"device={device!r} was asked for, but JAX finds none here ({error}). "
            "Install JAX with support for it, or use device='cpu'."
        ) from None


def lanes(device: str | None) -> list[Any]:
    """A device for each thread that should run at once.

    JAX cannot change its number of CPU devices once it has started, but threads that call a compiled
    function on the same CPU device do run in parallel.
    """
    devices = find(device)
    if devices[0].platform == "cpu":
        return [devices[i % len(devices)] for i in range(max(cores(), len(devices)))]
    return devices


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map a function that releases the GIL over all cores."""
    items = list(items)
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, items))


def ahead(
    work: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> Generator[Result, None, None]:
    """``map``, in order, with a thread at work on each of the next few items."""
    pool, begun = ThreadPoolExecutor(threads), deque[Future]()
    try:
        for item in items:
            begun.append(pool.submit(work, item))
            if len(begun) >= 2 * threads:
                yield begun.popleft().result()
        while begun:
            yield begun.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits only for the items that are begun


@contextlib.contextmanager
def one_blas_thread(wanted: bool) -> Iterator[None]:
    """Beside the engine's thread on every core, BLAS's own make a factorisation three times as slow."""
    if not wanted:
        yield
        return
    import scipy.linalg  # noqa: F401  JAX takes LAPACK from it, and only a loaded library can be limited
    from threadpoolctl import threadpool_limits

    with _lock:
        _holders.append(None if _holders else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            if (limits := _holders.pop()) is not None:
                limits.restore_original_limits()
