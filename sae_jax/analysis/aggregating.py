"""Estimates for groups of areas, with errors that allow for what the areas' errors share."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import adjusted, pooling
from sae_jax.analysis.lookup import Lookup, labels_of
from sae_jax.arguments import one_of
from sae_jax.data.columns import naming, refuse, row_labels
from sae_jax.errors import InputError, collecting, listing, warn
from sae_jax.models import registry
from sae_jax.results.correlations import Correlations
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.summaries import interval
from sae_kernels.core.model import NORMAL_QUANTILE

_TABULATED = ("Direct", "GREG")  # the models of ``as_fit``


class _Groups:
    """The groups, in the order of their keys. A fit over time has each in each period."""

    def __init__(self, lookup: Lookup, by: Any) -> None:
        self.keys = keys = lookup.groups(by).drop(columns=["time", *lookup.keys.columns[1:]], errors="ignore")
        area = keys.iloc[:, 0] if keys.shape[1] == 1 else labels_of(keys) if keys.shape[1] else "all"
        ids = lookup.keys.assign(area=area)
        codes = pd.DataFrame({name: pd.factorize(ids[name], sort=name == "area")[0] for name in ids})
        self.row = codes.groupby(list(codes)).ngroup().to_numpy()
        self.first = np.unique(self.row, return_index=True)[1]
        self.ids = ids.iloc[self.first].reset_index(drop=True)

    def sums(self, values: Any) -> np.ndarray:
        return np.bincount(self.row, np.asarray(values, float))

    def of_draws(self, theta: np.ndarray, scale: np.ndarray) -> np.ndarray:
        order, flat = np.argsort(self.row, kind="stable"), theta.reshape(-1, theta.shape[2])
        starts, result = (
            np.searchsorted(self.row[order], range(len(self.ids))),
            np.empty((len(flat), len(self.ids))),
        )
        for where, chunk in adjusted.in_chunks(flat, len(order)):
            result[where] = np.add.reduceat(chunk[:, order] * scale[order], starts, axis=1)
        return result.reshape(*theta.shape[:2], -1)

    def carried(self, table: pd.DataFrame) -> pd.DataFrame:
        """The columns that have one value in each group, such as a larger region."""
        table = pd.concat([self.keys, table], axis=1)
        table = table.loc[:, ~table.columns.duplicated() & (table.columns != "area")]
        own = table.iloc[self.first].reset_index(drop=True)
        spread = own.iloc[self.row].reset_index(drop=True)
        return own[[name for name in own if spread[name].equals(table[name])]]


def _holds_counts(record: Record) -> bool:
    definition = registry.find(record.model)
    split = "parent" in record.rows
    return bool(split or record.settings.get("counts", definition is not None and not definition.of_means))


def _population(lookup: Lookup) -> str | None:
    """The column of the areas' sizes, if the fit has one."""
    settings, tabulated = lookup.record.settings, lookup.record.model in _TABULATED
    names = (
        settings.get("sizes"),
        settings.get("population_size"),
        "weight_sum" if tabulated else "population_size",
    )
    return next((name for name in names if lookup.has(name)), None)


def _correlations(record: Record) -> Correlations:
    if (found := Correlations.among(record.arrays)) is not None:
        return found
    if record.settings.get("spatial") == "sar":
        raise InputError(
            "The errors of a SAR fit are correlated between neighbours, which only draws keep. Use "
            "sample(), and aggregate that fit."
        )
    if record.model not in _TABULATED or "parent" in record.rows:
        raise InputError(
            "This fit does not hold the correlations of its errors, as when an earlier release saved it, or "
            "it is of groups that share areas. Fit or sample the model again, and aggregate that fit."
        )
    warn(
        "The areas' design-based errors are taken as independent, which they are not if areas share "
        "clusters. For the design's own errors, call direct with the region as its area."
    )
    return Correlations(np.zeros((len(record.rows), 1)), np.arange(len(record.rows)))


