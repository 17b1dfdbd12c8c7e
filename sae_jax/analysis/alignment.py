"""Matching the user's values to the rows of a fit by id, never by position."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.columns import id_names
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, listing
from sae_jax.results.fit import Fit
from sae_jax.results.fit import record_of as record_of
from sae_jax.results.indicators import chosen_in


def ids_of(rows: pd.DataFrame) -> pd.Index:
    """The index of some rows: ``area``, and any ``time``, ``indicator`` or ``response``."""
    return rows.set_index(id_names(rows)).index


def estimates_of(fit: Fit) -> pd.DataFrame:
    """The estimates indexed by id."""
    record_of(fit)
    estimates = fit.estimates
    ids = ids_of(estimates)
    return estimates.drop(columns=ids.names).set_axis(ids)


def _from_table(table: Any, role: str, fit: Fit, ids: pd.Index) -> pd.Series:
    """The column named ``role``, or the only one beside the ids, which may have the model's own names."""
    own = {key: fit.settings.get(key) for key in ids.names}
    textual = [key for key in ids.names if ids.get_level_values(key).dtype.kind not in "iuf"]
    try:
        frame = as_frame(table, ids=[*textual, *(own[key] for key in textual)])
    except InputError as error:
        raise InputError(f"{role} must be a Series indexed by id, a mapping or a table. {error}") from None
    if (chosen := chosen_in(fit.settings)) and chosen[0] in frame:
        frame = frame[frame[chosen[0]] == chosen[1]].drop(columns=chosen[0])
    keys = [own[key] if own[key] in frame else key for key in ids.names]
    if keys[0] in frame:
        frame = frame.set_index([key for key in keys if key in frame])
    elif own["area"] is not None:
        raise InputError(f"{role} has no column of ids: it needs one named {own['area']!r}.")
    if role not in frame and frame.shape[1] != 1:
        raise InputError(f"{role} needs a column named {role!r}, or just one column beside the ids.")
    return frame[role] if role in frame else frame.iloc[:, 0]


def _refuse_row_numbers(index: pd.Index, areas: pd.Index, role: str) -> None:
    """A column cut from a frame is indexed by row numbers, which can pass for ids."""
    if index.nlevels > 1 or index.name is not None or index.dtype.kind not in "iu":
        return
    numbered = index.equals(pd.RangeIndex(len(index)))
    if not index.isin(areas).all() or (numbered and not index.equals(areas.unique())):
        raise InputError(
            f"{role} seems to be indexed by row number, not by area. Index it by id, as in "
            "data.set_index('area')['column']."
        )


def by_id(values: Any, role: str, fit: Fit, ids: pd.Index, *, per_area: bool = True) -> pd.Series:
    """A value for each of ``ids``. With ``per_area``, an area's one value may serve all its periods."""
    if isinstance(values, Mapping):
        values = pd.Series(dict(values))
    else:
        values = values if isinstance(values, pd.Series) else _from_table(values, role, fit, ids)
        _refuse_row_numbers(values.index, pd.Index(record_of(fit).rows["area"]), role)
    if values.index.nlevels > ids.nlevels and (chosen := chosen_in(fit.settings)):
        level = chosen[0] if chosen[0] in values.index.names else values.index.nlevels - 1
        values = values[values.index.get_level_values(level) == chosen[1]].droplevel(level)
    wanted = ids.get_level_values(0) if per_area and values.index.nlevels == 1 else ids
    if values.index.nlevels != wanted.nlevels:
        raise InputError(f"{role} must be indexed by {' and '.join(ids.names)}.")
    if set(values.index.names) == set(wanted.names) and wanted.nlevels > 1:
        values = values.reorder_levels(wanted.names)
    if not values.index.is_unique:
        repeated = values.index[values.index.duplicated()].unique()
        raise InputError(f"{role} has more than one value for area(s) {listing(repeated)}. Keep one.")
    position = values.index.get_indexer(wanted)
    if (position < 0).any():
        raise InputError(
            f"{role} has no entry for area(s) {listing(map(repr, wanted[position < 0].unique().tolist()))}. "
            f"Its ids are {listing(map(repr, values.index.tolist()), 3)}: they must match in type too."
        )
    return values.iloc[position].set_axis(ids)


def numeric(values: pd.Series, role: str) -> pd.Series:
    """As floats, with NaN for what is missing."""
    floats = columns.numbers(values.to_frame(role), role, role, values.index.to_numpy())
    return pd.Series(floats, values.index, name=role)


def members(subset: Any, role: str, fit: Fit, ids: pd.Index) -> np.ndarray:
    """Which of ``ids`` are in a subset: some areas, some (area, time) pairs, or booleans indexed by id."""
    if isinstance(subset, pd.Series) and subset.dtype.kind == "b":
        return by_id(subset, role, fit, ids).fillna(False).to_numpy(bool)
    chosen = list(subset) if isinstance(subset, Iterable) and not isinstance(subset, str | Mapping) else None
    if not chosen or any(isinstance(item, bool | np.bool_) for item in chosen):
        raise InputError(f"{role} must be a list of one or more ids, or a boolean Series indexed by id.")
    known = estimates_of(fit).index
    if not (known.nlevels > 1 and isinstance(chosen[0], tuple)):
        known, ids = known.get_level_values(0), ids.get_level_values(0)
    if unknown := set(chosen).difference(known):
        raise InputError(f"{role} names area(s) {listing(sorted(map(repr, unknown)))}, which the fit lacks.")
    return ids.isin(chosen)
