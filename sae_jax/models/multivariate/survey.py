"""Reading the sampling variances and covariances of several responses."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.errors import InputError, listing, warn

_LEAST = 1e-9  # eigenvalue of a matrix of correlations
_SINGULAR = "The sampling covariance matrix is not positive definite"


def _names(given: Any, keyword: str, wanted: list[str]) -> list[str]:
    """One column for each of ``wanted``. A single one may be given without a list."""
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list) or len(names) != len(wanted) or not all(isinstance(x, str) for x in names):
        raise InputError(
            f"{keyword} must list {len(wanted)} column(s), for {listing(wanted, 30)} in that order; "
            f"not {given!r}."
        )
    return names


def read_variances(
    frame: pd.DataFrame,
    direct: np.ndarray,
    responses: list[str],
    labels: np.ndarray,
    settings: dict[str, Any],
) -> np.ndarray:
    """(areas, responses); NaN where there is no direct estimate."""
    if len(given := [key for key in ("variance", "se") if settings[key] is not None]) != 1:
        raise InputError("Name the columns of sampling errors with exactly one of `variance` and `se`.")
    (keyword,), variances = given, np.empty(direct.shape)
    settings[keyword] = _names(settings[keyword], keyword, responses)
    for j, (response, name) in enumerate(zip(responses, settings[keyword], strict=True)):
        variances[:, j] = columns.sampling_variances(frame, direct[:, j], labels, **{keyword: name})[0]
        absent, cure = np.isnan(direct[:, j]), f"Correct it, or blank their {response!r} to predict it."
        columns.refuse(~absent & np.isnan(variances[:, j]), labels, f"Column {name!r} is missing", cure)
        columns.refuse(variances[:, j] == 0, labels, f"{_SINGULAR}, as column {name!r} is 0,", cure)
        if absent.any():
            warn(
                f"Column {response!r} has no direct estimate for area(s) {listing(labels[absent], 20)}. They "
                "are predicted from the model and the other responses, with in_sample false."
            )
    return variances


def read_correlations(
    frame: pd.DataFrame,
    variances: np.ndarray,
    responses: list[str],
    labels: np.ndarray,
    settings: dict[str, Any],
) -> np.ndarray:
    """(areas, responses, responses); 0 between a response that an area lacks and any other."""
    correlation = np.tile(np.eye(len(responses)), (len(frame), 1, 1))
    if settings["covariance"] is None:
        return correlation
    pairs, spreads = list(combinations(range(len(responses)), 2)), np.sqrt(variances)
    wanted = [f"{responses[a]} with {responses[b]}" for a, b in pairs]
    settings["covariance"] = _names(settings["covariance"], "covariance", wanted)
    for (a, b), name in zip(pairs, settings["covariance"], strict=True):
        values, both = (
            columns.numbers(frame, name, "covariance", labels),
            ~np.isnan(spreads[:, [a, b]]).any(1),
        )
        fault = f"Column {name!r} (covariance) is missing"
        columns.refuse(both & np.isnan(values), labels, fault, "Give it, or 0 for independent errors.")
        correlation[:, a, b] = correlation[:, b, a] = np.where(
            both, values / spreads[:, a] / spreads[:, b], 0
        )
    cure = (
        "Check that `covariance` has covariances, not correlations, in the units of the variances and in the "
        "order of the upper triangle. Or blank one of the responses there."
    )
    columns.refuse(~(np.linalg.eigvalsh(correlation)[:, 0] > _LEAST), labels, _SINGULAR, cure)
    return correlation
