"""Weights, strata, clusters and sampling fractions, read from unit records."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data import columns
from sae_jax.data.checked import positive_values
from sae_jax.errors import InputError, listing, warn
from sae_kernels.design_based.variance import Plan


def by_group(values: np.ndarray, group: np.ndarray, names: Any, subject: str, noun: str) -> np.ndarray:
    """The one value that each group has; NaN for a group without records."""
    common = np.full(len(names), np.nan)
    common[group] = values
    if len(varying := np.unique(group[values != common[group]])):
        raise InputError(f"{subject} varies within {noun} {listing(names[varying])}. Give each one value.")
    return common


def read_plan(
    frame: pd.DataFrame,
    labels: np.ndarray,
    strata: str | None,
    clusters: str | None,
    fpc: str | None,
    lonely_psu: str,
) -> tuple[Plan, np.ndarray]:
    """The plan, and the weights that follow from it: one over the sampling fraction, if ``fpc`` gives that.

    Without ``strata`` the sample is one stratum; without ``clusters`` each record is its own.
    """
    one_of(lonely_psu, "lonely_psu", ("adjust", "certainty", "fail"))
    stratum, names = np.zeros(len(frame), np.int64), np.array(["(the whole sample)"], object)
    if strata is not None:
        stratum, distinct = pd.factorize(columns.identifiers(frame, strata, "strata"))
        names = np.asarray(distinct, dtype=object)
    cluster, home = np.arange(len(frame)), stratum
    if clusters is not None:
        within = pd.factorize(columns.identifiers(frame, clusters, "clusters"))[0]
        pairs, cluster = np.unique(within * len(names) + stratum, return_inverse=True)
        home = pairs % len(names)
    sizes, factor, weights = np.bincount(home), np.ones(len(names)), np.ones(len(frame))
    if fpc is not None:
        given = positive_values(frame, fpc, "fpc", labels)
        fractions = _fractions(by_group(given, stratum, names, f"Column {fpc!r} (`fpc`)", "strata"), sizes)
        factor, weights = 1 - fractions, 1 / fractions[stratum]
        if (over := factor < 0).any():
            raise InputError(
                f"Column {fpc!r} (`fpc`) is below the number of sampled units in strata "
                f"{listing(names[over])}. Give each stratum's number of clusters in the population (of "
                "units, without `clusters`), or give sampling fractions throughout."
            )
    lonely = (sizes == 1) & (factor > 0)
    _report_lonely(names[lonely], lonely_psu)
    return Plan(cluster, home, np.where(lonely & (lonely_psu == "certainty"), 0, factor)), weights


def _fractions(given: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return given if (given <= 1).all() else sizes / given


def _report_lonely(names: np.ndarray, rule: str) -> None:
    if not len(names) or rule == "certainty":
        return
    fault = f"Strata {listing(names)} have one primary sampling unit each, so no variance of their own."
    cure = "Merge them with similar strata, or set lonely_psu='certainty' if they were sure to be drawn."
    if rule == "fail":
        raise InputError(f"{fault} {cure}")
    warn(f"{fault} Each is compared with the overall mean, which tends to overstate the error. {cure}")
