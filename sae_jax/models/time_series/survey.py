"""Reading a panel's direct estimates and their errors, and saying why a row is outside the fit."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.columns import refuse
from sae_jax.data.formulas import Design
from sae_jax.data.rounding import negligible
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.definition import ERROR_COLUMNS
from sae_jax.models.prepared import on_host
from sae_jax.models.time_series import correlations
from sae_jax.models.time_series.panel import Panel
from sae_kernels.core.model import Sample
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.survey import Errors, Layout, Rows, read

_PREDICTED = "They are predicted from the model, with in_sample false."


def _check_range(design: Design, labels: np.ndarray, options: dict[str, Any]) -> None:
    (lowest, highest), direct = Errors(options["sampling_variance"]).bounds(options["link"]), design.response
    model = f"link={options['link']!r} with sampling_variance={options['sampling_variance']!r}"
    subject = f"column {design.response_name!r}"
    cure = "Divide percentages and their standard errors by 100, or use link='log' with another variance."
    refuse(direct > highest, labels, f"{model} needs proportions, but {subject} is above 1", cure)
    cure = "Correct or blank them, or use link='identity' with sampling_variance='known'."
    refuse(direct < lowest, labels, f"{model} needs values of at least 0, but {subject} is negative", cure)


def _given_errors(
    frame: pd.DataFrame, direct: np.ndarray, panel: Panel, options: dict[str, Any], covariance: Any
) -> tuple[np.ndarray, np.ndarray, str]:
    """The variances as given, the correlations, and what messages call the former's source."""
    errors = {key: options[key] for key in ERROR_COLUMNS}
    if covariance is None:
        variance, name = columns.sampling_variances(
            frame, direct, panel.labels, moe_level=options["moe_level"], **errors
        )
        lagged = correlations.from_lags(options["lag_correlations"], panel.periods.count)
        return variance, lagged, f"Column {name!r}"
    if extra := [f"`{key}`" for key in (*errors, "lag_correlations") if options[key] is not None]:
        raise InputError(f"`covariance` holds the variances and their correlations: drop {listing(extra)}.")
    variance, correlation = correlations.from_matrices(covariance, panel, ~np.isnan(direct))
    return np.where(negligible(np.sqrt(variance), direct), 0, variance), correlation, "`covariance`"


def read_survey(
    frame: pd.DataFrame, design: Design, panel: Panel, form: Form, options: dict[str, Any], covariance: Any
) -> tuple[Sample, Layout, Rows]:
    """The sample, a layout without its design, and what the model makes of them."""
    direct, labels, kind = design.response, panel.labels, options["sampling_variance"]
    _check_range(design, labels, options)
    given, correlation, source = _given_errors(frame, direct, panel, options, covariance)
    sample = Sample(np.nan * direct, direct, given)
    errors = Errors(kind, options["cv"] is not None, covariance is not None)
    layout = Layout(form, errors, panel.grid, correlation)
    rows, answered = on_host(read, sample, layout)[0], ~np.isnan(direct)
    if not answered.all():
        warn(
            f"Column {design.response_name!r} has no direct estimate for {listing(labels[~answered])}. "
            f"{_PREDICTED}"
        )
    if kind == "known":
        cure = "Fill it in, or blank their direct estimates to predict them."
        refuse(answered & np.isnan(given) & (direct != 0), labels, f"{source} is missing", cure)
    elif (lacking := (rows.quadratic == 0) & (panel.grid.counts(answered) > 0)).any():
        warn(
            f"sampling_variance={kind!r} finds no period with a positive variance and a positive direct "
            f"estimate for area(s) {listing(panel.areas[lacking])}. {_PREDICTED}"
        )
        answered &= ~lacking[panel.area_index]
    if (zero := answered & ~rows.observed).any():
        warn(
            f"The sampling variance is 0 for {listing(labels[zero])}, which is nearly always an artefact of "
            f"a small sample. {_PREDICTED} sampling_variance='constant-deff' keeps such rates in the fit."
        )
    if not rows.observed.any():
        raise InputError(f"No row has both a direct estimate, {design.response_name!r}, and a variance.")
    return sample, layout, rows
