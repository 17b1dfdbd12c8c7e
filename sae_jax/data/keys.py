"""Finding rows by their keys, such as an area and a period."""

from typing import Any

import numpy as np
import pandas as pd


def _spelt_like(given: pd.Series, known: pd.Series) -> list[Any]:
    """Keys in the type of the known ones, since a file gives only text."""
    kind = pd.Series(known.drop_duplicates().tolist()).dtype.kind
    cells = pd.Series(given.tolist(), dtype=object)
    if kind in "iuf":
        return pd.to_numeric(cells, errors="coerce").tolist()
    if kind == "M":
        return pd.to_datetime(cells.map(str), errors="coerce", format="ISO8601").tolist()
    return [str(cell) for cell in cells]


def positions(given: pd.DataFrame, known: pd.DataFrame) -> np.ndarray:
    """Where each row of keys is among the distinct ``known`` ones, or −1. Columns pair off in order."""

    def keys(frame: pd.DataFrame) -> Any:
        return zip(
            *(_spelt_like(frame.iloc[:, j], known.iloc[:, j]) for j in range(known.shape[1])), strict=True
        )

    places = {key: place for place, key in enumerate(keys(known))}
    return np.array([places.get(key, -1) for key in keys(given)], int)
