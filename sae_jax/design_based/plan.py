"""Weights, strata, clusters and sampling fractions, read from unit records."""

from itertools import zip_longest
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


def stage_columns(names: Any) -> list[Any]:
    """A column for each stage, from one, a list or None."""
    return [] if names is None else list(names) if isinstance(names, list | tuple) else [names]


def read_plan(
    frame: pd.DataFrame, labels: np.ndarray, strata: str | None, clusters: Any, fpc: Any, lonely_psu: str
) -> tuple[list[Plan], np.ndarray]:
    """The plan of each stage that adds to the variance, and the weights that follow from ``fpc``.

    Without ``strata`` the sample is one stratum; without ``clusters`` each record is its own. The clusters
    of one stage are the strata of the next.
    """
    one_of(lonely_psu, "lonely_psu", ("adjust", "certainty", "fail"))
    stages, counts = stage_columns(clusters) or [None], stage_columns(fpc)
    if counts and len(counts) != len(stages):
        raise InputError(
            f"The design has {len(stages)} stage(s) by `clusters`, and {len(counts)} by `fpc`. Give each a "
            "column for every stage. For the last, `clusters` can name the column of the records' own ids."
        )
    stratum, names = np.zeros(len(frame), np.int64), np.array(["(the whole sample)"], object)
    if strata is not None:
        stratum, distinct = pd.factorize(columns.identifiers(frame, strata, "strata"))
        names = np.asarray(distinct, dtype=object)
    plans: list[Plan] = []
    weights, reached = np.ones(len(frame)), np.ones(len(names))
    for name, count in zip_longest(stages, counts):
        cluster, home, own = np.arange(len(frame)), stratum, names[stratum]
        if name is not None:
            within, distinct = pd.factorize(columns.identifiers(frame, name, "clusters"))
            pairs, cluster = np.unique(within * len(names) + stratum, return_inverse=True)
            home, own = pairs % len(names), np.asarray(distinct, dtype=object)[pairs // len(names)]
        sizes, fractions, noun = np.bincount(home), np.zeros(len(names)), "clusters" if plans else "strata"
        if count is not None:
            given = positive_values(frame, count, "fpc", labels)
            fractions = _fractions(by_group(given, stratum, names, f"Column {count!r} (`fpc`)", noun), sizes)
            weights /= fractions[stratum]
            if (over := fractions > 1).any():
                raise InputError(
                    f"Column {count!r} (`fpc`) is below the number of sampled units in {noun} "
                    f"{listing(names[over])}. Give each one's number of clusters in the population (of "
                    "units, without `clusters`), or give sampling fractions throughout."
                )
        factor = reached * (1 - fractions)
        lonely = (sizes == 1) & (factor > 0)
        _report_lonely(names[lonely], lonely_psu, first=not plans)
        if reached.any():
            plans.append(Plan(cluster, home, np.where(lonely & (lonely_psu == "certainty"), 0, factor)))
        stratum, names, reached = cluster, own, (reached * fractions)[home]
    return plans, weights


def _fractions(given: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return given if (given <= 1).all() else sizes / given


def _report_lonely(names: np.ndarray, rule: str, first: bool) -> None:
    if not len(names) or rule == "certainty":
        return
    fault = f"Strata {listing(names)} have one primary sampling unit each, so no variance of their own."
    cure = "Merge them with similar strata, or set lonely_psu='certainty' if they were sure to be drawn."
    if not first:
        fault = f"Clusters {listing(names)} have one sampled unit each, so no variance within them."
        cure = "Set lonely_psu='certainty' to leave that part out."
    if rule == "fail":
        raise InputError(f"{fault} {cure}")
    warn(f"{fault} Each is compared with the overall mean, which tends to overstate the error. {cure}")
