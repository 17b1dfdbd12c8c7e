"""Fits with a row for each area and indicator: taking some indicators out, and putting them back.

The responses of a multivariate fit are its indicators here, under a key of their own.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data.columns import QUANTITIES, quantity_key
from sae_jax.errors import InputError, listing
from sae_jax.results.correlations import Correlations
from sae_jax.results.fit import Fit, record_of

#: The setting that names the indicator of a fit whose rows do not.
CHOSEN = "of_indicator"


def chosen_in(settings: Mapping[str, Any]) -> tuple[str, str] | None:
    """For a fit that is ``one`` of another's: the key that its rows have lost, and its value."""
    return next(((key, settings[f"of_{key}"]) for key in QUANTITIES if f"of_{key}" in settings), None)


class Regions(NamedTuple):
    """Figures (areas or regions, indicators)."""

    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: (areas, indicators, few), as in ``Correlations``; or else the draws (draws, areas, indicators).
    loadings: Any = None
    draws: Any = None


def names_in(fit: Fit) -> list[str]:
    """The indicators of a fit; none if it is of one quantity."""
    rows = record_of(fit).rows
    return rows[key].unique().tolist() if (key := quantity_key(rows)) else []


def shared_by(fits: Iterable[Fit]) -> list[str]:
    first, *others = map(names_in, fits)
    return [name for name in first if all(name in names for names in others)]


def _required(known: list[str], indicator: Any) -> list[str]:
    if not known:
        raise InputError(
            f"indicator={indicator!r} names an indicator, but there are none here. Leave it out."
        )
    return known


def some(fit: Fit, indicator: Any) -> Fit:
    """The fit with one indicator, or with a list of them. For None it is the fit itself."""
    if indicator is None:
        return fit
    known = _required(names_in(fit), indicator)
    wanted = indicator if isinstance(indicator, list | tuple) and indicator else [indicator]
    record = fit._record
    kept = np.flatnonzero(
        record.rows[quantity_key(record.rows)].isin([one_of(each, "indicator", known) for each in wanted])
    )
    changes: dict[str, Any] = {"rows": record.rows.iloc[kept].reset_index(drop=True)}
    changes["data"] = record.data().reindex(kept).reset_index(drop=True).copy
    if record.draws is not None:
        changes["draws"] = {**record.draws, "theta": record.draws["theta"][..., kept]}
    if (together := Correlations.among(record.arrays)) is not None:
        changes["arrays"] = {**record.arrays, **Correlations._make(x[kept] for x in together).arrays()}
    return Fit(replace(record, **changes))


def chosen(known: list[str], indicator: Any) -> str | None:
    """The indicator that is named, or the only one that is known. None if there are none."""
    if indicator is not None:
        return str(one_of(indicator, "indicator", _required(known, indicator)))
    if len(known) > 1:
        raise InputError(
            f"This is for one indicator at a time. Choose among {listing(known, 20)}, as in "
            f"indicator={known[0]!r} (--indicator on the command line)."
        )
    return next(iter(known), None)


def one(fit: Fit, indicator: Any) -> Fit:
    """For what cannot mix indicators: the fit of the ``chosen`` one, with rows that are keyed by area."""
    if (name := chosen(names_in(fit), indicator)) is None:
        return fit
    record = some(fit, name)._record
    key = quantity_key(record.rows)
    rows, settings = record.rows.drop(columns=key), {**record.settings, f"of_{key}": name}
    return Fit(replace(record, rows=rows, settings=settings))


def each_of_one(fits: Mapping[str, Fit], indicator: Any) -> dict[str, Fit]:
    """``one`` of each fit. Beside fits that have indicators, one without any is taken to be of the same."""
    mixed = any(map(names_in, fits.values()))
    return {name: fit if mixed and not names_in(fit) else one(fit, indicator) for name, fit in fits.items()}


def rejoined(whole: Fit, part: Fit) -> Fit:
    """A fit with the rows of ``part``, which was ``some`` of it and has been adjusted since."""
    old, new = whole._record, part._record
    if len(old.rows) == len(new.rows):
        return part
    places, rows = (
        np.flatnonzero(old.rows[quantity_key(old.rows)].isin(names_in(part))),
        whole.estimates.drop(columns="cv"),
    )
    rows = rows if "unadjusted" in rows else rows.assign(unadjusted=rows["estimate"])
    rows = pd.concat([rows.drop(places), new.rows.set_axis(places)]).sort_index()
    draws = None
    if old.draws is not None and new.draws is not None:
        draws = {**old.draws, "theta": old.draws["theta"].copy()}
        draws["theta"][..., places] = new.draws["theta"]
        draws["theta"].flags.writeable = False
    return Fit(replace(new, rows=rows, draws=draws, arrays=old.arrays, data=old.data))
