"""The kernels' data: on the grid, and free of the user's units. NumPy only, so that no device is touched."""

from typing import Any

import numpy as np

from sae_jax.models import options
from sae_jax.models.panel import correlations
from sae_jax.models.panel.layout import Layout
from sae_jax.models.panel.regression import Regression
from sae_jax.models.panel.survey import PanelSurvey
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.time_series.data import Data, Form, Survey, Units


def to_eta(theta: Any, link: str, xp: Any = np) -> Any:
    if link == "identity":
        return theta
    return xp.log(theta if link == "log" else theta / (1 - theta))


def linked(value: Any, observed: Any, link: str, xp: Any = np) -> Any:
    """The link of each direct estimate, moved inside its range; 0 outside the fit. ``xp`` may be JAX's."""
    if link != "identity":
        least = xp.where(observed & (value > 0), value, 1 if link == "logit" else np.inf).min()
        value = xp.maximum(value, xp.where(least < np.inf, least, 1) / 2)
    if link == "logit":
        value = xp.minimum(value, (1 + xp.where(observed & (value < 1), value, 0).max()) / 2)
    return xp.where(observed, to_eta(value, link, xp), 0)


def rough_eta(survey: PanelSurvey, link: str) -> np.ndarray:
    return np.asarray(linked(survey.value, survey.observed, link))


def typical_variance(survey: PanelSurvey, layout: Layout) -> float:
    """The median sampling variance in the fit."""
    variance = survey.variance
    if variance is None:
        variance = survey.variance_at(survey.value, layout.area_index)
    return float(np.median(variance[survey.observed & (variance > 0)]))


def _scale(form: Form, survey: PanelSurvey, layout: Layout, residuals: np.ndarray) -> float:
    if form.link == "logit" or survey.linear.any():
        return 1.0
    if form.link == "log":
        positive = survey.value[survey.observed & (survey.value > 0)]
        return float(np.median(positive)) if positive.size else 1.0
    return float(np.sqrt(np.median(residuals**2) + typical_variance(survey, layout)))


def _on_grid(survey: PanelSurvey, layout: Layout, scale: float) -> Survey:
    observed = layout.on_grid(survey.observed)
    direct = layout.on_grid(np.where(survey.observed, survey.value / scale, 0))
    errors: tuple[Any, ...] = (None, survey.linear, survey.quadratic)
    if survey.variance is not None:
        errors = (layout.on_grid(np.where(survey.observed, survey.variance / scale**2, 1), 1),)
    fields: tuple[Any, ...] = (
        direct,
        observed,
        correlations.precision(survey.correlation, observed),
        *errors,
    )
    return Survey(*fields)


def build(
    form: Form,
    layout: Layout,
    survey: PanelSurvey,
    regression: Regression,
    prior: VariancePrior,
    kept: np.ndarray,
) -> Data:
    """The offset is the least squares fit of the rough η, with the areas' means under fixed effects."""
    observed, basis, eta = survey.observed, regression.whitened, rough_eta(survey, form.link)
    level = layout.means(eta, observed)[layout.area_index] if form.area_effect == "fixed" else 0
    least_squares = (eta - level)[observed] @ basis[observed] / observed.sum()
    fitted = level + basis @ least_squares
    scale = _scale(form, survey, layout, (eta - fitted)[observed])
    stretch = scale if form.link == "identity" else 1.0
    offset = fitted / scale if form.link == "identity" else fitted - np.log(scale)
    units: tuple[Any, ...] = (
        layout.cells[kept].astype(np.int32),
        scale,
        stretch * regression.to_coefficients,
        regression.to_coefficients @ least_squares,
    )
    fields: tuple[Any, ...] = (
        _on_grid(survey, layout, scale),
        np.ascontiguousarray(np.moveaxis(layout.on_grid(basis), 2, 0)),
        layout.on_grid(offset, layout.means(offset, np.ones_like(observed))),
        Prior(options.rescaled(prior, stretch)),
        Units(*units),
    )
    return options.cast(Data(form, *fields), "float64")
