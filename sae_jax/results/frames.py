"""Frames to netCDF variables and back, with ids of any usual type returning as they were."""

import datetime
import decimal
import json
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError

# Subclasses come before their parents.
_TAGGED: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "timestamp": (datetime.datetime, lambda value: value.isoformat(), pd.Timestamp),
    "date": (datetime.date, str, datetime.date.fromisoformat),
    "period": (pd.Period, lambda value: [str(value), value.freqstr], lambda parts: pd.Period(*parts)),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, lambda value: [_plain(v) for v in value], lambda parts: tuple(map(_restored, parts))),
    "interval": (
        pd.Interval,
        lambda value: [_plain(value.left), _plain(value.right), value.closed],
        lambda parts: pd.Interval(*map(_restored, parts)),
    ),
}


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, str | int | float):
        return value
    for tag, (kind, write, _) in _TAGGED.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    raise InputError(f"An id of type {type(value).__name__} ({value!r}) cannot be saved: make the ids text.")


def _restored(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _TAGGED[tag][2](content)


def encode(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(), {}
    about: dict[str, Any] = {"dtype": str(column.dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        about |= {"levels": [_plain(level) for level in column.cat.categories], "ordered": column.cat.ordered}
    values = column.tolist()
    about["json"] = not all(isinstance(value, str) and "\0" not in value for value in values)
    if about["json"]:
        values = [json.dumps(_plain(value)) for value in values]
    return np.array(values, object), {"pandas": json.dumps(about)}


def decode(values: np.ndarray, attributes: dict[str, Any]) -> pd.Series:
    if "pandas" not in attributes:
        return pd.Series(values)
    about = json.loads(attributes["pandas"])
    cells = [_restored(json.loads(cell)) if about["json"] else cell for cell in values.tolist()]
    column = pd.Series(cells, dtype=object)
    if "levels" in about:
        return column.astype(pd.CategoricalDtype(list(map(_restored, about["levels"])), about["ordered"]))
    try:
        return column.astype(about["dtype"])
    except (TypeError, NotImplementedError):  # a dtype that this pandas cannot build from its name
        return column


def to_variables(frame: pd.DataFrame, dimension: str) -> dict[str, tuple]:
    """The columns, in the form that ``xarray.Dataset`` takes."""
    return {name: (dimension, *encode(frame[name])) for name in frame}


def from_variables(dataset: Any) -> pd.DataFrame:
    return pd.DataFrame({name: decode(v.values, v.attrs) for name, v in dataset.data_vars.items()})
