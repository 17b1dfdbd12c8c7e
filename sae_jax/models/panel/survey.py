"""Which rows are in the fit, and with what sampling variance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.checked import refuse
from sae_jax.data.formulas import Design
from sae_jax.data.rounding import negligible
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.panel import correlations
from sae_jax.models.panel.layout import Layout
from sae_jax.models.panel.presets import FROM_THETA

_PREDICTED = "They are predicted from the model, with in_sample false."


@dataclass(frozen=True, eq=False)
class PanelSurvey:
    """In the user's units. σ² is ``variance``; or, where that is None, linear·θ + quadratic·θ²."""

    value: np.ndarray  # (rows,)
    observed: np.ndarray  # (rows,)
    direct_se: np.ndarray  # (rows,), as given
    correlation: np.ndarray  # (T, T) or (m, T, T)
    variance: np.ndarray | None  # (rows,); NaN outside the fit
    linear: np.ndarray  # (m,); both are 0 for known variances
    quadratic: np.ndarray  # (m,)

    def variance_at(self, theta: np.ndarray, area_index: np.ndarray) -> np.ndarray:
        """What the area's CV or design effect makes of each row's value."""
        return np.asarray(theta * (self.linear[area_index] + self.quadratic[area_index] * theta))

    def arrays(self) -> dict[str, np.ndarray]:
        shared = {"observed": self.observed, "value": self.value, "correlation": self.correlation}
        if self.variance is None:
            return shared | {"linear": self.linear, "quadratic": self.quadratic}
        return shared | {"variance": self.variance}


def bounds(options: dict[str, Any]) -> tuple[float, float]:
    """The range of a direct estimate under the model's options."""
    if options["link"] == "logit" or options["sampling_variance"] == "constant-deff":
        return 0, 1
    free = options["link"] == "identity" and options["sampling_variance"] == "known"
    return -np.inf if free else 0, np.inf


def _check_range(design: Design, labels: np.ndarray, options: dict[str, Any]) -> None:
    (lowest, highest), direct = bounds(options), design.response
    model = f"link={options['link']!r} with sampling_variance={options['sampling_variance']!r}"
    subject = f"column {design.response_name!r}"
    cure = "Divide percentages and their standard errors by 100, or use link='log' with another variance."
    refuse(direct > highest, labels, f"{model} needs proportions, but {subject} is above 1", cure)
    cure = "Correct or blank them, or use link='identity' with sampling_variance='known'."
    refuse(direct < lowest, labels, f"{model} needs values of at least 0, but {subject} is negative", cure)


def _given_errors(
    frame: pd.DataFrame, direct: np.ndarray, layout: Layout, options: dict[str, Any], covariance: Any
) -> tuple[np.ndarray, np.ndarray, str]:
    """The variances as given, the correlations, and what messages call the former's source."""
    errors = {key: options[key] for key in ("variance", "se", "moe", "cv")}
    if covariance is None:
        variance, name = columns.sampling_variances(
            frame, direct, layout.labels, moe_level=options["moe_level"], **errors
        )
        lagged = correlations.from_lags(options["lag_correlations"], layout.periods.count)
        return variance, lagged, f"Column {name!r}"
    if extra := [f"`{key}`" for key in (*errors, "lag_correlations") if options[key] is not None]:
        raise InputError(f"`covariance` holds the variances and their correlations: drop {listing(extra)}.")
    variance, correlation = correlations.from_matrices(covariance, layout, ~np.isnan(direct))
    return np.where(negligible(np.sqrt(variance), direct), 0, variance), correlation, "`covariance`"


def area_factors(direct: Any, given: Any, means: Callable[[Any, Any], Any], kind: str) -> Any:
    """τ or cv² of each area, from the periods with a positive variance; NaN if it has none.

    ``means`` averages each area's values over a mask. The arrays may be JAX's.
    """
    with np.errstate(all="ignore"):
        ratio = given / (direct * (1 - direct)) if kind == "constant-deff" else given**0.5 / direct
    mean = means(ratio, (ratio > 0) & (ratio < np.inf))
    return mean if kind == "constant-deff" else mean**2


def read_survey(
    frame: pd.DataFrame, design: Design, layout: Layout, options: dict[str, Any], covariance: Any
) -> PanelSurvey:
    """``options`` are TimeSeries's resolved keywords."""
    direct, labels, kind = design.response, layout.labels, options["sampling_variance"]
    _check_range(design, labels, options)
    given, correlation, source = _given_errors(frame, direct, layout, options, covariance)
    observed = ~np.isnan(direct)
    if not observed.all():
        which = listing(labels[~observed])
        warn(f"Column {design.response_name!r} has no direct estimate for {which}. {_PREDICTED}")

    variance, factor = given, np.zeros(len(layout.areas))
    if kind == "known":
        cure = "Fill it in, or blank their direct estimates to predict them."
        refuse(observed & np.isnan(given) & (direct != 0), labels, f"{source} is missing", cure)
    else:
        factor = area_factors(direct, given, layout.means, kind)
        if (lacking := np.isnan(factor) & (layout.counts(observed) > 0)).any():
            message = (
                f"sampling_variance={kind!r} finds no period with a positive variance and a positive direct "
                f"estimate for area(s) {listing(layout.areas[lacking])}. {_PREDICTED}"
            )
            warn(message)
        observed &= ~np.isnan(factor)[layout.area_index]
        factor = np.nan_to_num(factor)
        variance = np.where(given == 0, 0, factor[layout.area_index] * direct**2)
    if kind not in FROM_THETA and (zero := observed & ~(variance > 0)).any():
        message = (
            f"The sampling variance is 0 for {listing(labels[zero])}, which is nearly always an artefact of "
            f"a small sample. {_PREDICTED} sampling_variance='constant-deff' keeps such rates in the fit."
        )
        warn(message)
        observed &= ~zero
    if not observed.any():
        raise InputError(f"No row has both a direct estimate, {design.response_name!r}, and a variance.")
    linear, quadratic = (factor, -factor) if kind == "constant-deff" else (np.zeros_like(factor), factor)
    fixed = None if kind in FROM_THETA else np.where(observed, variance, np.nan)
    return PanelSurvey(direct, observed, np.sqrt(given), correlation, fixed, linear, quadratic)
