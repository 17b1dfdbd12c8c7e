"""Where a batch of replicates runs: on one device, or split over a mesh of them."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from sae_jax.engine.blocks import derive_key
from sae_jax.engine.compiled import compiled
from sae_jax.engine.progress import compiling
from sae_jax.engine.turns import taking_turns

_SPLIT, _WHOLE = PartitionSpec("replicate"), PartitionSpec()
DATA, FITS = 0, 1  # a replicate's two streams of random numbers


class OverfullError(Exception):
    """A program would take this many times the memory allowed, so the batch must be smaller."""


def _each(function: Callable, static: tuple, batch: tuple, shared: tuple) -> Any:
    return jax.vmap(lambda own: function(*static, *own, *shared))(batch)


def _in_turn(function: Callable, static: tuple, batch: tuple, shared: tuple) -> Any:
    with taking_turns(True):
        return jax.lax.map(lambda own: function(*static, *own, *shared), batch)


def _together(function: Callable, static: tuple, batch: tuple, shared: tuple) -> Any:
    return function(*static, *batch, *shared)


def _whole(function: Callable, static: tuple, batch: tuple, shared: tuple) -> Array:
    return _together(function, static, batch, shared)[None]


def keyed(function: Callable, stream: int, seed: Array, replicate: Array, *arguments: Any) -> Any:
    """``function(key, *arguments)``, with a key that only the seed, replicate and stream decide."""
    return function(derive_key(seed, jax.numpy.array([replicate, stream], "uint32")), *arguments)


def host_seed(seed: int, replicate: int, stream: int) -> int:
    """The same, for code that takes a whole number."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(replicate), stream))
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


@functools.lru_cache(maxsize=128)
def _over_mesh(form: Callable, static: tuple, mesh: Mesh, structure: Any, shapes: tuple) -> Any:
    local = functools.partial(form, *static)
    split = jax.shard_map(local, mesh=mesh, in_specs=(_SPLIT, _WHOLE), out_specs=_SPLIT, check_vma=False)
    with compiling:
        return jax.jit(split).lower(*jax.tree.unflatten(structure, shapes)).compile()


class Lane:
    """Runs functions of a batch. Call it inside ``jax.enable_x64(True)``, from any number of threads."""

    def __init__(self, devices: list[Any]) -> None:
        self._device, self._on_cpu = devices[0], devices[0].platform == "cpu"
        #: The bytes that a program may take on each device.
        self.memory = math.inf
        self._mesh = Mesh(np.array(devices), ("replicate",)) if len(devices) > 1 else None
        self._held: dict[int, tuple[Any, Any]] = {}
        self._fitting: set[int] = set()

    def _place(self, how: PartitionSpec) -> Any:
        return self._device if self._mesh is None else NamedSharding(self._mesh, how)

    def _hold(self, arrays: Any) -> Any:
        """Arrays that every batch uses go to the devices once."""
        if id(arrays) not in self._held:
            placed = jax.device_put(jax.tree.map(np.asarray, arrays), self._place(_WHOLE))
            self._held[id(arrays)] = arrays, placed
        return self._held[id(arrays)][1]

    def put(self, batch: Any) -> Any:
        """Arrays from the host that several programs read go to an accelerator once."""
        return batch if self._on_cpu else jax.device_put(batch, self._place(_SPLIT))

    def _call(self, form: Callable, static: tuple, batch: tuple, shared: tuple) -> Any:
        shared = tuple(map(self._hold, shared))
        if self._mesh is None:
            program = compiled(form, static, (batch, shared), self._device)
        else:
            batch = jax.device_put(batch, self._place(_SPLIT))
            leaves, structure = jax.tree.flatten((batch, shared))
            shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in leaves)
            program = _over_mesh(form, static, self._mesh, structure, shapes)
        if id(program) not in self._fitting and (use := program.memory_analysis()):
            if (excess := (use.temp_size_in_bytes + use.output_size_in_bytes) / self.memory) > 1:
                raise OverfullError(excess)
            self._fitting.add(id(program))
        return program(batch, shared)

    def each(self, function: Callable, static: tuple[Hashable, ...], batch: tuple, shared: tuple = ()) -> Any:
        """``function(*static, *batch, *shared)``, vmapped over the replicates of ``batch``."""
        return self._call(_each, (function, static), batch, shared)

    def in_turn(self, function: Callable, static: tuple[Hashable, ...], batch: tuple, shared: tuple) -> Any:
        """The same, but on a CPU the replicates, and their chains, take turns within the program."""
        return self._call(_in_turn if self._on_cpu else _each, (function, static), batch, shared)

    def total(self, function: Callable, batch: tuple) -> Array:
        """A function that reduces a batch, on each device's share: (devices, ...)."""
        return self._call(_whole, (function, ()), batch, ())

    def sorting(self, function: Callable, batch: tuple, *shared: Any) -> Any:
        """A function that sorts. On a CPU, NumPy does that many times faster than XLA, in the same memory."""
        if not self._on_cpu:
            return self._call(_together, (function, ()), batch, shared)
        with np.errstate(all="ignore"):
            return function(*map(np.asarray, batch), *shared)
