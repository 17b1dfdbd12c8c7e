"""The name under which a compiled program is stored: a digest of all that decides its code."""

import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
from collections.abc import Iterable
from typing import Any

import jax
import jaxlib
import numpy as np

from sae_jax.engine import source

_PACKAGES = ("sae_jax", "sae_kernels")
_VARIABLES = ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
#: All of JAX's settings count, but for those that say where things go. Later imports define more.
_SETTINGS = [
    name
    for name in sorted(jax.config.values)
    if not any(word in name for word in ("cache", "_log", "dump", "enable_x64", "default_device"))
]
_PROCESSOR = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU part", "cpu", "isa")


class _ForeignError(Exception):
    """A program depends on something that the package's source does not fix, such as a user's function."""


def _name(value: Any) -> str:
    """Of a class or a function at the top of one of our modules. A closure could hold a user's data."""
    module, name = getattr(value, "__module__", None) or "", getattr(value, "__qualname__", "")
    if module.partition(".")[0] not in _PACKAGES or getattr(sys.modules.get(module), name, None) is not value:
        raise _ForeignError
    return f"{module}.{name}"


def _listed(values: Iterable[Any]) -> str:
    return f"({', '.join(map(_described, values))})"


def _described(value: Any) -> str:
    """In words that are the same in every process."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str) or isinstance(value, np.dtype):
        return repr(value)
    if kind in (tuple, list):
        return _listed(value)
    if kind in (dict, frozenset):
        return str(sorted(map(_described, value.items() if kind is dict else value)))
    if kind is functools.partial:
        return "partial" + _listed([value.func, value.args, value.keywords])
    if kind is jax.tree_util.PyTreeDef:
        return "tree" + _listed([value.num_leaves, value.node_data(), value.children()])
    if isinstance(value, enum.Enum):
        return f"{_name(kind)}.{value.name}"
    if isinstance(value, tuple):
        return _name(kind) + _listed(value)
    if dataclasses.is_dataclass(kind):
        return _name(kind) + _listed(getattr(value, field.name) for field in dataclasses.fields(kind))
    return value.__name__ if any(value is x for x in (tuple, list, dict, type(None))) else _name(value)


@functools.cache
def _processor() -> list[str]:
    """Its make and its features. Where those cannot be read, each machine has entries of its own."""
    try:
        with open("/proc/cpuinfo") as file:
            first = list(iter(lambda: file.readline().strip(), ""))
    except OSError:
        first = []
    return [line for line in first if line.partition(":")[0].strip() in _PROCESSOR] or [platform.node()]


def _surroundings(device: Any) -> dict[str, Any]:
    settings = jax.config.values
    return {
        "source": source.digest(),
        "versions": (sys.version, np.__version__, jax.__version__, jaxlib.__version__),
        "system": (sys.platform, platform.machine(), _processor()),
        "device": (device.platform, device.client.platform_version, device.device_kind, device.id),
        "capability": getattr(device, "compute_capability", None),
        "flags": [os.environ.get(name, "") for name in _VARIABLES],
        "settings": [str(settings[name]) for name in _SETTINGS],
    }


def key(program: Any, device: Any) -> str | None:
    """For a function with its static arguments, shapes and options. None if it must not be stored."""
    try:
        described = _described(program), _surroundings(device)
        return hashlib.sha256(repr(described).encode()).hexdigest() if source.is_running() else None
    except (_ForeignError, OSError):
        return None
