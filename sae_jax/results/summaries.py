"""Posterior summaries of draws."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sae_jax.engine.diagnostics import limits, over_columns
from sae_jax.errors import listing, warn
from sae_kernels.core.model import NORMAL_QUANTILE

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper"]
#: A column of the estimates, there only if some row needs it: that row's draws have no steady moments.
HEAVY_TAILED = "heavy_tailed"


def interval(draws: np.ndarray, level: float = 0.95) -> np.ndarray:
    """Equal-tailed limits (2, columns) of draws (chain, draw, ...), interpolated as by ``numpy.quantile``."""
    return over_columns(lambda x: limits(x, level), draws)


def parameter_frame(names: list[str], columns: np.ndarray | list) -> pd.DataFrame:
    """From the four rows estimate, se, lower and upper."""
    return pd.DataFrame(np.transpose(columns), pd.Index(names, name="parameter"), SUMMARY_COLUMNS)


def summarise_parameters(draws: Mapping[str, np.ndarray], labels: Mapping[str, list[str]]) -> pd.DataFrame:
    shape = draws["theta"].shape[:2]
    values = np.dstack([np.empty((*shape, 0)), *(draws[name].reshape(*shape, -1) for name in labels)])
    names = [label for group in labels.values() for label in group]
    return parameter_frame(names, [values.mean((0, 1)), values.std((0, 1), ddof=1), *interval(values)])


def warn_of_unsteady_means(rows: pd.DataFrame, result: str) -> None:
    """Warn if a ``result`` is made from the means of draws that have none."""
    if HEAVY_TAILED in rows and rows[HEAVY_TAILED].any():
        warn(
            f"The draws of area(s) {listing(rows['area'][rows[HEAVY_TAILED]].unique())} have tails too long "
            f"for a steady mean and standard deviation. So {result} can change much with the seed. "
            "Fit again with a prior that bounds the variance, or without those areas."
        )


def warn_of_extreme_draws(draws: Mapping[str, np.ndarray]) -> None:
    """For a model of unknown structure: warn of the quantities whose extreme draws make their spread."""
    found = []
    for name, values in draws.items():
        low, high = interval(values)
        with np.errstate(all="ignore"):
            if ((values.std((0, 1)).ravel() > (high - low) / NORMAL_QUANTILE) & (high > low)).any():
                found.append(name)
    if found:
        warn(
            f"A few extreme draws make most of the standard deviation of {listing(found)}, whose posterior "
            "mean and standard deviation may not exist. Use the intervals, or priors with lighter tails."
        )
