"""Sampling variances that are themselves estimates: which areas can use them, and how (You 2022)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of, positive_number
from sae_jax.data import columns
from sae_jax.data.checked import refuse
from sae_jax.errors import InputError, listing, warn
from sae_jax.models import area_survey, smoothing
from sae_jax.models.area_survey import AreaSurvey
from sae_jax.models.options import is_flat, variance_prior
from sae_jax.models.tails import Tails, tail_power
from sae_kernels.core.priors import VariancePrior

MODELLED = ("ycm", "yllm", "stkm")
#: The models that tie the variances to n, and so can supply one where the sample does not.
POOLED = ("yllm", "stkm")
_ERRORS = ("variance", "se", "moe", "cv")


def checked_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """FayHerriot's keywords, refusing any that the treatment of the variances would ignore."""
    kind = settings["sampling_variance"]
    one_of(kind, "sampling_variance", ("known", "direct", "smoothed", *MODELLED))
    users = {"smoothing": ("smoothed",), "degrees": ("direct", *MODELLED), "variance_prior": ("ycm",)}
    for keyword, kinds in users.items():
        if settings[keyword] is not None and kind not in kinds:
            raise InputError(f"{keyword} needs sampling_variance={' or '.join(map(repr, kinds))}.")
    if kind in MODELLED and settings["zero_variance"] == "exact":
        raise InputError(f"sampling_variance={kind!r} has no exact areas: drop zero_variance='exact'.")
    if settings["n"] is None and kind in users["degrees"] and (kind in POOLED or settings["degrees"] is None):
        other = "" if kind in POOLED else ", or degrees"
        raise InputError(f"sampling_variance={kind!r} needs n, the column of sample sizes{other}.")
    if kind == "smoothed":
        recipe = smoothing.checked_recipe("you" if settings["smoothing"] is None else settings["smoothing"])
        if settings["deff"] is not None:
            if "deff" in recipe:
                raise InputError("deff is given twice, on its own and in smoothing. Keep one.")
            recipe = smoothing.checked_recipe(recipe | {"deff": settings["deff"]})
        return settings | {"smoothing": recipe, "deff": None}
    if kind != "known" and settings["deff"] is not None:
        raise InputError(f"sampling_variance={kind!r} works from the given variances, and takes no deff.")
    return settings


def ycm_prior(text: object) -> VariancePrior:
    if text is not None and not (isinstance(text, str) and text.strip().startswith("inverse-gamma")):
        raise InputError(f"variance_prior must be 'inverse-gamma(shape, scale)', not {text!r}.")
    return variance_prior(text or "inverse-gamma", "variance_prior")


def read_survey(
    frame: pd.DataFrame, direct: np.ndarray, name: str, labels: np.ndarray, options: dict[str, Any]
) -> AreaSurvey:
    """The survey under any ``sampling_variance``. ``options`` are FayHerriot's checked keywords."""
    kind, transform = options["sampling_variance"], options["transform"]
    if kind == "known":
        return area_survey.read_known(frame, direct, name, labels, options)
    observed, size = area_survey.read_sample(frame, direct, name, labels, options)
    errors = {key: options[key] for key in _ERRORS}
    synthetic = kind == "smoothed" and options["smoothing"]["method"] == "ardilly"
    if synthetic:
        smoothing.refuse_percentages(direct, name)
    variance, column, exact = np.full(len(frame), np.nan), None, options["zero_variance"] == "exact"
    if not synthetic or any(each is not None for each in errors.values()):
        variance, column = columns.sampling_variances(
            frame, direct, labels, moe_level=options["moe_level"], exact=exact, **errors
        )
    with np.errstate(all="ignore"):
        estimated = area_survey.on_model_scale(direct, variance, transform)
        value = area_survey.transformed(direct, transform)
    survey = AreaSurvey(value, estimated, observed, np.sqrt(variance), size, column)
    if kind == "smoothed":
        survey = _smoothed(survey, frame, labels, options)
    else:
        degrees = degrees_of_freedom(survey, frame, labels, options["degrees"])
        survey = _with_degrees(survey, degrees, labels, options)
    area_survey.require_logarithms(direct, survey.observed, name, labels, transform)
    return survey


def _smoothed(
    survey: AreaSurvey, frame: pd.DataFrame, labels: np.ndarray, options: dict[str, Any]
) -> AreaSurvey:
    recipe, estimated = options["smoothing"], survey.variance
    variance, regression = smoothing.smooth(
        recipe, frame, labels, estimated, survey.size, survey.observed, options["transform"]
    )
    if options["zero_variance"] == "exact":
        variance = np.where(survey.direct_se == 0, 0, variance)
    if regression is None:
        return replace(survey, variance=variance)
    scatter = np.where(estimated > 0, regression.residual_variance, np.nan)
    return replace(survey, variance=variance, scatter=scatter)


def degrees_of_freedom(survey: AreaSurvey, frame: pd.DataFrame, labels: np.ndarray, given: Any) -> np.ndarray:
    if given is None:
        assert survey.size is not None
        return np.fmax(survey.size - 1, 0)
    if not isinstance(given, str):
        return np.full(len(frame), positive_number(given, "degrees"))
    degrees = columns.numbers(frame, given, "degrees", labels)
    bad = survey.observed & (survey.variance > 0) & ~(degrees >= 0)
    fault = f"Column {given!r} (degrees) is missing or negative"
    refuse(bad, labels, fault, "Give them, or 0 where the variance says nothing.")
    return np.fmax(degrees, 0)


