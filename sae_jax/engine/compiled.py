"""Compile a function once for each shape of its arguments, or load it from the user's cache."""

import contextlib
import enum
import functools
import gc
import math
import threading
import time
import uuid
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from sae_jax.engine import cache, program_keys, source, stored
from sae_jax.engine.progress import compiling
from sae_jax.engine.turns import for_cpu
from sae_jax.garbage import uncollected
from sae_kernels.core.compact import compact

_lock = threading.RLock()
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_next_look = 0.0
#: The programs of the current ``compiled_afresh`` block, by request and device.
_fresh: ContextVar[dict[tuple, "Program"] | None] = ContextVar("fresh", default=None)


class Effort(enum.Enum):
    """How hard the compiler works. The results differ only by rounding."""

    #: For a short run: the compact forms of the kernels, not optimised.
    QUICK = enum.auto()
    #: For a short run of costly steps: the compact forms, a little optimised.
    BRISK = enum.auto()
    #: For what runs once in a long run.
    LIGHT = enum.auto()
    FULL = enum.auto()
    #: The same for steps that are mostly large products, which a CPU hands to XLA's faster library.
    DENSE = enum.auto()


#: What XLA hands to its YNN library. Never reductions, some of which crash there with jaxlib 0.10.2.
_LIBRARY = "xla_cpu_experimental_ynn_fusion_type"
# Use AVX-512 where there is any, and run each program on one thread: the engine has its own on every core.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    _LIBRARY: "",
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
# These passes over loops take a tenth of the time, and do not speed a compact program up.
_LOOP_PASSES = "simplify-while-loops,while-loop-invariant-code-motion,while-loop-constant-sinking"
_FEWER_PASSES = {"xla_disable_hlo_passes": f"{_CPU_OPTIONS['xla_disable_hlo_passes']},{_LOOP_PASSES}"}
_LEVEL, _PARTS = "xla_backend_optimization_level", "xla_cpu_parallel_codegen_split_count"
_LESS_EFFORT: dict[Effort, dict[str, Any]] = {
    Effort.QUICK: {_LEVEL: 0, _PARTS: 1, **_FEWER_PASSES},
    Effort.BRISK: {_LEVEL: 1, _PARTS: 4, **_FEWER_PASSES},
    Effort.LIGHT: {_LEVEL: 1},
}


class Request(NamedTuple):
    """All that a caller decides about a program."""

    function: Callable
    static: tuple
    structure: Any
    shapes: tuple
    effort: Effort


@contextlib.contextmanager
def tracing_quickly() -> Iterator[None]:
    """Tracebacks are left out if JAX allows: they take time, and would put the user's paths in the cache."""
    frames = getattr(jax._src.config, "traceback_in_locations_limit", contextlib.nullcontext)
    with frames(0), uncollected():
        yield


@contextlib.contextmanager
def _tracing(effort: Effort, device: Any) -> Iterator[None]:
    short = effort in (Effort.QUICK, Effort.BRISK) and device.platform == "cpu"
    with jax.enable_x64(True), compact(short), for_cpu(device.platform == "cpu"), tracing_quickly():
        yield


def _trace(request: Request, device: Any) -> Any:
    sharding, static = SingleDeviceSharding(device), request.static
    leaves = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in request.shapes]
    jitted = jax.jit(request.function, static_argnums=tuple(range(len(static))))
    with _tracing(request.effort, device):
        return jitted.trace(*static, *jax.tree.unflatten(request.structure, leaves))


def _compile(lowered: Any, effort: Effort, device: Any) -> Any:
    if device.platform == "cpu":
        choices = [_CPU_OPTIONS]
        if effort is Effort.DENSE:
            choices = [_CPU_OPTIONS | {_LIBRARY: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}, _CPU_OPTIONS]
        elif effort is not Effort.FULL and not jax.config.values.get("jax_disable_most_optimizations"):
            less = _CPU_OPTIONS | _LESS_EFFORT[effort]
            choices = [less | _OLDER_EMITTERS, less, _CPU_OPTIONS]
        for options in choices:
            with contextlib.suppress(jax.errors.JaxRuntimeError):  # a later XLA may drop an option
                return lowered.compile(options)
    return lowered.compile()


