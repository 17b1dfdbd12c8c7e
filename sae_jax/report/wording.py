"""Numbers and lists, as a report's sentences give them."""

import math
from collections.abc import Iterable

import pandas as pd

from sae_jax.errors import listing
from sae_jax.report.plots.canvas import period_name


def counted(count: int, noun: str) -> str:
    """As in ``1 area`` and ``1,200 areas``. A noun such as ``group of areas`` changes its first word."""
    first, space, rest = noun.partition(" ")
    return f"{count:,} {first}{'' if count == 1 else 's'}{space}{rest}"


def joined(items: Iterable[object], most: int = 6) -> str:
    """As in ``a, b and c``, or ``a, b and 7 more``."""
    names = [str(item) for item in items]
    if not 1 < len(names) <= most:
        return listing(names, most)
    return f"{', '.join(names[:-1])} and {names[-1]}"


def percent(share: float) -> str:
    return "-" if math.isnan(share) else "infinite" if math.isinf(share) else f"{share:,.1%}"


def place_noun(rows: pd.DataFrame) -> str:
    """What the column ``area`` names, which splitting and aggregating change."""
    return "cell" if "parent" in rows else "group of areas" if "areas" in rows else "area"


def row_noun(rows: pd.DataFrame) -> str:
    """What a row of one indicator is. Over time it is not an area."""
    return "estimate" if "time" in rows else place_noun(rows)


def row_names(rows: pd.DataFrame) -> list[str]:
    """As in ``Ohio``, or ``Ohio in period 2019``."""
    if "time" not in rows:
        return [str(area) for area in rows["area"]]
    return [f"{a} in period {period_name(t)}" for a, t in zip(rows["area"], rows["time"], strict=True)]
