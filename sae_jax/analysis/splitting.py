"""Splitting estimates pro rata into finer cells (Dick 1995, §4.2; Ardilly, introduction)."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import adjusted
from sae_jax.analysis.lookup import Lookup, labels_of, not_negative
from sae_jax.arguments import finite_number
from sae_jax.data import columns
from sae_jax.data.keys import positions
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, collecting, listing
from sae_jax.results import indicators
from sae_jax.results.correlations import Correlations
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels import totals
from sae_kernels.poverty.indicators import ORDERED


def _with_parents(
    lookup: Lookup, cells: pd.DataFrame, ids: dict[str, str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cells in the order of the fit's rows, and the row of each. Undated cells serve every period."""
    ours = lookup.keys[list(ids)]
    distinct, given = ours.drop_duplicates(), cells[list(ids.values())]
    place = positions(given, distinct)
    if (place < 0).any():
        raise InputError(
            f"cells names area(s) {columns.quoted(labels_of(given)[place < 0])}, which the fit lacks."
        )
    rows = pd.DataFrame({"place": positions(ours, distinct), "row": np.arange(len(ours))})
    missing = ~np.isin(rows["place"], place)
    columns.refuse(missing, lookup.labels, "cells has no row", "Give each at least one.")
    pairs = rows.merge(pd.DataFrame({"place": place, "cell": np.arange(len(cells))}))
    pairs = pairs.sort_values(["row", "cell"])
    return cells.iloc[pairs["cell"].to_numpy()].reset_index(drop=True), pairs["row"].to_numpy()


def _fine_ids(lookup: Lookup, parents: np.ndarray, keys: pd.DataFrame) -> pd.DataFrame:
    ids = lookup.keys.iloc[parents].reset_index(drop=True)
    ids = ids.assign(area=labels_of(pd.concat([ids["area"], keys], axis=1)), parent=ids["area"])
    if (repeated := ids.drop(columns="parent").duplicated()).any():
        raise InputError(
            f"cells has more than one row for {listing(ids['area'][repeated].unique())}. "
            "Keep one, or name another key in `by`."
        )
    return ids


def _fractions(sizes: np.ndarray, parents: np.ndarray, labels: np.ndarray) -> np.ndarray:
    whole = np.bincount(parents, sizes)
    columns.refuse(whole == 0, labels, "The shares are all zero", "Make one positive.")
    return sizes / whole[parents]


def _split_draws(theta: np.ndarray, offset: float, parents: np.ndarray, scale: np.ndarray) -> np.ndarray:
    flat = theta.reshape(-1, theta.shape[2])
    result = np.empty((len(flat), len(parents)))
    for where, chunk in adjusted.in_chunks(flat, len(parents)):
        result[where] = totals.pieces(chunk - offset, parents, scale)
    return result.reshape(*theta.shape[:2], -1)


@collecting()
def split(
    fit: Fit,
    cells: Any,
    *,
    by: Any,
    shares: str,
    weights: Any = None,
    offset: float = 0.0,
    data: Any = None,
    indicator: str | None = None,
) -> Fit:
    """A Fit of finer cells, which add up to ``weights * (estimate - offset)`` of their area in every draw.

    Dick's missed counts by finer ages are
    ``split(fit, cells, by="fine_age", shares="census", weights="census", offset=1)``.

    The result's ``area`` joins the old id and the keys with "/"; the columns ``parent`` and ``by`` hold
    them apart. It carries the columns of ``cells``, so it can be raked again.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        cells: A table with a row for each finer cell: the area's id, any period, ``by`` and ``shares``.
        by: The column of ``cells``, or a list of them, that tells an area's cells apart.
        shares: The column of ``cells`` to which the pieces are proportional, such as a population.
        weights, offset, data: As for ``benchmark``. They refer to the rows of ``fit``, not to the cells.
        indicator: The one to split, of a poverty map.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> fit = model.fit()
        >>> ages = sae.datasets.simulated_undercoverage(fine=True)
        >>> missed = sae.split(fit, ages, by="fine_age", shares="census", weights="census", offset=1)
        >>> missed.estimates[["parent", "fine_age", "estimate"]].head(3).round()
             parent fine_age  estimate
        0  A M 0-19      0-4    5629.0
        1  A M 0-19      5-9    6006.0
        2  A M 0-19    10-14    6672.0
    """
    fit = indicators.one(fit, indicator)
    if (chosen := fit.settings.get(indicators.CHOSEN)) in ORDERED:
        raise InputError(f"An area's {chosen} is no sum over its parts, so it cannot be shared among them.")
    lookup, offset = Lookup(fit, data), finite_number(offset, "offset")
    names = list(by) if isinstance(by, list | tuple) else [by]
    if isinstance(cells, str | os.PathLike):
        cells = as_frame(cells, ids=[*names, *lookup.keys, *map(lookup.record.settings.get, lookup.keys)])
    cells, id_names = lookup.with_ids(cells, "cells")
    for name in names:
        columns.identifiers(cells, name, "by")
    old = adjusted.starting_rows(fit)
    if not names or len(set(names)) < len(names) or {*names} & {*old, "cv", "parent"}:
        raise InputError(
            f"by must name distinct columns of cells, and none of {listing([*old, 'cv', 'parent'], 20)}."
        )
    cells, parents = _with_parents(lookup, cells, id_names)
    ids = _fine_ids(lookup, parents, cells[names])
    sizes = not_negative(columns.column(cells, shares, "shares"), "shares", ids["area"].to_numpy())
    fraction = _fractions(sizes, parents, lookup.labels)
    scale, old = fraction * lookup.weights(weights)[parents], old.iloc[parents].reset_index(drop=True)
    rows = pd.concat([ids, cells[names]], axis=1).assign(direct=np.nan, direct_se=np.nan, in_sample=False)
    for name in (*SUMMARY_COLUMNS, "unadjusted"):
        rows[name] = (old[name] - (0 if name == "se" else offset)) * scale
    for name in adjusted.total_columns(old):
        rows[name] = old[name] * fraction
    record = lookup.record
    theta = None if record.draws is None else _split_draws(record.draws["theta"], offset, parents, scale)
    inherited = record.data().reindex(parents).reset_index(drop=True)
    table = pd.concat([cells, inherited], axis=1)
    table = table.loc[:, ~table.columns.duplicated() & ~table.columns.isin(["area", "parent"])]
    history = (
        f"Split: {adjusted.amount_text(weights, offset)} shared among {len(rows):,} cells by "
        f"{listing(names)}, in proportion to {shares}."
    )
    record = replace(record, settings={**record.settings, "area": "area"})
    if (together := Correlations.among(record.arrays)) is not None:
        of_cells = Correlations._make(each[parents] for each in together)
        record = replace(record, arrays={**record.arrays, **of_cells.arrays()})
    return adjusted.adjusted_fit(record, rows, theta, history, data=table.copy)
