"""The part of ``aggregate`` for indicators such as quantiles, which take a region's households together."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import id_names
from sae_jax.errors import InputError, listing, warn
from sae_jax.models import registry
from sae_jax.results import indicators
from sae_jax.results.correlations import Correlations
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels.poverty.indicators import ADDITIVE, NAMES

#: In an aggregated fit, for each area of the census: its place among the fit's, and a factor on its weights.
_PLACE, _SCALE = "census_places", "census_scales"
_OTHERS = f"Name the others with `indicator`, among {listing(ADDITIVE)}"


def pooled_rows(record: Record) -> np.ndarray:
    rows = record.rows
    return (
        ~rows["indicator"].isin(ADDITIVE).to_numpy()
        if "indicator" in id_names(rows)
        else np.zeros(len(rows), bool)
    )


def pooled_names(record: Record) -> list[str]:
    pooled = pooled_rows(record)
    return record.rows["indicator"][pooled].unique().tolist() if pooled.any() else []


def poolable(fit: Fit, indicator: Any) -> Fit:
    """The fit with the indicators that are asked for; by default, all that it can give."""
    names = indicators.names_in(fit := indicators.some(fit, indicator))
    if "census_cells" not in fit._record.arrays:
        return fit
    if not (lost := [name for name in names if name not in (*NAMES, *fit._record.functions)]):
        return fit
    fault = f"A saved fit holds no code, so it cannot give the indicator(s) {listing(lost)} for regions"
    if indicator is not None or len(lost) == len(names):
        raise InputError(f"{fault}. Aggregate the fit before saving it.")
    warn(f"{fault}, and they are left out. To have them, aggregate the fit before saving it.")
    return indicators.some(fit, [name for name in names if name not in lost])


def _method(record: Record, names: list[str], average: bool) -> Callable[..., indicators.Regions]:
    definition, rows = registry.find(record.model), record.rows[pooled_rows(record)]
    fault = f"A region's {listing(names)} is no {'mean' if average else 'sum'} of its areas' own"
    if definition is None or (regions := definition.functions().regions) is None:
        raise InputError(f"{fault}. {_OTHERS}, or call direct with the region as its area.")
    if not average:
        raise InputError(f"{fault}. {_OTHERS}.")
    if "unadjusted" in rows and (abs(rows["unadjusted"] - rows["estimate"]) > 0).any():
        raise InputError(f"{fault}, so it cannot follow their adjustment. {_OTHERS}, or aggregate first.")
    return regions


def with_pooled(
    record: Record,
    group_row: np.ndarray,
    weights: np.ndarray,
    average: Any,
    rows: pd.DataFrame,
    theta: np.ndarray | None,
    arrays: dict[str, np.ndarray],
) -> tuple[pd.DataFrame, np.ndarray | None, dict[str, np.ndarray]]:
    """Correct the ``rows``, ``theta`` and ``arrays`` of groups, in which every indicator is a weighted mean.

    ``group_row`` and ``weights`` are by row of the record. A group of one area keeps that area's figures.
    """
    old, names = record.rows, pooled_names(record)
    method, first = _method(record, names, average), np.flatnonzero(old["indicator"] == names[0])
    own = record.arrays.get(_PLACE, np.arange(len(first)))
    place = pd.factorize(rows["area"])[0][group_row[first]][own]
    scale = record.arrays.get(_SCALE, 1) * (weights / old["population_size"].to_numpy())[first][own]
    # Each area's population in the result is the census's, whatever weight it was given.
    whole = np.bincount(place, scale * record.arrays["census_sizes"]) / np.bincount(
        place, record.arrays["census_sizes"]
    )
    arrays = {**record.arrays, **arrays, _PLACE: place, _SCALE: (scale := scale / whole[place])}
    several = np.flatnonzero(np.bincount(group_row, weights > 0)[rows["indicator"] == names[0]] > 1)
    if not len(several):
        return rows, theta, arrays
    inside = np.isin(place, several)
    found = method(record, names, several.searchsorted(place).clip(max=len(several) - 1), scale * inside)
    changed = np.flatnonzero(rows["indicator"].isin(names)).reshape(-1, len(names))[several].ravel()
    rows.loc[changed, SUMMARY_COLUMNS] = np.column_stack([values.ravel() for values in found[:4]])
    rows.loc[changed, ["direct", "direct_se"]] = np.nan
    if "unadjusted" in rows:
        rows.loc[changed, "unadjusted"] = found.estimate.ravel()
    if theta is not None:
        theta[..., changed] = found.draws.reshape(*theta.shape[:2], -1)
    elif (together := Correlations.among(arrays)) is not None:
        together.loadings[changed] = found.loadings.reshape(len(changed), -1)
    return rows, theta, arrays
