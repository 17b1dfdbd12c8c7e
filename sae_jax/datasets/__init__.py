"""Published tables, small enough to ship with the package."""

from __future__ import annotations

from importlib.resources import files
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["milk"]


def milk() -> pd.DataFrame:
    """Expenditure on fresh milk in 43 areas, from the 1989 US Consumer Expenditure Survey.

    The figures are those of Arora and Lahiri (1997) and You and Chapman (2006), as the samplics
    package distributes them.

    Returns:
        A new frame with a row per area and the columns `area` (1 to 43), `major_area` (1 to 4, the
        groups of You and Chapman), `n` (sample size), `direct` (the survey's estimate of mean
        expenditure) and `se` (its standard error).
    """
    import pandas as pd

    with (files(__name__) / "milk.csv").open("rb") as file:
        return pd.read_csv(file)
