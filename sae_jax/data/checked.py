"""Columns of ids, sizes and weights, refused with the names of the rows that are at fault."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import positive_number
from sae_jax.data import columns
from sae_jax.errors import InputError, listing, warn


def area_ids(frame: pd.DataFrame, area: str | None) -> pd.Series:
    """The distinct ids in a column, or the rows' numbers."""
    if area is None:
        return pd.Series(range(len(frame)))
    ids = columns.identifiers(frame, area, "area")
    columns.refuse_repeats(ids.to_numpy(), area)
    return ids


def positive_column(frame: pd.DataFrame, name: Any, role: str, labels: np.ndarray, used: np.ndarray) -> Any:
    """A column, or one number for all rows, that is positive wherever it is used."""
    if not isinstance(name, str):
        return np.full(len(frame), positive_number(name, role))
    values = columns.numbers(frame, name, role, labels)
    fault = f"Column {name!r} ({role}) is missing or not positive"
    cure = "Correct it, or blank their direct estimates to predict them."
    columns.refuse(used & ~(values > 0), labels, fault, cure)
    return values


def refuse_records(bad: np.ndarray, labels: np.ndarray, fault: str, cure: str) -> None:
    if bad.any():
        raise InputError(
            f"{fault} in data row(s) {listing(np.flatnonzero(bad) + 1)}, counting from 1, "
            f"of area(s) {listing(pd.unique(labels[bad]))}. {cure}"
        )


def positive_values(frame: pd.DataFrame, name: str, role: str, labels: np.ndarray) -> np.ndarray:
    values = columns.numbers(frame, name, role, labels)
    fault = f"Column {name!r} (`{role}`) is missing, zero or negative"
    refuse_records(~(values > 0), labels, fault, "Correct the values, or remove those records.")
    return values


def read_weights(frame: pd.DataFrame, name: str, labels: np.ndarray) -> np.ndarray:
    """A weight of 0 marks a record that is out of scope, as in a subpopulation."""
    values = columns.numbers(frame, name, "weights", labels)
    fault = f"Column {name!r} (`weights`) is missing or negative"
    refuse_records(
        ~(values >= 0), labels, fault, "Correct the values, or write 0 to leave those records out."
    )
    if not values.any():
        raise InputError(f"Column {name!r} (`weights`) is 0 in every record.")
    if len(empty := pd.Index(pd.unique(labels)).difference(pd.unique(labels[values > 0]), sort=False)):
        warn(f"Column {name!r} (`weights`) is 0 throughout area(s) {listing(empty)}, so they have no sample.")
    return values