def _unkept_by_jax() -> contextlib.AbstractContextManager:
    """If JAX allows, what this thread compiles is not written to JAX's own cache."""
    least_seconds = getattr(jax._src.config, "persistent_cache_min_compile_time_secs", contextlib.nullcontext)
    return least_seconds(math.inf)


class Program:
    """Read from the cache, or else traced. It loads or compiles in a thread, so that several can at once."""

    def __init__(self, request: Request, device: Any) -> None:
        self._request, self._device = request, device
        self._lasting = _fresh.get() is None
        self._key = None if cache.folder() is None else program_keys.key(request, device)
        self._source: Any = (self._key and stored.read(self._key)) or _trace(request, device)
        #: The shapes and types of its results.
        self.outputs = self._source.out_info
        self.executable: Any = None
        self._future: Future | None = None

    def begin(self) -> Future:
        """An attempt at the executable. It ends without one if the entry of the cache would not load."""
        with _lock:
            if self._future is None or (self._future.done() and self.executable is None):
                found, self._source = self._source or _trace(self._request, self._device), None
                pool = ThreadPoolExecutor(1)
                if isinstance(found, stored.Stored):
                    self._future = pool.submit(self._load, found)
                else:
                    with _tracing(self._request.effort, self._device):
                        self._future = pool.submit(self._compile, found.lower())
                pool.shutdown(wait=False)
            return self._future

    def _load(self, found: stored.Stored) -> None:
        self.executable = found.load(self._device)

    def _compile(self, lowered: Any) -> None:
        with jax.enable_x64(True), contextlib.nullcontext() if self._lasting else _unkept_by_jax():
            executable = _compile(lowered, self._request.effort, self._device)
            if self._key and source.is_running():
                stored.write(self._key, executable, self._device)
        self.executable = executable


def executables(*programs: Program) -> list[Any]:
    """To be called with the arguments that are not static. Name first the one that compiles slowest."""
    while missing := [each for each in programs if each.executable is None]:
        with compiling, uncollected():
            for attempt in [each.begin() for each in missing]:
                attempt.result()
    return [each.executable for each in programs]


@functools.lru_cache(maxsize=128)
def _program(request: Request, device: Any) -> Program:
    with compiling:
        return Program(request, device)


def program(
    function: Callable, static: tuple[Hashable, ...], arguments: tuple, device: Any, effort: Effort
) -> Program:
    """Of ``function(*static, *arguments)``. Of the arguments, only shapes and types count."""
    leaves, structure = jax.tree.flatten(arguments)
    request = Request(function, static, structure, tuple((x.shape, x.dtype) for x in leaves), effort)
    with _lock:
        make_room()
        if (fresh := _fresh.get()) is None:
            return _program(request, device)
        if (request, device) not in fresh:
            fresh[request, device] = Program(request._replace(function=_renamed(function)), device)
        return fresh[request, device]


def _renamed(function: Callable) -> Callable:
    """Under a name that no cache has seen. Ours refuses a closure, and JAX's has the name in its keys."""

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = f"fresh_{uuid.uuid4().hex}"
    return renamed


def compiled(
    function: Callable,
    static: tuple[Hashable, ...],
    arguments: tuple,
    device: Any,
    effort: Effort = Effort.FULL,
) -> Any:
    """The executable of ``function(*static, *arguments)``, to be called with the arguments alone."""
    return executables(program(function, static, arguments, device, effort))[0]


def _default_device() -> Any:
    device = jax.config.values["jax_default_device"]
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def call(
    function: Callable, static: tuple[Hashable, ...], *arguments: Any, effort: Effort = Effort.FULL
) -> Any:
    """``function(*static, *arguments)`` in float64, compiled once for each shape, as NumPy values."""
    arrays = jax.tree.map(np.asarray, arguments)
    with compiling:  # one notice for tracing and compiling together
        executable = compiled(function, static, arrays, _default_device(), effort)
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, executable(*arrays))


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


@contextlib.contextmanager
def compiled_afresh() -> Iterator[None]:
    """For timing the compiler: each program of this block is compiled once, whatever the caches hold."""
    token = _fresh.set({})
    try:
        with traced_afresh():
            yield
    finally:
        _fresh.reset(token)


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
            _program.cache_clear()
            _forget_traces()
