"""Drawing true values and direct estimates from the model of a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError, listing
from sae_jax.models.panel.layout import Layout
from sae_jax.models.panel.standardised import rough_eta, to_eta
from sae_jax.models.panel.survey import PanelSurvey
from sae_jax.results.fit import Fit
from sae_kernels.time_series.data import Form

MOST_TRIES = 200


def fixed_levels(
    given: Any, layout: Layout, survey: PanelSurvey, regression: np.ndarray, link: str
) -> np.ndarray:
    """Each area's a_i: from a mapping by area, from a Fit's estimates, or with None from the data."""
    if given is None:
        return layout.means(rough_eta(survey, link) - regression, survey.observed)
    if isinstance(given, Fit):
        found = given.estimates
        areas = pd.Index(layout.areas).get_indexer(pd.Index(found["area"]))
        periods = layout.periods.locate(found["time"]) if "time" in found else np.zeros(len(found), int)
        gaps = to_eta(found["estimate"].to_numpy(), link) - layout.on_grid(regression, np.nan)[periods, areas]
        gaps[(areas < 0) | (periods < 0)] = np.nan
        given = pd.Series(gaps).groupby(found["area"].to_numpy()).mean()
    if not isinstance(given, Mapping | pd.Series):
        raise InputError("area_effects must be a mapping from area to its effect, on the scale of the link.")
    levels = np.asarray(pd.to_numeric([given.get(area) for area in layout.areas], errors="coerce"), float)
    if not np.isfinite(levels).all():
        lacking = listing(layout.areas[~np.isfinite(levels)])
        raise InputError(f"There is no fixed effect for area(s) {lacking}. Give each one in area_effects.")
    return levels


def effects(form: Form, values: dict[str, np.ndarray], normals: np.ndarray) -> np.ndarray:
    """u + w (T, m), and a where it is random: a linear function of standard normals (2T + 1, m)."""
    periods = len(normals) // 2
    trend = np.sqrt(values.get("trend_variance", 0)) * normals[:periods]
    carried = float(values.get("autocorrelation", 1))
    if form.trend == "ar1":
        if not abs(carried) < 1:
            raise InputError("autocorrelation must be strictly between −1 and 1.")
        trend[0] /= np.sqrt(1 - carried**2)
    for period in range(1, len(trend)):
        trend[period] += carried * trend[period - 1]
    irregular = np.sqrt(values.get("irregular_variance", 0)) * normals[periods:-1]
    return np.asarray(trend + irregular + np.sqrt(values.get("area_variance", 0)) * normals[-1])


def draw_truth(
    rng: np.random.Generator,
    form: Form,
    values: dict[str, np.ndarray],
    mean: np.ndarray,
    layout: Layout,
    survey: PanelSurvey,
) -> np.ndarray:
    """θ for each row, about η's ``mean``. An area is drawn again if its θ leaves σ² no positive value."""
    theta, pending = np.empty(len(mean)), np.ones(len(layout.areas), bool)
    for _ in range(MOST_TRIES):
        normals = rng.normal(size=(2 * layout.shape[0] + 1, layout.shape[1]))
        drawn = mean + effects(form, values, normals).ravel()[layout.cells]
        if form.link != "identity":
            drawn = np.exp(drawn if form.link == "log" else -np.logaddexp(0, -drawn))
        theta = np.where(pending[layout.area_index], drawn, theta)
        possible = np.isfinite(theta)
        if survey.quadratic.any():
            possible &= (theta > 0) & (survey.variance_at(theta, layout.area_index) > 0)
        pending = layout.counts(survey.observed & ~possible) > 0
        if not pending.any():
            return theta
    raise InputError(
        f"These parameters keep putting the true values of area(s) {listing(layout.areas[pending])} outside "
        "the range that their sampling variance needs. Check that they are on the scale of the link."
    )


def draw_direct(rng: np.random.Generator, theta: np.ndarray, layout: Layout, survey: PanelSurvey) -> Any:
    """y ~ N(θ, Σ) for the rows in the fit, and NaN for the rest."""
    variance = survey.variance_at(theta, layout.area_index) if survey.quadratic.any() else survey.variance
    normals = rng.normal(size=(*layout.shape[::-1], 1))
    errors = (np.linalg.cholesky(survey.correlation) @ normals)[layout.area_index, layout.periods.index, 0]
    assert variance is not None
    return theta + np.sqrt(np.where(survey.observed, variance, np.nan)) * errors
