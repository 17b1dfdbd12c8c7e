"""The rows and columns of a table of design-based estimates."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.area_matching import as_texts, match_areas
from sae_jax.errors import InputError, listing, warn


class Domains(NamedTuple):
    """The rows of the result: areas, or areas in periods."""

    keys: pd.DataFrame  # area, and any time
    row: np.ndarray  # (respondents,) each one's row
    carried: pd.DataFrame  # other columns to pass on

    @property
    def labels(self) -> np.ndarray:
        return columns.row_labels(self.keys)


def find_domains(sample: pd.DataFrame, area: str, time: str | None, table: pd.DataFrame | None) -> Domains:
    """The rows of ``table``, or else the sampled areas in order; in each period unless it has its own."""
    ids = columns.identifiers(sample, area, "area")
    if table is None:
        table = pd.DataFrame({area: pd.factorize(ids, sort=True)[1]})
    if area not in table:
        raise InputError(
            f"The table of areas needs the column of ids {area!r}, named as in the sample. "
            f"Its columns are {columns.quoted(table.columns, 20)}."
        )
    listed = columns.identifiers(table, area, "area")
    if time is None:
        return Domains(pd.DataFrame({"area": listed}), match_areas(ids, listed, area), table)
    periods = columns.identifiers(sample, time, "time")
    if time not in table:
        table = table.merge(pd.DataFrame({time: pd.factorize(periods, sort=True)[1]}), how="cross")
    keys = pd.DataFrame({"area": table[area], "time": columns.identifiers(table, time, "time")})
    row = match_areas(_pairs(ids, periods), _pairs(keys["area"], keys["time"]), area)
    return Domains(keys, row, table)


def _pairs(areas: pd.Series, periods: pd.Series) -> np.ndarray:
    def text(values: pd.Series) -> np.ndarray:
        codes, distinct = pd.factorize(values)
        return as_texts(distinct)[codes]

    return np.asarray(text(areas) + " in " + text(periods))


def tabulate(
    domains: Domains, estimate: np.ndarray, variance: np.ndarray, degrees: np.ndarray, **others: Any
) -> pd.DataFrame:
    """The estimates, with 95% t intervals wherever there is a measure of error."""
    from scipy import special

    se = np.sqrt(np.where(np.isnan(estimate), np.nan, variance))
    if (flat := se == 0).any():
        warn(
            f"The standard error is 0 for area(s) {listing(domains.labels[flat], 20)}, as it is with one "
            "respondent, one cluster or equal responses. Unless they were counted in full, that does not "
            "make them exact. They get no interval."
        )
    margin = np.where(flat, np.nan, special.stdtrit(np.maximum(degrees, 1), 0.975) * se)
    return domains.keys.assign(
        direct=estimate,
        variance=np.where(np.isnan(se), np.nan, variance),
        se=se,
        cv=se / np.where(estimate == 0, np.nan, np.abs(estimate)),
        n=others.pop("n"),
        estimate=estimate,
        lower=estimate - margin,
        upper=estimate + margin,
        degrees=degrees,
        **others,
    )


def with_carried(table: pd.DataFrame, domains: Domains, ids: list[str | None]) -> pd.DataFrame:
    """Add the columns of the table of areas, apart from its ``ids``."""
    carried = domains.carried.drop(columns=[name for name in ids if name is not None])
    if clashes := [name for name in carried if name in table]:
        warn(
            f"The column(s) {columns.quoted(clashes)} of the table of areas are left out, because the result "
            "has its own of that name. Rename them to keep them."
        )
    return pd.concat([table, carried.drop(columns=clashes)], axis=1)
