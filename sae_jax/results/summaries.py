"""Posterior summaries of draws."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sae_jax.engine.diagnostics import limits, over_columns

SUMMARY_COLUMNS = ["estimate", "se", "lower", "upper"]
NORMAL_QUANTILE = 1.959963984540054  # for 95% intervals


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
