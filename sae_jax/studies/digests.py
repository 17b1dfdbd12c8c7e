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

from sae_jax.data.columns import DESIGN_N, id_names
from sae_jax.engine.identity import digest as exact_digest
from sae_jax.engine.identity import fingerprint
from sae_jax.models.base import Model, prepared
from sae_jax.models.prepared import Prepared
from sae_jax.results.fit import Fit

_DIGITS = 9  # parameters that come from a fit differ in their last digits between machines
#: The settings that version 1 did not have, with the values that stand for what the models did then.
_LATER_SETTINGS: dict[str, dict[str, Any]] = {
    "fay-herriot": {"area_effect": "normal", "effect_degrees": None, "covariate_variance": None},
    "logistic": {"errors": "model"},
    "nested-error": {"weights": None},
    "time-series": {"seasonal": None},
}
_MUTATORS = {"append", "extend", "add", "update", "pop"}


def digest(value: Any, version: int = 2) -> str:
    """The same in every process for equal content, as a version of the study folder's format takes it."""
    state = hashlib.sha256()
    for piece in _pieces(value, set(), version):
        state.update(piece if isinstance(piece, bytes) else piece.encode())
        state.update(b"\0")
    return state.hexdigest()[:16]


def _pieces(value: Any, seen: set[int], version: int) -> Iterator[str | bytes]:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        yield f"{value:.{_DIGITS}g}"
    elif value is None or isinstance(value, str | bytes | int):
        yield repr(value)
    elif isinstance(value, pd.DataFrame | pd.Series):
        yield repr(list(pd.DataFrame(value)))
        yield from _columns(pd.DataFrame(value)) if version > 1 else [_former_table(value)]
    elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield np.asarray(jax.random.key_data(value)).tobytes()
    elif isinstance(value, np.ndarray | jax.Array):
        array = _rounded(np.asarray(value))
        yield from (repr(array.shape), repr(array.tolist()) if array.dtype == object else array.tobytes())
    elif id(value) not in seen:
        for part in _parts(value, version):
            yield from _pieces(part, seen | {id(value)}, version)


def _rounded(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind != "f":
        return array
    fraction, exponent = np.frexp(array.astype(float))
    return np.where(np.isnan(array), np.nan, np.ldexp(fraction.round(_DIGITS), exponent))


def _columns(table: pd.DataFrame) -> Iterator[str | bytes]:
    """By their values, whichever type holds them, so that no version of pandas changes a digest."""
    for _, column in table.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            yield exact_digest(column)
        else:  # cells that are Python objects may be lists, which cannot be hashed
            codes, levels = pd.factorize(column.map(str, "ignore") if column.dtype == object else column)
            yield from (codes.astype("<i8").tobytes(), repr(list(map(str, levels))))


def _former_table(table: pd.DataFrame | pd.Series) -> bytes:
    nested = any(kind == np.dtype(object) for kind in pd.DataFrame(table).dtypes)
    return pd.util.hash_pandas_object(table.astype(str) if nested else table).to_numpy().tobytes()


def _parts(value: Any, version: int) -> list[Any]:
    if isinstance(value, Model):
        value = prepared(value)
    if isinstance(value, Prepared):
        return _model(value) if version > 1 else _former_model(value)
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


def _tables(model: Prepared) -> list[Any]:
    """But for a column that the tables of ``direct`` have gained. A model that reads it says so itself."""
    tables = [model.table, model.population if isinstance(model.population, pd.DataFrame) else model.frame]
    return [x if x is None else x.drop(columns=DESIGN_N, errors="ignore") for x in tables]


def _model(model: Prepared) -> list[Any]:
    """The user's data, and the options that are not as they first were: a later release may have more."""
    defaults = {option.name: option.unstated for option in model.definition.options if not option.table}
    options = {name: model.settings[name] for name in defaults if model.settings[name] != defaults[name]}
    further = {name: np.sum(fingerprint(values)) for name, values in model.given_data().items()}
    return [model.kind.__name__, options, model.rows[id_names(model.rows)], *_tables(model), further]


def _former_model(model: Prepared) -> list[Any]:
    """Version 1 took all settings, and the arrays that a saved fit then held."""
    arrays = {
        name: np.sum(fingerprint(values))
        for name, values in model.arrays.items()
        if np.asarray(values).dtype.kind == "f" and name not in ("fraction", "squares")
    }
    sizes = model.rows.get("population_size")
    later = _LATER_SETTINGS.get(model.definition.name, {}) | {"spatial": None}
    settings = {key: value for key, value in model.settings.items() if (key, value) not in later.items()}
    return [model.kind.__name__, settings, model.rows[["area"]], *_tables(model), sizes, arrays]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _outside(function: Any, uses: tuple[str, ...]) -> dict[str, Any]:
    """What a function closes over, and the globals that it uses, but for the functions of other modules."""
    values = dict(inspect.getclosurevars(function).nonlocals)
    names = {step.argval for step in _instructions(function.__code__) if step.opname in uses}
    for name in sorted(names & set(function.__globals__)):
        value = function.__globals__[name]
        if not callable(value) or getattr(value, "__module__", None) == function.__module__:
            values[name] = value
    return values


def reachable(value: Any, seen: set[int] | None = None) -> Iterator[Any]:
    """The outside values of a user's function, and of those that it calls. A pickle may only name them."""
    seen = set() if seen is None else seen
    if id(value) in seen or inspect.ismodule(value):
        return
    seen.add(id(value))
    inner: Any = ()
    if inspect.isfunction(value):
        inner = [*_outside(value, ("LOAD_GLOBAL", "STORE_GLOBAL")).values(), value.__defaults__, vars(value)]
    elif isinstance(value, functools.partial):
        inner = [value.func, *value.args, *value.keywords.values()]
    elif callable(value) and not inspect.isclass(value):
        inner = [getattr(value, "__func__", type(value).__call__), *getattr(value, "__dict__", {}).values()]
    else:
        yield value
    for each in inner:
        yield from reachable(each, seen)


def _captured(function: Any) -> dict[str, Any]:
    """The outside values that a function reads, less the counters and logs that it may write to."""
    steps, values = list(_instructions(function.__code__)), _outside(function, ("LOAD_GLOBAL",))
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    logs = any(step.opname == "STORE_SUBSCR" or str(step.argval) in _MUTATORS for step in steps)
    return {
        name: value
        for name, value in values.items()
        if name not in written and not (logs and isinstance(value, list | dict | set))
    }