def _with_degrees(
    survey: AreaSurvey, degrees: np.ndarray, labels: np.ndarray, options: dict[str, Any]
) -> AreaSurvey:
    """Settle the areas whose sample says nothing about their variance."""
    kind, observed, variance = options["sampling_variance"], survey.observed, survey.variance
    informative = observed & (degrees > 0) & (variance > 0)
    if kind == "direct":  # zero and missing variances are then judged as known ones are
        candidates = observed & (degrees > 0)
        given = survey.direct_se**2
        usable = area_survey.usable(given, candidates, survey.error_column, labels, options)
        blank = observed & ~candidates | usable & np.isnan(variance)
        observed = usable & ~blank
    else:
        blank = observed & ~informative
        if not informative.any():
            raise InputError(
                f"sampling_variance={kind!r} needs areas with a positive variance in column "
                f"{survey.error_column!r} and a sample of 2 or more, and there are none. Add such areas."
            )
        if kind in POOLED:  # with no degrees of freedom, any positive s² gives the same posterior
            variance = np.where(blank, np.median(variance[informative]), variance)
        else:
            observed = informative
    if blank.any():
        fate = (
            "Their direct estimates are used, with variances from the model."
            if kind in POOLED
            else "They are predicted, with in_sample false; 'yllm', 'stkm' and 'smoothed' can use them."
        )
        message = (
            f"Column {survey.error_column!r} says nothing about the sampling variance of area(s) "
            f"{listing(labels[blank], 20)}: it is 0 or missing, or has no degrees of freedom, as when n is 1."
        )
        warn(f"{message} {fate}")
    degrees = np.where(informative, degrees, 0.0)
    return replace(survey, variance=variance, observed=observed, degrees=degrees)


def check_posterior(
    kind: str,
    survey: AreaSurvey,
    ids: pd.Series,
    coefficients: int,
    area_prior: VariancePrior,
    prior: VariancePrior | None,
) -> list[str]:
    """Refuse a variance model whose posterior is improper, and return the warnings about a doubtful one."""
    assert survey.degrees is not None
    if prior is not None:
        swayed = survey.observed & (prior.scale > 0.05 * survey.degrees * survey.variance)
        message = (
            f"The scale of the sampling variances' prior, {prior.scale:g}, is not small beside d·s² for "
            f"area(s) {listing(ids[swayed])}, so it is informative. If that is not meant, set a smaller one "
            "with variance_prior='inverse-gamma(shape, scale)'."
        )
        return [warn(message)] if swayed.any() else []
    if kind == "yllm":
        _check_log_linear(survey)
        return []
    # For large g the likelihood falls as g^(−(m − p + Σd)/2), and under a flat prior A can grow with g.
    least = 4 if area_prior == VariancePrior() else 2
    if (total := survey.observed.sum() - coefficients + survey.degrees.sum()) <= least:
        raise InputError(
            f"The posterior of 'stkm' is improper: areas − coefficients + degrees of freedom is {total:g}, "
            f"and must exceed {least}. Add areas or drop covariates."
        )
    return []


def _terms(survey: AreaSurvey) -> int:
    """Of the regression of log variances on log sample sizes."""
    assert survey.size is not None
    return 1 + int(np.ptp(survey.size[survey.observed]) > 0)


def _check_log_linear(survey: AreaSurvey) -> None:
    assert survey.size is not None and survey.degrees is not None
    sizes = survey.size[survey.degrees > 0]
    terms = _terms(survey)
    if len(sizes) <= terms + 2:
        raise InputError(
            f"Too few areas: {len(sizes)} have a usable sampling variance, and it takes {terms + 3} for the "
            "posterior of 'yllm' to be proper. Add areas, or use sampling_variance='stkm'."
        )
    if terms == 2 and np.ptp(sizes) == 0:
        raise InputError(
            f"Every area with a usable sampling variance has n = {sizes[0]:g}, so 'yllm' cannot learn the "
            "variances at other sizes. Leave those areas out, or use sampling_variance='stkm'."
        )


def with_own_tails(
    tails: Tails, kind: str, survey: AreaSurvey, contrasts: int, prior: VariancePrior
) -> Tails:
    """Add the parameters of a model for the sampling variances."""
    if kind not in POOLED:
        return tails
    assert survey.size is not None and survey.degrees is not None
    if kind == "stkm":  # g has a flat prior, and the area variance can grow with it
        power = (contrasts + survey.degrees.sum()) / 2 - 1 - is_flat(prior)
        return replace(tails, variances={**tails.variances, "variance_scale": power})
    power = tail_power((survey.degrees > 0).sum() - _terms(survey), VariancePrior())
    variances, coefficients = {"scatter_variance": power}, {"delta": 2 * power}
    return replace(
        tails, variances={**tails.variances, **variances}, coefficients={**tails.coefficients, **coefficients}
    )
