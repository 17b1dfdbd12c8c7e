"""Compile a function once for each shape of its arguments, whichever thread asks first."""

import contextlib
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import SingleDeviceSharding

_lock = threading.RLock()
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
        return _compile(function, static, structure, shapes, device, once)
