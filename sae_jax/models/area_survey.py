"""Direct estimates and their sampling variances, checked and put on the scale of the model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import positive_number
from sae_jax.data import columns
from sae_jax.data.checked import positive_column, refuse
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.options import namespace


@dataclass(frozen=True)
class AreaSurvey:
    """A row for each area. ``value`` and ``variance`` are transformed, and NaN where they do not exist."""

    value: np.ndarray
    variance: np.ndarray
    observed: np.ndarray
    direct_se: np.ndarray
    size: np.ndarray | None
    #: The column that the sampling variances came from.
    error_column: str | None
    #: Where ``variance`` is an estimate, its degrees of freedom: 0 if it says nothing, or outside the fit.
    degrees: np.ndarray | None = None
    #: Where a regression smoothed it, the residual variance of log s²: NaN if the area had no s².
    scatter: np.ndarray | None = None


def _sizes(frame: pd.DataFrame, n: str, labels: np.ndarray, present: np.ndarray) -> np.ndarray:
    size = columns.numbers(frame, n, "n", labels)
    refuse(present & ~(size >= 0), labels, f"Column {n!r} (n) is missing or negative", "Give their sizes.")
    return size


def variance_ratio(direct: Any, variance: Any, size: Any) -> Any:
    """One design effect for all areas, as the ratio of the given variances to the binomial ones."""
    xp, inside = namespace(direct), (direct > 0) & (direct < 1) & (variance > 0)
    return xp.where(inside, size * variance, 0).sum() / xp.where(inside, direct * (1 - direct), 0).sum()


def _design_effect(direct: np.ndarray, variance: np.ndarray, size: np.ndarray) -> float:
    if np.isnan(deff := float(variance_ratio(direct, variance, size))):
        raise InputError("No area has a positive variance from which to estimate a design effect: give deff.")
    return deff


def large_enough(size: np.ndarray, min_n: float | None) -> np.ndarray:
    return (size > 0) & (size >= (0 if min_n is None else positive_number(min_n, "min_n")))


def read_sample(
    frame: pd.DataFrame,
    direct: np.ndarray,
    name: str,
    labels: np.ndarray,
    options: dict[str, Any],
) -> tuple[np.ndarray, np.ndarray | None]:
    """The areas with a direct estimate from a large enough sample, and the sample sizes."""
    n, min_n = options["n"], options["min_n"]
    if min_n is not None and n is None:
        raise InputError("min_n needs n, the column of sample sizes.")
    if options["transform"] == "arcsine":
        fault = f"transform='arcsine' needs proportions, but column {name!r} is outside [0, 1]"
        refuse((direct < 0) | (direct > 1), labels, fault, "Divide percentages by 100.")
    observed = ~np.isnan(direct)
    if not observed.all():
        message = f"Column {name!r} has no direct estimate for area(s) {listing(labels[~observed], 20)}."
        warn(f"{message} They are predicted from the model, with in_sample false.")
    size = None if n is None else _sizes(frame, n, labels, observed)
    if size is not None:
        if (empty := observed & (size == 0)).any() and min_n is None:
            message = f"Column {n!r} (n) is 0 for area(s) {listing(labels[empty], 20)}."
            warn(f"{message} They are predicted from the model, with in_sample false.")
        observed &= large_enough(size, min_n)
    return observed, size


def read_known(
    frame: pd.DataFrame, direct: np.ndarray, name: str, labels: np.ndarray, options: dict[str, Any]
) -> AreaSurvey:
    """Decide which areas are in the fit, and with what variance. ``options`` are FayHerriot's keywords."""
    n, transform, deff = (options[key] for key in ("n", "transform", "deff"))
    errors = {key: options[key] for key in ("variance", "se", "moe", "cv")}
    from_sizes = transform == "arcsine" and n is not None
    if deff is not None and not from_sizes:
        raise InputError("deff sets the variances deff/(4n) of transform='arcsine', and needs that and n.")

    observed, size = read_sample(frame, direct, name, labels, options)
    variance, error_column, exact = None, None, options["zero_variance"] == "exact"
    if not from_sizes or any(column is not None for column in errors.values()):
        variance, error_column = columns.sampling_variances(
            frame, direct, labels, moe_level=options["moe_level"], exact=exact, **errors
        )

    with np.errstate(all="ignore"):
        if from_sizes and size is not None:
            if deff is None:
                deff = (
                    1 if variance is None else _design_effect(np.where(observed, direct, 0), variance, size)
                )
            modelled = positive_column(frame, deff, "deff", labels, observed) / (4 * size)
            modelled = np.where(np.isfinite(modelled), modelled, np.nan)
            if variance is None:
                variance = 4 * modelled * direct * (1 - direct)
        else:
            assert variance is not None
            observed = usable(variance, observed, error_column, labels, options)
            modelled = _delta_method(direct, variance, observed, name, labels, transform)
        value = transformed(direct, transform)
    return AreaSurvey(value, modelled, observed, np.sqrt(variance), size, error_column)


