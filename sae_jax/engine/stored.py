"""Executables as entries of the cache. One that cannot be stored or loaded is compiled again."""

import contextlib
import functools
import pickle
import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.sharding import SingleDeviceSharding

from sae_jax.engine import cache

_OBJECT_FILES = b"\x7fELF", b"\xcf\xfa\xed\xfe"  # how those of Linux and of macOS begin


class Stored(NamedTuple):
    #: The shapes and types of its results, which the next program needs before this one has loaded.
    out_info: Any
    code: bytes
    trees: tuple[Any, Any]

    def load(self, device: Any) -> Any:
        """None if XLA refuses it."""
        with contextlib.suppress(Exception), jax.enable_x64(True):
            _link_lapack(device)
            return serialize_executable.deserialize_and_load(self.code, *self.trees, device.client, [device])
        return None


@functools.cache
def _link_lapack(device: Any) -> None:
    """JAX finds LAPACK's routines when it first lowers one. A loaded program crashes without them."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32, sharding=SingleDeviceSharding(device))
    jax.jit(functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)).lower(matrix)


def read(key: str) -> Stored | None:
    if (content := cache.read(key)) is not None:
        with contextlib.suppress(Exception):
            return pickle.loads(zlib.decompress(content))
    return None


def write(key: str, executable: Any, device: Any) -> None:
    """A CPU program that JAX took from a cache of its own is serialised without its machine code."""
    doubtful = device.platform == "cpu" and jax.config.values["jax_compilation_cache_dir"]
    with contextlib.suppress(Exception):  # not every device can serialise every program
        code, inputs, results = serialize_executable.serialize(executable)
        if not doubtful or any(mark in code for mark in _OBJECT_FILES):
            outputs = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), executable.out_info)
            cache.write(key, zlib.compress(pickle.dumps(Stored(outputs, code, (inputs, results))), 1))
