"""The columns of the model's data, which a Fit carries so that they can be named later."""

import contextlib
import json
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import QUANTITIES, id_names
from sae_jax.results.frames import decode, encode


def aligned(frame: pd.DataFrame | None, rows: pd.DataFrame, settings: Mapping[str, Any]) -> pd.DataFrame:
    """The row of ``frame`` behind each of ``rows``. Data on individuals are never carried."""
    nothing = pd.DataFrame(index=rows.index)
    if frame is None:
        return nothing
    frame = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    keys = [key for key in id_names(rows) if key not in QUANTITIES]
    names = [settings.get(key) for key in keys]
    if names == [None]:
        if "response" in rows:  # whose areas are then the numbers of the frame's rows
            return frame.iloc[rows["area"]].set_axis(rows.index)
        return frame if len(frame) == len(rows) else nothing
    if not all(name in frame for name in names):
        return nothing
    ids = pd.MultiIndex.from_frame(frame[names])
    if not ids.is_unique:
        return nothing
    places = ids.get_indexer(pd.MultiIndex.from_frame(rows[keys]))
    return frame.reset_index(drop=True).reindex(places).set_axis(rows.index)


def _packed_column(name: Any, column: pd.Series) -> str:
    def text(values: np.ndarray, attributes: dict[str, Any]) -> str:
        label = name if isinstance(name, str | int) else str(name)
        return json.dumps([label, values.dtype.str, values.tolist(), attributes])

    with contextlib.suppress(TypeError, ValueError):
        return text(*encode(column))
    return text(*encode(column.astype(object).map(str).where(column.notna(), None)))


def packed(frame: pd.DataFrame) -> np.ndarray:
    """As bytes of compressed JSON, so that any name will do. Values of an unusual type become text."""
    text = f"[{','.join(_packed_column(name, column) for name, column in frame.items())}]"
    return np.frombuffer(zlib.compress(text.encode(), 1), np.uint8)


def unpacked(content: np.ndarray) -> pd.DataFrame:
    found = json.loads(zlib.decompress(content.tobytes()))
    return pd.DataFrame({name: decode(np.array(cells, dtype), about) for name, dtype, cells, about in found})
