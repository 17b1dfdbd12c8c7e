"""Simulated values, written back into the user's own columns."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.formula_syntax import parse_formula
from sae_jax.data.random_terms import grouping_columns, split_formula
from sae_jax.errors import InputError


def require_writable(
    frame: pd.DataFrame, response: str, options: dict[str, Any], truths: Sequence[str] = ("truth",)
) -> None:
    """Refuse a model that has no column for the new response, or that reads a column of ``truths``."""
    if response not in frame:
        raise InputError(f"simulate needs a plain column on the left of the formula, not {response!r}.")
    formula = options.get("formula", "y ~ 1")
    covariates = (*parse_formula(split_formula(formula)[0])[1].variables, *grouping_columns(formula))
    for name in truths:
        if name in (response, *covariates, *options.values()):
            raise InputError(
                f"simulate writes a column {name!r}, which this model reads: rename that column."
            )


def with_direct(
    frame: pd.DataFrame,
    response: str,
    options: dict[str, Any],
    truth: np.ndarray,
    direct: np.ndarray,
    variance: np.ndarray | None = None,
) -> pd.DataFrame:
    """A copy of the frame with a new response, a ``truth`` column and, if given, new sampling variances."""
    require_writable(frame, response, options)
    result = frame.copy()
    result[response], result["truth"] = direct, truth
    if variance is not None:
        se = np.sqrt(variance)
        with np.errstate(all="ignore"):
            forms = {
                "variance": variance,
                "se": se,
                "moe": se * NormalDist().inv_cdf((1 + options.get("moe_level", 0.9)) / 2),
                "cv": se / np.abs(direct),
            }
        for keyword, values in forms.items():
            if options.get(keyword) is not None:
                result[options[keyword]] = values
    return result
