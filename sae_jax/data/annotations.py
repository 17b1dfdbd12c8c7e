"""What a file says of its columns beyond their values. It travels with the frame, in its ``attrs``."""

import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import pandas as pd
from pyarrow import compute

from sae_jax.data.cells import Cells
from sae_jax.data.headings import heading
from sae_jax.data.marks import CONTROLLED, is_missing_mark

_KEY = "sae_jax"


def annotate(frame: pd.DataFrame, kind: str, by_column: Mapping[str, Any]) -> pd.DataFrame:
    """One text holds them all, since pandas copies ``attrs`` at every step."""
    if by_column:
        frame.attrs[_KEY] = json.dumps({kind: by_column})
    return frame


@lru_cache(maxsize=4)
def _decoded(text: str) -> Any:
    return json.loads(text)


def _annotation(values: pd.Series, kind: str) -> Any:
    by_column = _decoded(values.attrs.get(_KEY, "{}")).get(kind, {})
    return by_column.get(heading(values.name, by_column))


def value_labels(values: pd.Series) -> dict[Any, str]:
    """The label of each code, in a column from Stata or SPSS."""
    return dict(_annotation(values, "labels") or ())


def find_controlled(names: Sequence[str], columns: Sequence[Cells]) -> dict[str, str]:
    """The columns of text with the mark of an exact figure: is it on "all" or "some" missing cells?"""
    found = {}
    for name, cells in zip(names, columns, strict=True):
        if compute.index(cells, CONTROLLED).as_py() >= 0:
            marks = sum(map(is_missing_mark, cells.unique().to_pylist()))
            found[name] = "all" if marks == 1 else "some"
    return found


def controlled(values: pd.Series) -> str | None:
    """What ``find_controlled`` found in a column."""
    return _annotation(values, "controlled")
