"""Digests of data, models and functions, by which a folder of results knows its own study."""

import dis
import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass
from types import CodeType
from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.engine.identity import fingerprint
from sae_jax.models.base import Model
from sae_jax.results.fit import Fit
from sae_jax.studies.variants import input_table, population_of

_DIGITS = 9  # parameters that come from a fit differ in their last digits between machines
_MUTATORS = {"append", "extend", "add", "update", "pop"}


def digest(value: Any) -> str:
    """The same in every process for equal content."""
    state = hashlib.sha256()
    for piece in _pieces(value, set()):
        state.update(piece if isinstance(piece, bytes) else piece.encode())
        state.update(b"\0")
    return state.hexdigest()[:16]


def _pieces(value: Any, seen: set[int]) -> Iterator[str | bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        yield f"{value:.{_DIGITS}g}"
    elif value is None or isinstance(value, str | bytes | int):
        yield repr(value)
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield repr(list(pd.DataFrame(value)))
        yield pd.util.hash_pandas_object(value.astype(str) if _nested(value) else value).to_numpy().tobytes()
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(value)).tobytes()
    elif isinstance(value, np.ndarray | jax.Array):
        array = _rounded(np.asarray(value))
        yield from (repr(array.shape), repr(array.tolist()) if array.dtype == object else array.tobytes())
    elif id(value) not in seen:
        for part in _parts(value):
            yield from _pieces(part, seen | {id(value)})


def _rounded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f":
        return array
    fraction, exponent = np.frexp(array.astype(float))
    return np.where(np.isnan(array), np.nan, np.ldexp(fraction.round(_DIGITS), exponent))


def _nested(table: pd.DataFrame | pd.Series) -> bool:
    """Cells that are Python objects may be lists, which pandas cannot hash."""
    return any(kind == np.dtype(object) for kind in pd.DataFrame(table).dtypes)


def _parts(value: Any) -> list[Any]:
    if isinstance(value, Model):
        return [type(value).__name__, value._settings, value._rows[["area"]], *_inputs(value)]
    if isinstance(value, Fit):
        return [value.parameters["estimate"].to_numpy(), value.estimates["estimate"].to_numpy()]
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda pair: str(pair[0]))
    if isinstance(value, list | tuple | set | frozenset):
        return [len(value), *(value if isinstance(value, list | tuple) else sorted(value, key=repr))]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.ismodule(value) or inspect.isclass(value):
        return [value.__name__]
    if inspect.isfunction(value):
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _captured(value)]
    if callable(value):
        inner = getattr(value, "__wrapped__", type(value).__call__)
        own = {} if hasattr(value, "__wrapped__") else getattr(value, "__dict__", {})
        return [getattr(value, "__name__", ""), inner if inspect.isfunction(inner) else None, own]
    return [type(value).__name__, vars(value) if is_dataclass(value) and hasattr(value, "__dict__") else None]


def _inputs(model: Model) -> list[Any]:
    sizes = model._rows.get("population_size")
    population = population_of(model)
    arrays = {
        name: np.sum(fingerprint(values))
        for name, values in model._arrays.items()
        if np.asarray(values).dtype.kind == "f"
    }
    table = population if isinstance(population, pd.DataFrame) else getattr(model, "_frame", None)
    return [input_table(model), table, sizes, arrays]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _captured(function: Any) -> dict[str, Any]:
    """The outside values that a function reads, less the counters and logs that it may write to."""
    steps = list(_instructions(function.__code__))
    values = dict(inspect.getclosurevars(function).nonlocals)
    for name in {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & set(function.__globals__):
        value = function.__globals__[name]
        if not callable(value) or getattr(value, "__module__", None) == function.__module__:
            values[name] = value
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    logs = any(step.opname == "STORE_SUBSCR" or str(step.argval) in _MUTATORS for step in steps)
    return {
        name: value
        for name, value in values.items()
        if name not in written and not (logs and isinstance(value, list | dict | set))
    }
