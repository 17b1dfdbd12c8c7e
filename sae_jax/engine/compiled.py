"""Compile a function once for each shape of its arguments, whichever thread asks first."""

import contextlib
import functools
import gc
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

_lock = threading.RLock()
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_next_look = 0.0
# Use AVX-512 where there is any, and run each program on one thread: the engine has its own on every core.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_QUICK_TO_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}


@functools.lru_cache(maxsize=128)
def _compile(
    function: Callable, static: tuple, structure: Any, shapes: tuple, device: Any, once: bool
) -> Any:
    sharding = SingleDeviceSharding(device)
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in shapes]
    jitted = jax.jit(function, static_argnums=tuple(range(len(static))))
    with jax.enable_x64(True):
        lowered = jitted.lower(*static, *jax.tree.unflatten(structure, leaves))
    if device.platform == "cpu":
        once = once and not jax.config.values.get("jax_disable_most_optimizations")
        for options in [_CPU_OPTIONS | _QUICK_TO_COMPILE] * once + [_CPU_OPTIONS]:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # a later XLA may drop an option
                return lowered.compile(options)
    return lowered.compile()


def compiled(
    function: Callable, static: tuple[Hashable, ...], arguments: tuple, device: Any, once: bool = False
) -> Any:
    """The executable of ``function(*static, *arguments)``, to be called with the arguments alone.

    ``once`` is for a program that runs once in a fit, so that compiling it costs more than running it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _lock:
        make_room()
        return _compile(function, static, structure, shapes, device, once)


def call(function: Callable, static: tuple[Hashable, ...], *arguments: Any) -> Any:
    """``function(*static, *arguments)`` in float64, compiled once for each shape, as NumPy values."""
    arrays, device = jax.tree.map(np.asarray, arguments), jax.config.values["jax_default_device"]
    device = device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, compiled(function, static, arrays, device)(*arrays))


@contextlib.contextmanager
def traced_afresh() -> Iterator[None]:
    """For running a user's JAX functions, of which JAX would otherwise remember too much.

    It keeps the values that a function read when it was first traced. It also keeps the first precision that
    it gave each NumPy array, so that float32 work before or after the float64 work in this block would fail.
    """
    _forget_traces()
    try:
        yield
    finally:
        _forget_traces()


def _forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def make_room() -> None:
    """Forget all compiled code once it holds half of the memory maps that Linux allows a process.

    Each program takes hundreds, JAX never frees them by itself, and XLA crashes when there are no more: that
    is after about a hundred fits of different shapes. Looking takes milliseconds, so it is done now and then.
    """
    global _next_look
    if time.monotonic() < _next_look:
        return
    _next_look = time.monotonic() + 5
    with contextlib.suppress(OSError):  # other systems have no such files
        if 2 * _MAPS.read_bytes().count(b"\n") > int(_MOST_MAPS.read_bytes()):
            _compile.cache_clear()
            _forget_traces()
