"""Compile a function once for each shape of its arguments, whichever thread asks first."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import SingleDeviceSharding

_lock = threading.RLock()


@functools.lru_cache(maxsize=128)
def _compile(function: Callable, static: tuple, structure: Any, shapes: tuple, device: Any) -> Any:
    sharding = SingleDeviceSharding(device)
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
    jitted = jax.jit(function, static_argnums=tuple(range(len(static))))
    with jax.enable_x64(True):
        return jitted.lower(*static, *jax.tree.unflatten(structure, leaves)).compile()


def compiled(function: Callable, static: tuple[Hashable, ...], arguments: tuple, device: Any) -> Any:
    """The executable of ``function(*static, *arguments)``, to be called with the arguments alone."""
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        return _compile(function, static, structure, shapes, device)