def transformed(direct: Any, transform: str | None) -> Any:
    if transform is None:
        return direct
    xp = namespace(direct)
    return xp.log(direct) if transform == "log" else xp.arcsin(xp.sqrt(direct))


def usable(
    variance: np.ndarray,
    observed: np.ndarray,
    column: str | None,
    labels: np.ndarray,
    options: dict[str, Any],
) -> np.ndarray:
    """The observed areas whose sampling variance can be taken as known."""
    cure = (
        "Fill it in. If a figure has no sampling error, write 0 and set zero_variance='exact'; if its error "
        "is unknown, sampling_variance='smoothed' supplies one."
    )
    refuse(observed & np.isnan(variance), labels, f"Column {column!r} is missing", cure)
    zero = observed & (variance == 0)
    if not zero.any() or options["zero_variance"] == "exact":
        return observed
    message = (
        f"Column {column!r} gives a sampling variance of 0 for area(s) {listing(labels[zero], 20)}, which is "
        "nearly always an artefact of a small sample. They are predicted, with in_sample false. "
        "If their figures are exact, set zero_variance='exact' (--zero-variance exact)."
    )
    warn(message)
    return observed & ~zero


def _delta_method(
    direct: np.ndarray,
    variance: np.ndarray,
    observed: np.ndarray,
    name: str,
    labels: np.ndarray,
    transform: str | None,
) -> np.ndarray:
    require_logarithms(direct, observed, name, labels, transform)
    if transform == "arcsine":
        fault = f"Column {name!r} is 0 or 1, where a variance cannot be moved to the arcsine scale,"
        edge = observed & (variance > 0) & (direct * (1 - direct) == 0)
        refuse(edge, labels, fault, "Give n, so that the variances are deff/(4n).")
    return on_model_scale(direct, variance, transform)


def require_logarithms(
    direct: np.ndarray, observed: np.ndarray, name: str, labels: np.ndarray, transform: str | None
) -> None:
    if transform == "log":
        fault = f"transform='log' needs positive values, but column {name!r} is not positive"
        refuse(observed & (direct <= 0), labels, fault, "Blank them to predict them, or drop the transform.")


def on_model_scale(direct: Any, variance: Any, transform: str | None) -> Any:
    """The variance of the transformed estimates, or NaN where the delta method fails."""
    xp = namespace(direct)
    modelled = xp.where(variance == 0, 0, variance / squared_slope(direct, transform))
    return xp.where(xp.isfinite(modelled), modelled, np.nan)


def squared_slope(direct: Any, transform: str | None) -> Any:
    """The variance of a direct estimate over the variance of its transform, by the delta method."""
    if transform is None:
        return namespace(direct).ones_like(direct)
    return direct**2 if transform == "log" else 4 * direct * (1 - direct)
