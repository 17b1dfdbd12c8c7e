"""Ways to draw a sample from a finite population: the user's keywords, checked, as the kernels' arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import whole_number
from sae_jax.data.columns import identifiers, numbers
from sae_jax.data.keys import positions
from sae_jax.errors import InputError, listing
from sae_kernels.design_based.sampling import Clusters, Design
from sae_kernels.design_based.selection import CERTAIN, Simple, Systematic


def read_design(
    units: pd.DataFrame,
    area: np.ndarray,
    sample_size: Any,
    strata: str | None = None,
    clusters: str | None = None,
    cluster_size: Any = None,
    size: str | None = None,
) -> Design:
    """The keywords are those of ``study``, and ``area`` numbers each unit's from 0."""
    if cluster_size is not None and clusters is None:
        raise InputError("cluster_size is the number of units to draw in each cluster: give `clusters` too.")
    names = pd.Series(0, units.index) if strata is None else identifiers(units, strata, "strata")
    stratum, labels = pd.factorize(names)
    member = np.arange(len(units))
    if clusters is not None:  # one id in two strata is two clusters, as in sae.direct
        member = pd.factorize(identifiers(units, clusters, "clusters"))[0]
    row = np.lexsort((area, member, stratum))
    stratum, area = stratum[row], area[row]
    first = np.flatnonzero(np.diff(member[row], prepend=-1) | np.diff(stratum, prepend=-1))
    held, home = np.diff(first, append=len(row)), stratum[first]
    available = np.bincount(home)
    wanted = _sizes(sample_size, pd.Index(labels), available, "units" if clusters is None else "clusters")

    primary: Any = Simple.of(available, wanted)
    probability = (wanted / available)[home]
    if size is not None:
        groups = np.split(_measures(units, size, row, first), available.cumsum()[:-1])
        chance = np.concatenate(list(map(_chances, groups, wanted)))
        primary, probability = Systematic(home.astype(np.int32), chance), chance / CERTAIN
    taken = held if cluster_size is None else np.minimum(held, whole_number(cluster_size, "cluster_size", 1))
    of_unit, within = np.repeat(np.arange(len(first)), held), None
    if clusters is not None:
        fields: list[Any] = [x.astype(np.int32) for x in (of_unit, first, held, taken)]
        fields += [int(wanted.sum()), int(np.minimum(taken, held - taken).max())]
        within = Clusters(*fields)
    largest = np.lexsort((-taken, home))
    fullest = np.arange(len(home)) - (available.cumsum() - available)[home] < wanted[home]

    apart = np.unique(2 * home + (probability == 1), return_inverse=True)[1][of_unit]
    pieces, piece = np.unique(apart * (areas := area.max() + 1) + area, return_inverse=True)
    own = np.zeros(areas, int)
    own[area] = of_unit  # any one of the area's clusters
    enclosed = (np.bincount(area, of_unit != own[area]) == 0) & (taken < held)[own]
    return Design(
        primary,
        within,
        row.astype(np.int32),
        area.astype(np.int32),
        (held / taken / np.where(probability > 0, probability, np.inf))[of_unit],
        probability[of_unit],
        piece.astype(np.int32),
        (pieces % areas).astype(np.int32),
        (pieces // areas).astype(np.int32),
        enclosed,
        int(taken[largest][fullest].sum()),
    )


def _sizes(sample_size: Any, labels: pd.Index, available: np.ndarray, noun: str) -> np.ndarray:
    """The number to draw from each stratum: given for each, or one number or fraction for all."""
    if isinstance(sample_size, Mapping | pd.Series):
        given = dict(sample_size)
        place = positions(pd.DataFrame({"key": list(given)}), labels.to_frame(index=False))
        if sorted(place) != list(range(len(labels))):
            raise InputError(
                f"sample_size must have a number for each stratum, and no other: {listing(labels)}."
            )
        sizes = np.array([whole_number(n, "sample_size", 0) for n in given.values()])[np.argsort(place)]
    elif isinstance(sample_size, float) and 0 < sample_size < 1:
        sizes = np.maximum(np.rint(sample_size * available), 1).astype(int)
    else:
        sizes = np.full(len(labels), whole_number(sample_size, "sample_size, unless it is a fraction,", 1))
    if (over := sizes > available).any():
        where = f"strata {listing(labels[over])}" if len(labels) > 1 else "the population"
        counted = " With `clusters` it counts clusters, not units." * (noun == "clusters")
        raise InputError(f"sample_size is more than the number of {noun} in {where}: lower it.{counted}")
    if not sizes.any():
        raise InputError("sample_size is 0 in every stratum.")
    return sizes


def _measures(units: pd.DataFrame, name: str, row: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The size of each primary unit: the sum over its units, unless they all repeat their cluster's own."""
    values = numbers(units, name, "size", np.arange(1, len(units) + 1), noun="unit")
    if (bad := ~((values > 0) & (values < np.inf))).any():
        raise InputError(
            f"Column {name!r} (`size`) is missing or not positive in data row(s) "
            f"{listing(np.flatnonzero(bad) + 1)}, counting from 1. Those units could never be drawn: give "
            "them a small size."
        )
    values = values[row]
    repeated = (np.minimum.reduceat(values, first) == np.maximum.reduceat(values, first)).all()
    return values[first] if repeated and np.ptp(values) else np.add.reduceat(values, first)


def _chances(measures: np.ndarray, wanted: int) -> np.ndarray:
    """Inclusion probabilities in proportion to the measures, but at most 1, as multiples of 1/CERTAIN."""
    exact, free = np.ones(len(measures)), np.ones(len(measures), bool)
    while free.any():
        exact[free] = (wanted - (~free).sum()) * measures[free] / measures[free].sum()
        if not (sure := free & (exact > 1 - 1e-9)).any():
            break
        exact[sure], free[sure] = 1, False
    chance = np.full(len(measures), CERTAIN)
    if free.any():  # rounding the running total keeps the sum exact
        reached = np.rint(np.cumsum(exact[free]) * CERTAIN).astype(np.int64)
        reached[-1] = (int(wanted) - int((~free).sum())) * CERTAIN
        chance[free] = np.diff(reached, prepend=0)
    return chance
