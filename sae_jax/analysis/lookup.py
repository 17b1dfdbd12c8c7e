"""Finding the weights, groups and targets of an adjustment, in whichever form they were given."""

import os
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import alignment
from sae_jax.data import columns
from sae_jax.data.columns import id_names, quantity_key
from sae_jax.data.keys import positions
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit


def is_table(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | pd.DataFrame) or hasattr(value, "columns")


def labels_of(keys: pd.DataFrame) -> np.ndarray:
    """A name for each row of keys."""
    return np.array(["/".join(map(str, key)) for key in keys.itertuples(index=False)], object)


class Lookup:
    """Values for the rows of a fit: from ``data``, the model's own table or the estimates, in that order."""

    def __init__(self, fit: Fit, data: Any = None) -> None:
        self.fit, self.record = fit, alignment.record_of(fit)
        self.keys = self.record.rows[id_names(self.record.rows)]
        self.labels = self.record.row_labels()
        self._tables = [self.record.data(), fit.estimates]
        if data is not None:
            self._tables.insert(0, self._matched(data))

    def with_ids(self, table: Any, role: str) -> tuple[pd.DataFrame, dict[str, str]]:
        """A table, and its names for ``area`` and, if it has that, ``time``."""
        own = {key: self.record.settings.get(key) or key for key in self.keys}
        frame = as_frame(table, ids=[*own, *own.values()])
        names = {key: own[key] if own[key] in frame else key for key in own}
        if names["area"] not in frame:
            raise InputError(f"{role} has no column of ids: it needs one named {own['area']!r}.")
        return frame, {key: name for key, name in names.items() if name in frame}

    def _matched(self, data: Any) -> pd.DataFrame:
        frame, names = self.with_ids(data, "data")
        ours = self.keys[list(names)]
        distinct = ours.drop_duplicates()
        place = positions(frame[list(names.values())], distinct)
        counts = np.bincount(place[place >= 0], minlength=len(distinct))
        for wrong, fault in ((counts == 0, "no row"), (counts > 1, "more than one row")):
            if wrong.any():
                raise InputError(f"data has {fault} for {columns.naming(labels_of(distinct), wrong)}.")
        frame = frame[place >= 0].set_axis(place[place >= 0])
        return frame.loc[positions(ours, distinct)].reset_index(drop=True)

    def has(self, name: Any) -> bool:
        return isinstance(name, str) and any(name in table for table in self._tables)

    def _in_row_order(self, values: pd.Series) -> bool:
        """Whether a Series is a column cut from the data, whose index is not one of ids."""
        index = values.index
        if len(values) != len(self.keys) or index.names != [None] or index.dtype.kind not in "iu":
            return False
        if set(index) == set(self.keys["area"]):
            return False
        if self.has(values.name):
            own = self.values(values.name, "")
            if own.tolist() == values.tolist():
                return True
            if own.value_counts().to_dict() == values.value_counts().to_dict():  # in another order
                return False
        return index.equals(pd.RangeIndex(len(index)))

    def values(self, given: Any, role: str) -> pd.Series:
        """From a column's name, an array in row order, or a Series, mapping or table by id."""
        if isinstance(given, str):
            holders = [table for table in self._tables if given in table]
            return columns.column(holders[0] if holders else pd.concat(self._tables, axis=1), given, role)
        if isinstance(given, pd.Series) and self._in_row_order(given):
            return given.reset_index(drop=True)
        if isinstance(given, Mapping | pd.Series) or is_table(given):
            return alignment.by_id(given, role, self.fit, alignment.ids_of(self.keys)).reset_index(drop=True)
        if quantity_key(self.keys) and isinstance(given, list | tuple | np.ndarray | pd.Index):
            place, areas = pd.factorize(self.keys["area"])
            given = [given[i] for i in place] if len(given) == len(areas) else given
        if not hasattr(given, "__len__") or getattr(given, "ndim", 1) != 1 or len(given) != len(self.keys):
            raise InputError(
                f"{role} must be the name of a column, a Series or mapping by id, or one value for each of "
                f"the fit's {len(self.keys):,} rows."
            )
        return pd.Series(given if isinstance(given, list | tuple) else np.asarray(given))

    def weights(self, given: Any) -> np.ndarray:
        if given is None or isinstance(given, Real):
            given = np.full(len(self.keys), 1.0 if given is None else given)
        return not_negative(self.values(given, "weights"), "weights", self.labels)

    def groups(self, by: Any) -> pd.DataFrame:
        """A column for each key of the grouping, named as in ``by`` where it has a name."""
        if by is None:
            return pd.DataFrame(index=self.keys.index)
        several = isinstance(by, list | tuple) and (
            all(map(self.has, by)) or (len(by) != len(self.keys) and len(by) < 6)
        )
        found = {}
        for place, key in enumerate(by if several else [by]):
            values = self.values(key, "by")
            columns.refuse(values.isna().to_numpy(), self.labels, "by has no group", "Give each one.")
            name = values.name if isinstance(values.name, str) and values.name not in found else None
            found[name or f"group{place or ''}"] = values
        return pd.DataFrame(found, index=self.keys.index)


def not_negative(values: pd.Series, role: str, labels: np.ndarray) -> np.ndarray:
    name = values.name if isinstance(values.name, str) else role
    found = columns.numbers(values.to_frame(name), name, role, labels)
    fault = f"Column {name!r} (`{role}`) is missing or negative"
    columns.refuse(~(found >= 0), labels, fault, "Give each a number, which may be 0.")
    return found
