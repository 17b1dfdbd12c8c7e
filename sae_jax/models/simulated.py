"""Simulated values, written back into the user's own columns."""

from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.formula_syntax import parse_formula
from sae_jax.errors import InputError
from sae_jax.models.area_survey import AreaSurvey
from sae_jax.models.options import namespace


def variance_law(survey: AreaSurvey, options: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """The arrays that ``draw_areas`` draws sampling variances from. Their names say how."""
    if survey.scatter is not None:
        # You's smoothed variance is the mean of s², and Dick's its median.
        shift = survey.scatter / 2 if options["smoothing"]["method"] == "you" else 0.0
        return {"variance": survey.variance, "scatter": np.sqrt(survey.scatter), "shift": shift}
    law = {} if survey.degrees is None else {"degrees": survey.degrees}
    if options["sampling_variance"] not in ("yllm", "stkm"):
        return law | {"variance": survey.variance}
    assert survey.size is not None
    size = np.where(survey.observed, survey.size, np.nan)
    if "delta" in values:
        centre = np.polyval(values["delta"][::-1], np.log(size))
        return law | {"log_centre": centre, "log_sd": np.sqrt(values["scatter_variance"])}
    if not values["variance_scale"] > 0:
        raise InputError("variance_scale must be positive.")
    return law | {"gamma_scale": values["variance_scale"] / size}


def draw_areas(rng: Any, law: dict[str, Any]) -> tuple[Any, Any, Any]:
    """θ, its direct estimate and the s² that a survey would report, on the model's scale.

    ``law`` is a ``variance_law`` with the ``mean`` and ``sd`` of θ. ``rng`` draws NumPy or JAX arrays.
    """
    shape = law["mean"].shape
    effect, error = rng.normal(size=shape), rng.normal(size=shape)
    xp = namespace(effect)
    if "log_centre" in law:
        true = xp.exp(law["log_centre"] + law["log_sd"] * rng.normal(size=shape))
    else:
        true = law["variance"] if "variance" in law else law["gamma_scale"] / rng.gamma(2, size=shape)
    reported = true
    if "scatter" in law:
        noise = xp.exp(law["scatter"] * rng.normal(size=shape) - law["shift"])
        reported = xp.where(true == 0, 0, true * noise)
    elif "degrees" in law:
        degrees = xp.where(law["degrees"] > 0, law["degrees"], 1)
        estimated = true * rng.chisquare(degrees) / degrees
        reported = xp.where(law["degrees"] > 0, estimated, law.get("variance", np.nan))
    theta = law["mean"] + law["sd"] * effect
    return theta, theta + xp.sqrt(true) * error, reported


def require_writable(frame: pd.DataFrame, response: str, options: dict[str, Any]) -> None:
    """Refuse a model that has no column for the new response, or that reads the column ``truth``."""
    if response not in frame:
        raise InputError(f"simulate needs a plain column on the left of the formula, not {response!r}.")
    covariates = parse_formula(options["formula"])[1].variables if "formula" in options else ()
    if "truth" in (response, *covariates, *options.values()):
        raise InputError("simulate writes a column 'truth', which this model reads: rename that column.")


def with_direct(
    frame: pd.DataFrame,
    response: str,
    options: dict[str, Any],
    truth: np.ndarray,
    direct: np.ndarray,
    variance: np.ndarray | None = None,
) -> pd.DataFrame:
    """A copy of the frame with a new response, a ``truth`` column and, if given, new sampling variances."""
    require_writable(frame, response, options)
    result = frame.copy()
    result[response], result["truth"] = direct, truth
    if variance is not None:
        se = np.sqrt(variance)
        with np.errstate(all="ignore"):
            forms = {
                "variance": variance,
                "se": se,
                "moe": se * NormalDist().inv_cdf((1 + options.get("moe_level", 0.9)) / 2),
                "cv": se / np.abs(direct),
            }
        for keyword, values in forms.items():
            if options.get(keyword) is not None:
                result[options[keyword]] = values
    return result
