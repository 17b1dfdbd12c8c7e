"""Change between two periods, from the joint draws."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import record_of
from sae_jax.arguments import check_level, one_of
from sae_jax.data.period_spellings import read_moment
from sae_jax.data.periods import read_periods
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.summaries import interval, warn_of_unsteady_means


def change(fit: Fit, start: Any, end: Any, *, relative: bool = False, level: float = 0.95) -> pd.DataFrame:
    """Each area's change from one period to another, allowing for the correlation of the two estimates.

    Args:
        fit: A sampled fit over time. For a seasonally adjusted change, give it ``seasonally_adjusted(fit)``.
        start: A period, as in the data or in an equivalent form.
        end: Another.
        relative: Divide by the size of the value at ``start``, so that 0.1 is a rise of 10%.
        level: The probability of the equal-tailed interval.

    Returns:
        A row for each area: ``area``, the ``direct`` change, the model's ``estimate``, ``se``, ``lower``
        and ``upper``, and ``probability_of_increase``. An area that lacks either period has NaN.

    Examples:
        >>> import sae_jax as sae
        >>> panel = sae.datasets.simulated_labour_force()
        >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
        >>> changes = sae.change(model.sample(seed=1), "2005-01", "2005-06")
        >>> list(changes.columns)
        ['area', 'direct', 'estimate', 'se', 'lower', 'upper', 'probability_of_increase']
        >>> len(changes)
        71
    """
    record = record_of(fit)
    one_of(relative, "relative", (True, False))
    check_level(level)
    if "time" not in record.rows or record.draws is None:
        raise InputError("change needs draws over time, as from TimeSeries(...).sample().")
    areas, first, last = _pairs(record, start, end)
    direct, theta = record.rows["direct"].to_numpy(float), record.draws["theta"]
    before = theta[..., first].astype(float)
    draws, direct_change = theta[..., last] - before, direct[last] - direct[first]
    rises = (draws > 0).mean((0, 1))
    if relative:
        signed = (before > 0).all((0, 1)) | (before < 0).all((0, 1))
        if not signed.all():
            warn(
                f"Area(s) {listing(areas[~signed])} could be 0 in {start}, so they have no relative change. "
                "Use relative=False, or a log or logit link."
            )
        draws /= np.where(signed, np.abs(before), np.nan)
        direct_change /= np.where(direct[first] == 0, np.nan, np.abs(direct[first]))
    warn_of_unsteady_means(record.rows.iloc[np.r_[first, last]], "their changes")
    columns = {"direct": direct_change, "estimate": draws.mean((0, 1)), "se": draws.std((0, 1), ddof=1)}
    columns["lower"], columns["upper"] = interval(draws, float(level))
    table = pd.DataFrame(columns | {"probability_of_increase": rises}, areas.index)
    every = record.rows[["area"]].drop_duplicates()
    return every.join(table).reset_index(drop=True)


def _pairs(record: Record, start: Any, end: Any) -> tuple[pd.Series, np.ndarray, np.ndarray]:
    """The areas that have both periods, indexed by their first row, and their rows in each period."""
    codes = pd.factorize(record.rows["area"])[0]
    areas = record.rows["area"].drop_duplicates()
    rows = np.full((2, len(areas)), -1)
    for found, role, period in zip(rows, ("start", "end"), (start, end), strict=True):
        chosen = rows_in(record, period, role)
        found[codes[chosen]] = chosen
    if (rows[0] == rows[1]).all():
        raise InputError(f"start and end are the same period, {start}: name two.")
    both = (rows >= 0).all(axis=0)
    cure = "Give the model a row for each area in both periods; its direct estimate may be empty."
    if not both.any():
        raise InputError(f"No area has both {start} and {end}. {cure}")
    if not both.all():
        warn(f"Area(s) {listing(areas[~both])} lack {start} or {end}, so their change is NaN. {cure}")
    return areas[both], rows[0, both], rows[1, both]


def rows_in(record: Record, period: Any, role: str) -> np.ndarray:
    """Periods are compared one by one, since the few that a fit kept do not show the length of a period."""
    codes, times = pd.factorize(record.rows["time"])
    matches = [code for code, time in enumerate(times) if str(time) == str(period)]
    matches = matches or [code for code, time in enumerate(times) if _names(period, time)]
    if len(matches) != 1:
        cure = " Only those in keep_periods have draws." if record.settings.get("keep_periods") else ""
        raise InputError(
            f"{role} must name one period of the fit, and {period!r} does not. It has {listing(times)}.{cure}"
        )
    return np.flatnonzero(codes == matches[0])


def _names(period: Any, time: Any) -> bool:
    """Whether ``period`` is another spelling of ``time``, a date within it, or a span around that date."""
    asked, own = read_moment(period), read_moment(time)
    if asked is None or own is None:
        return False
    if asked.unit == own.unit == "number":
        return asked.number == own.number
    step = None
    if own.unit == "date":
        step = "day" if asked.unit in ("date", "number") else asked.unit
    return bool(read_periods(pd.Series([time]), "time", step).locate([period])[0] == 0)