def _without_draws(
    record: Record, old: pd.DataFrame, groups: _Groups, scale: np.ndarray
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The errors and limits of the groups, and the arrays with which they can be aggregated in turn.

    Each side of an interval is the areas' own sides, summed as errors are. It is no
    shorter than a normal one, unless that would pass the sum of the areas' limits.
    """
    together, count = _correlations(record), len(groups.ids)
    loadings, mse = together.of_sums(scale * old["se"].to_numpy(), groups.row, count)
    found = {"se": np.sqrt(mse)}
    for name, sign in (("lower", -1), ("upper", 1)):
        sides = scale * (old[name] - old["estimate"]).abs().fillna(NORMAL_QUANTILE * old["se"]).to_numpy()
        side = np.sqrt(np.maximum(together.of_sums(sides, groups.row, count)[1], NORMAL_QUANTILE**2 * mse))
        found[name] = groups.sums(scale * old["estimate"]) + sign * np.minimum(side, groups.sums(sides))
    apart = len(np.unique(together.sources)) == len(set(zip(together.sources, groups.row, strict=True)))
    return found, Correlations.of_loadings(loadings, mse).arrays() if apart else {}


def _summed(old: pd.DataFrame, groups: _Groups, scale: np.ndarray) -> pd.DataFrame:
    """The columns that add up. A group has a direct estimate if all its areas have one."""

    def parts(name: str) -> pd.Series:
        return (scale * old[name]).where(scale > 0, 0)

    rows = groups.ids.assign(
        **{name: groups.sums(parts(name)) for name in ("direct", "estimate", "unadjusted") if name in old},
        direct_se=np.sqrt(groups.sums(parts("direct_se") ** 2)),
        in_sample=groups.sums(old["in_sample"]) > 0,
    )
    counts = old.filter(["n", "population_size"]).assign(areas=old.get("areas", 1))
    return rows.join(counts.groupby(groups.row).sum())


def _totals(
    old: pd.DataFrame, rows: pd.DataFrame, groups: _Groups, scale: np.ndarray
) -> dict[str, pd.Series]:
    """The numbers of people behind shares, where the areas have them and are weighted by their people."""
    names = adjusted.total_columns(old) if "population_size" in old else {}
    if not names or not np.allclose(
        scale * rows["population_size"].to_numpy()[groups.row], old["population_size"]
    ):
        return {}
    return {name: rows[summary] * rows["population_size"] for name, summary in names.items()}


@collecting()
def aggregate(
    fit: Fit,
    by: Any,
    *,
    weights: Any = None,
    average: bool | None = None,
    data: Any = None,
    indicator: Any = None,
) -> Fit:
    """A Fit of groups of areas, such as regions. Its errors allow for the correlation of the areas' own.

    Its ``area`` is the group, and a fit over time keeps its periods. A poverty map keeps its indicators,
    and a group's quantiles and inequality are those of all its households together.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        by: The group of each area: the name of a column of the model's data, an array in row order, or a
            Series or mapping by id; or a list of several columns. None makes one group of all.
        weights: The size of each area, in the same forms. By default the population sizes that the model has.
        average: True gives weighted means, and False weighted sums. By default counts are summed, unless
            ``weights`` are given, and everything else is averaged.
        data: Another table, with the ids, in which to look for columns first.
        indicator: For a poverty map, the one that is wanted or a list of them; by default all.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> regions = sae.aggregate(fit, "major_area", weights="n")
        >>> regions.estimates[["area", "areas", "estimate", "se"]].round(2)
           area  areas  estimate    se
        0     1      7      1.00  0.04
        1     2      7      1.12  0.06
        2     3     11      1.20  0.05
        3     4     18      0.72  0.03
    """
    lookup = Lookup(pooling.poolable(fit, indicator), data)
    record, old, groups = lookup.record, lookup.fit.estimates, _Groups(lookup, by)
    counts, population = _holds_counts(record), _population(lookup)
    if one_of(average, "average", (None, True, False)) is None:
        average = not counts or weights is not None
    if weights is None and not counts and (weights := population) is None:
        warn("The fit has no population sizes, so all areas weigh the same. Give `weights` to set them.")
    if (wrong := ~np.isfinite(old["estimate"].to_numpy()) & ~pooling.pooled_rows(record)).any():
        raise InputError(f"The fit has no finite estimate for {naming(lookup.labels, wrong)}: fit it again.")
    whole = groups.sums(size := lookup.weights(weights))
    refuse(whole == 0, row_labels(groups.ids), "The weights are all zero", "Make one positive.", "group")
    scale = size / whole[groups.row] if average else size

    rows, theta = _summed(old, groups, scale), None
    if record.draws is None:
        errors, arrays = _without_draws(record, old, groups, scale)
    else:
        theta, arrays = groups.of_draws(record.draws["theta"], scale), {}
        shift = rows["estimate"] - rows.get("unadjusted", rows["estimate"])
        se = np.hypot(theta.std((0, 1), ddof=1), shift)
        errors = dict(zip(("se", "lower", "upper"), (se, *interval(theta)), strict=True))
    rows = rows.assign(**errors)
    if pooled := pooling.pooled_names(record):
        rows, theta, arrays = pooling.with_pooled(record, groups.row, size, average, rows, theta, arrays)
    rows = rows.assign(**_totals(old, rows, groups, scale))

    name = None if weights is None else weights if isinstance(weights, str) else "weight"
    sizes = {population: groups.sums(lookup.weights(population))} if population else {}
    table = groups.carried(record.data()).assign(**sizes | ({name: whole} if name else {}))
    history = f"Aggregated: {len(old):,} rows to the {'means' if average else 'sums'} of {len(rows):,}"
    history += f" by {listing(groups.keys)}" if groups.keys.shape[1] else ""
    history += f", weighted by {name}" if name else ""
    history += f"; for {listing(pooled)}, a group's households are taken together" if pooled else ""
    settings = {**record.settings, "area": "area", "counts": counts or not average, "sizes": name}
    record = replace(record, settings=settings, arrays=arrays)
    return adjusted.adjusted_fit(record, rows, theta, f"{history}.", data=table.copy)
