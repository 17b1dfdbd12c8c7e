"""A margin: the group of each row of a fit, and the target of each group."""

import itertools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.lookup import Lookup, is_table, labels_of
from sae_jax.arguments import finite_number
from sae_jax.data import columns
from sae_jax.data.columns import quantity_key
from sae_jax.data.keys import positions
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, listing, warn

AGREEMENT = 1e-9  # relative; margins further apart could not all hold to 1e-8


@dataclass(frozen=True)
class Margin:
    name: str  # empty for one total
    groups: np.ndarray
    labels: np.ndarray
    targets: np.ndarray


def _from_table(table: Any) -> pd.Series | float:
    frame = as_frame(table)
    name = "target" if "target" in frame else frame.columns[-1]
    keys = [key for key in frame if key != name]
    if isinstance(table, str | os.PathLike):
        frame = as_frame(table, ids=keys)
    if keys:
        return frame.set_index(keys)[name]
    if len(frame) != 1:
        raise InputError("A table of several targets needs a column of groups beside 'target'.")
    return frame[name].iloc[0]


def _keys(lookup: Lookup, by: Any, index: pd.Index) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The keys of the fit's rows and of the targets, with their columns in the same order."""
    given = index.to_frame(index=False)
    if by is None and all(map(lookup.has, index.names)):
        by = list(index.names)
    ours = lookup.groups(by)
    for key in lookup.keys.columns[1:]:
        if given.shape[1] > ours.shape[1]:
            own = lookup.record.settings.get(key)
            ours[own if own in given else key] = lookup.keys[key]
    if ours.shape[1] != given.shape[1]:
        raise InputError(
            f"The targets have {given.shape[1]} key(s), as in {listing(index.tolist(), 2)}, and `by` has "
            f"{ours.shape[1]}. Say with `by` which group each area is in."
        )
    return ours, given[list(ours)] if set(given) == set(ours) else given


def read_margin(lookup: Lookup, by: Any, targets: Any) -> Margin:
    """Every group must have one target, and every target a group."""
    margin = _margin(lookup, by, targets)
    if (key := quantity_key(lookup.keys)) and lookup.keys[key].groupby(margin.groups).nunique().max() > 1:
        raise InputError(
            f"A target would be met by a sum over several {key}s, {listing(lookup.keys[key].unique())}. "
            f"Name one, as in indicator={lookup.keys[key].iloc[0]!r} "
            "(--indicator on the command line), or key the targets by it."
        )
    if "time" in lookup.keys and lookup.keys["time"].groupby(margin.groups).nunique().max() > 1:
        warn("A target is met by a sum over several periods. For one a period, key them by time.")
    return margin


def _margin(lookup: Lookup, by: Any, targets: Any) -> Margin:
    targets = _from_table(targets) if is_table(targets) else targets
    if not isinstance(targets, Mapping | pd.Series):
        if by is not None:
            raise InputError("With `by`, the targets must map each group to a number.")
        groups = np.zeros(len(lookup.keys), int)
        targets = targets.item() if getattr(targets, "shape", None) == () else targets
        total = np.array([finite_number(targets, "targets, unless it maps groups to numbers,")])
        return Margin("", groups, np.array(["the total"], object), total)
    series = targets if isinstance(targets, pd.Series) else pd.Series(dict(targets))
    ours, given = _keys(lookup, by, series.index)
    distinct, name, named = ours.drop_duplicates(), "/".join(ours), labels_of(given)
    values = columns.numbers(series.to_frame("target"), "target", "targets", named, noun="group")
    place, labels = positions(given, distinct), labels_of(distinct)
    counts = np.bincount(place[(place >= 0) & ~np.isnan(values)], minlength=len(distinct))
    faults = {
        "name unknown group(s)": named[place < 0],
        "are missing for group(s)": labels[counts == 0],
        "are repeated for group(s)": labels[counts > 1],
    }
    if found := [f"{fault} {columns.quoted(which)}" for fault, which in faults.items() if len(which)]:
        raise InputError(
            f"The targets by {name} {', and '.join(found)}. Give one for each of {columns.quoted(labels)}."
        )
    ordered, groups = np.empty(len(distinct)), positions(ours, distinct)
    ordered[place[~np.isnan(values)]] = values[~np.isnan(values)]
    return Margin(name, groups, f"{name} " + labels, ordered)


def disagreement(margins: list[Margin]) -> float:
    """The largest relative gap between two margins over the same rows, which must be negligible."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    largest = 0.0
    for a, b in itertools.combinations(margins, 2):
        first, size = len(a.targets), len(a.targets) + len(b.targets)
        links = coo_array((np.ones(len(a.groups)), (a.groups, first + b.groups)), shape=(size, size))
        block = connected_components(links, directed=False)[1]
        ours, theirs = np.bincount(block[:first], a.targets), np.bincount(block[first:], b.targets)
        scale = np.bincount(block, np.abs(np.r_[a.targets, b.targets])) / 2
        gap = np.abs(ours - theirs) / np.where(scale > 0, scale, 1)
        if gap[worst := gap.argmax()] > AGREEMENT:
            raise InputError(
                f"The margins disagree: the targets for {listing(a.labels[block[:first] == worst], 4)} add "
                f"up to {ours[worst]:.12g}, and those for {listing(b.labels[block[first:] == worst], 4)}, "
                f"which cover the same rows, to {theirs[worst]:.12g}. Scale one margin to the other's sum."
            )
        largest = max(largest, gap.max())
    return largest
