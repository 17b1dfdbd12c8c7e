"""Where the work runs."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from sae_jax.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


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
