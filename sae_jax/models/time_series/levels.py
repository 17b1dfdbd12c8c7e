"""The fixed area effects of a simulation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing
from sae_jax.models.time_series.panel import Panel
from sae_jax.results.fit import Fit
from sae_kernels.core.transforms import link
from sae_kernels.time_series.model import rough_eta
from sae_kernels.time_series.survey import Rows


def fixed_levels(given: Any, panel: Panel, survey: Rows, regression: np.ndarray, name: str) -> np.ndarray:
    """Each area's a_i under the named link: from a mapping by area, a Fit, or with None the data."""
    if given is None:
        return panel.grid.means(rough_eta(survey, name) - regression, survey.observed)
    if isinstance(given, Fit):
        found = given.estimates
        areas = pd.Index(panel.areas).get_indexer(pd.Index(found["area"]))
        periods = panel.periods.locate(found["time"]) if "time" in found else np.zeros(len(found), int)
        gaps = (
            link(name, found["estimate"].to_numpy())
            - panel.grid.spread(regression, fill=np.nan)[periods, areas]
        )
        gaps[(areas < 0) | (periods < 0)] = np.nan
        given = pd.Series(gaps).groupby(found["area"].to_numpy()).mean()
    if not isinstance(given, Mapping | pd.Series):
        raise InputError("area_effects must be a mapping from area to its effect, on the scale of the link.")
    levels = np.asarray(pd.to_numeric([given.get(area) for area in panel.areas], errors="coerce"), float)
    if not np.isfinite(levels).all():
        lacking = listing(panel.areas[~np.isfinite(levels)])
        raise InputError(f"There is no fixed effect for area(s) {lacking}. Give each one in area_effects.")
    return levels
