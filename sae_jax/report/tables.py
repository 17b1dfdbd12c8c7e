"""A table as the page holds it: columns of text, from which the browser makes the rows that it shows."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from pandas.api.types import is_bool_dtype, is_float_dtype, is_numeric_dtype

from sae_jax.data.columns import IDS
from sae_jax.results.text import number

_PERCENTAGES = {"cv": "{:.1%}", "cv_mcse": "{:.3%}", "mean_cv": "{:.1%}", "mean_are": "{:.1%}"}
_COUNTS = ("n", "population_size", "areas")
#: The columns that name a row.
_LABELS = {*IDS, "scenario", "estimator", "parameter", "residuals", "covariate"}
_FIRST = ["estimate", "se", "cv", "flag", "lower", "upper"]
#: In characters: the longest text that does not wrap, and a printed line with the gaps between its columns.
_LONGEST, _LINE, _GAP = 26, 120, 2


def table_of(frame: pd.DataFrame) -> dict[str, Any]:
    """The ``columns``, and the ``blocks`` of their places that each fit across a printed page.

    The estimate comes next to the labels, where a narrow screen shows it. Every block repeats the labels.
    """
    labels = [name for name in frame if name in _LABELS] or list(frame)[:1]
    first = [name for name in _FIRST if name in frame and "flag" in frame]
    order = list(dict.fromkeys([*labels, *first, *frame]))
    columns = [_column(str(name), frame[name]) for name in order]
    return {"rows": len(frame), "columns": columns, "blocks": _blocks(columns, len(labels))}


def _column(name: str, values: pd.Series) -> dict[str, Any]:
    """Numbers and flags sort by their ``ranks``, which are 0 for the missing. The rest sort as text."""
    numeric, known = is_numeric_dtype(values) and not is_bool_dtype(values), values.notna()
    if name in ("area", "time") or not is_float_dtype(values):
        texts = values.astype(str).where(known, "").tolist()
    else:
        show: Callable[[float], str] = _PERCENTAGES[name].format if name in _PERCENTAGES else number
        if name in _COUNTS and (values[known] % 1 == 0).all():
            show = "{:,.0f}".format
        texts = [show(value) if given else "" for value, given in zip(values, known, strict=True)]
    ranks = values.rank(method="dense").fillna(0).astype(int).tolist() if numeric or name == "flag" else None
    longest = max(map(len, texts))
    return {
        "name": name,
        "texts": texts,
        "ranks": ranks,
        "style": "number" if numeric else "long" if longest > _LONGEST else "text",
        "width": max(min(longest, _LONGEST), len(name)),
        # In print a heading wraps after each underscore.
        "printed": max(min(longest, _LONGEST), *(len(part) + 1 for part in name.split("_"))),
    }


def _blocks(columns: list[dict[str, Any]], labels: int) -> list[list[int]]:
    blocks = [list(range(labels))]
    for place in range(labels, len(columns)):
        if columns[place]["name"].endswith("_mcse"):  # it stays beside its metric
            blocks[-1].append(place)
            continue
        errors = [each for each in columns[place + 1 : place + 2] if each["name"].endswith("_mcse")]
        line = [*(columns[i] for i in blocks[-1]), columns[place], *errors]
        if len(blocks[-1]) > labels and sum(each["printed"] + _GAP for each in line) > _LINE:
            blocks.append(list(range(labels)))
        blocks[-1].append(place)
    return blocks
