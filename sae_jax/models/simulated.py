"""Simulated values, written back into the user's own columns."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.area_survey import AreaSurvey


def draw_variances(
    rng: np.random.Generator, survey: AreaSurvey, options: dict[str, Any], values: dict[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The true sampling variances σ², and the s² that a survey would report, on the model's scale."""
    kind, true, count = options["sampling_variance"], survey.variance, len(survey.variance)
    if survey.scatter is not None:
        # You's smoothed variance is the mean of s², and Dick's its median.
        shift = survey.scatter / 2 if options["smoothing"]["method"] == "you" else 0
        noise = np.exp(np.sqrt(survey.scatter) * rng.normal(size=count) - shift)
        return true, np.where(true == 0, 0, true * noise)
    if survey.degrees is None:
        return true, true
    uninformative = true
    if kind in ("yllm", "stkm"):
        assert survey.size is not None
        true = _modelled_variances(rng, np.where(survey.observed, survey.size, np.nan), values)
        uninformative = np.full(count, np.nan)
    degrees = np.where(survey.degrees > 0, survey.degrees, 1)
    return true, np.where(survey.degrees > 0, true * rng.chisquare(degrees) / degrees, uninformative)


def _modelled_variances(
    rng: np.random.Generator, size: np.ndarray, values: dict[str, np.ndarray]
) -> np.ndarray:
    if "delta" in values:
        centre = np.polyval(values["delta"][::-1], np.log(size))
        return np.exp(centre + np.sqrt(values["scatter_variance"]) * rng.normal(size=len(size)))
    if not values["variance_scale"] > 0:
        raise InputError("variance_scale must be positive.")
    return values["variance_scale"] / size / rng.gamma(2, size=len(size))


def with_direct(
    frame: pd.DataFrame,
    response: str,
    options: dict[str, Any],
    truth: np.ndarray,
    direct: np.ndarray,
    variance: np.ndarray | None = None,
) -> pd.DataFrame:
    """A copy of the frame with a new response, a ``truth`` column and, if given, new sampling variances."""
    if response not in frame:
        raise InputError(f"simulate needs a plain column on the left of the formula, not {response!r}.")
    if "truth" in (response, *options.values()):
        raise InputError("simulate writes a column 'truth', which this model reads: rename that column.")
    result = frame.copy()
    result[response], result["truth"] = direct, truth
    if variance is not None:
        se = np.sqrt(variance)
        with np.errstate(all="ignore"):
            forms = {
                "variance": variance,
                "se": se,
                "moe": se * NormalDist().inv_cdf((1 + options["moe_level"]) / 2),
                "cv": se / np.abs(direct),
            }
        for keyword, values in forms.items():
            if options[keyword] is not None:
                result[options[keyword]] = values
    return result
