"""The fixed area effects of a simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing
from sae_jax.models.time_series.panel import Panel
from sae_jax.results.fit import Fit
from sae_kernels.core.transforms import link
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.model import rough_eta
from sae_kernels.time_series.survey import Rows


def _gaps(
    fit: Fit, panel: Panel, regression: np.ndarray, name: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fit's linked estimates less the regression, or NaN outside the panel; and their periods and areas."""
    found = fit.estimates
    areas = pd.Index(panel.areas).get_indexer(pd.Index(found["area"]))
    periods = panel.periods.locate(found["time"]) if "time" in found else np.zeros(len(found), int)
    gaps = (
        link(name, found["estimate"].to_numpy()) - panel.grid.spread(regression, fill=np.nan)[periods, areas]
    )
    return np.where((areas < 0) | (periods < 0), np.nan, gaps), periods, areas


def fixed_starts(given: Any, panel: Panel, survey: Rows, regression: np.ndarray, form: Form) -> np.ndarray:
    """Each row's part from its area's slope and pattern, by least squares on a whole Fit or the data."""
    gaps = panel.grid.spread(rough_eta(survey, form.link) - regression, survey.observed, np.nan)
    if isinstance(given, Fit) and not given.settings.get("keep_periods"):
        fitted, periods, areas = _gaps(given, panel, regression, form.link)
        known = ~np.isnan(fitted)
        gaps[periods[known], areas[known]] = fitted[known]
    columns = form.flat(len(gaps))
    starts = [np.linalg.lstsq(columns[own == own], own[own == own])[0][1:] for own in gaps.T]
    return (columns[:, 1:] @ np.transpose(starts))[panel.periods.index, panel.area_index]


def fixed_levels(given: Any, panel: Panel, survey: Rows, regression: np.ndarray, name: str) -> np.ndarray:
    """Each area's a_i under the named link: from a mapping by area, a Fit, or with None the data."""
    if given is None:
        return panel.grid.means(rough_eta(survey, name) - regression, survey.observed)
    if isinstance(given, Fit):
        gaps = _gaps(given, panel, regression, name)[0]
        given = pd.Series(gaps).groupby(given.estimates["area"].to_numpy()).mean()
    if not isinstance(given, Mapping | pd.Series):
        raise InputError("area_effects must be a mapping from area to its effect, on the scale of the link.")
    levels = np.asarray(pd.to_numeric([given.get(area) for area in panel.areas], errors="coerce"), float)
    if not np.isfinite(levels).all():
        lacking = listing(panel.areas[~np.isfinite(levels)])
        raise InputError(f"There is no fixed effect for area(s) {lacking}. Give each one in area_effects.")
    return levels
