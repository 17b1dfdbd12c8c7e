"""Telling when a population that is read as records is really a table of cells, whose counts went unnamed."""

import numpy as np
import pandas as pd

from sae_jax.data.columns import naming
from sae_jax.errors import InputError, warn

_CURE = "If its rows are cells or a weighted sample, name their counts with `population_weights`"


def check_against_sample(
    areas: pd.Series, records: np.ndarray, position: np.ndarray, matrix: np.ndarray
) -> None:
    """``position`` is each respondent's place among the ``areas``, and ``matrix`` the sample's design."""
    respondents = np.bincount(position, minlength=len(areas))
    if not (small := records < respondents).any():
        return
    message = (
        f"The population is smaller than the sample: it has {records[small].sum():,.0f} rows for "
        f"{respondents[small].sum():,} respondents in {naming(areas.to_numpy(), small)}, and each row counts "
        f"as one unit. {_CURE} (--population-weights)."
    )
    # With covariates of whole areas the counts change only totals, and a census may be a sample itself.
    first = np.unique(position, return_index=True)[1]
    varies = (matrix != matrix[first][np.searchsorted(position[first], position)]).any()
    if varies and 2 * small.sum() > np.count_nonzero(respondents):
        raise InputError(message)
    warn(message)


def warn_of_full_table(cells: pd.DataFrame, count: float, areas: int, weighable: bool) -> None:
    """``cells`` are the covariates of the distinct cells of all areas, and each has ``count`` records."""
    if areas > 2 and len(cells) >= 2 * areas and len(cells.drop_duplicates()) * areas == len(cells):
        cure = _CURE if weighable else "If its rows are cells, give a row of means for each area"
        warn(
            f"In the population every area has each combination of the covariates exactly {count:g} "
            f"time(s), as a table of cells would, and each row counts as one unit. {cure}."
        )
