"""Smoothed sampling variances, after You (2022), Dick (1995) and Ardilly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of, positive_number
from sae_jax.data import columns
from sae_jax.data.checked import area_ids, positive_column
from sae_jax.data.columns import refuse
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, listing
from sae_jax.models.options import plain
from sae_jax.models.prepared import on_host
from sae_kernels.core.transforms import squared_slope
from sae_kernels.fay_herriot.smoothing import Line, smooth, smoothed_variance

_KEYWORDS = {"you": (), "dick": ("count",), "ardilly": ("rate", "deff", "bounds", "national_rate")}
_COLUMN = "smoothed_variance"


@dataclass(frozen=True)
class Regression:
    """Least squares of a log variance on a log size."""

    #: ``estimate`` and ``se`` of the ``intercept`` and, unless all sizes are equal, the ``slope``.
    coefficients: pd.DataFrame
    residual_variance: float
    r_squared: float
    #: How many areas had a positive variance, and so took part.
    areas: int


@dataclass(frozen=True, repr=False)
class SmoothedVariances:
    """What ``smooth_variances`` returns.

    Attributes:
        method: The method that was asked for.
        data: The input, with a ``smoothed_variance`` column.
        regression: The ``coefficients``, ``residual_variance``, ``r_squared`` and number of ``areas`` of the
            regression of log variances. Ardilly's method has none.

    Examples:
        >>> import sae_jax as sae
        >>> smoothed = sae.smooth_variances(sae.datasets.milk(), se="se", n="n")
        >>> smoothed.method, smoothed.regression.areas
        ('you', 43)
    """

    method: str
    data: pd.DataFrame
    regression: Regression | None

    def __repr__(self) -> str:
        lines = [f"Variances of {self.data[_COLUMN].count():,} areas, smoothed by method {self.method!r}"]
        if (fitted := self.regression) is not None:
            terms = (
                "log(count² · variance) on log count" if self.method == "dick" else "log variance on log n"
            )
            lines += [
                f"Regression of {terms}, over {fitted.areas:,} areas",
                fitted.coefficients.to_string(float_format="{:.4g}".format),
                f"Residual variance {fitted.residual_variance:.4g}, R² {fitted.r_squared:.3f}",
            ]
        return "\n".join(lines)


def smooth_variances(
    data: Any,
    *,
    method: str = "you",
    area: str | None = None,
    direct: str | None = None,
    variance: str | None = None,
    se: str | None = None,
    moe: str | None = None,
    moe_level: float = 0.90,
    cv: str | None = None,
    n: str | None = None,
    count: str | None = None,
    rate: str | None = None,
    deff: float | str | None = None,
    bounds: Sequence[float] | None = None,
    national_rate: float | None = None,
) -> SmoothedVariances:
    """Replace noisy sampling variances with stable ones.

    Pass the result's ``data`` to FayHerriot with ``variance="smoothed_variance"``.

    Args:
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area.
        method: ``"you"`` regresses log variances on log ``n``; ``"dick"`` on log ``count``;
            ``"ardilly"`` takes deff·p(1 − p)/n at a synthetic ``rate`` p.
        area: The column of ids, for messages.
        direct: The column of direct estimates, which ``cv`` needs.
        variance, se, moe, cv: The column of sampling errors. Zero and missing ones are predicted.
        moe_level: The confidence level of ``moe``.
        n: The column of sample sizes.
        count: The column of census counts by which the direct estimates were divided.
        rate: The column of synthetic rates, as proportions.
        deff: A design effect, or a column that holds each area's regional one.
        bounds: The lowest and highest ``rate`` to accept; ``national_rate`` replaces any other.
        national_rate: The rate of an area whose own lies outside ``bounds``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> smoothed = sae.smooth_variances(milk, se="se", n="n")
        >>> smoothed.data[["n", "se", "smoothed_variance"]].head(3).round(3)
             n     se  smoothed_variance
        0  191  0.163              0.023
        1  633  0.080              0.006
        2  597  0.083              0.007
        >>> model = sae.FayHerriot("direct ~ C(major_area)", smoothed.data, variance="smoothed_variance")
    """
    given = plain(count=count, rate=rate, deff=deff, bounds=bounds, national_rate=national_rate)
    recipe = checked_recipe({"method": method} | given)
    frame = as_frame(data, ids=(area,))
    labels = area_ids(frame, area).to_numpy()
    if cv is not None and direct is None:
        raise InputError("cv needs direct, the column of direct estimates.")
    values = np.ones(len(frame)) if direct is None else columns.numbers(frame, direct, "direct", labels)
    errors: dict[str, Any] = {"variance": variance, "se": se, "moe": moe, "cv": cv}
    if _COLUMN in errors.values():
        raise InputError(f"The result goes in a column {_COLUMN!r}, which is also the input: rename that.")
    if method == "ardilly":
        estimated = np.full(len(frame), np.nan)
        refuse_percentages(values, direct)
    else:
        estimated, _ = columns.sampling_variances(frame, values, labels, moe_level=moe_level, **errors)
    size = None if n is None else columns.numbers(frame, n, "n", labels)
    needed = estimated > 0
    if size is not None:
        fault = f"Column {n!r} (n) is missing or not positive"
        refuse((size < 0) | needed & ~(size > 0), labels, fault, "Give their sizes.")
        needed = needed | (size > 0) & ~np.isnan(values)
    regression = None
    if method == "ardilly":
        smoothed = synthetic_variance(recipe, frame, labels, size, needed)
    else:
        sizes = regressor(recipe, frame, labels, size, needed)
        factor = sizes**2 if method == "dick" else 1  # Dick regresses the variance of a count
        line = on_host(smooth, estimated * factor, np.log(sizes), needed)
        require_line(line)
        smoothed = smoothed_variance(method, line) / factor
        regression = _described(line, estimated * factor, sizes)
    return SmoothedVariances(method, frame.assign(**{_COLUMN: smoothed}), regression)


def checked_recipe(smoothing: object) -> dict[str, Any]:
    """A method's name, or a mapping with ``method`` and its keywords, as plain values."""
    if not isinstance(smoothing, str | Mapping):
        raise InputError("smoothing must be a mapping such as {'method': 'dick', 'count': 'census'}.")
    given = {"method": smoothing} if isinstance(smoothing, str) else smoothing
    recipe = plain(**{"method": "you"} | {str(k): v for k, v in given.items() if v is not None})
    method = one_of(recipe["method"], "The smoothing method", _KEYWORDS)
    if unused := [key for key in recipe if key not in ("method", *_KEYWORDS[method])]:
        takes = listing(_KEYWORDS[method]) or "n alone"
        raise InputError(f"Smoothing method {method!r} does not use {listing(unused)}; it takes {takes}.")
    if ("bounds" in recipe) != ("national_rate" in recipe):
        raise InputError("Give both bounds and national_rate, which replaces the rates outside them.")
    if "bounds" in recipe:
        recipe["bounds"] = _checked_bounds(recipe["bounds"])
        if positive_number(recipe["national_rate"], "national_rate") >= 1:
            raise InputError("national_rate must be a proportion. Divide a percentage by 100.")
    return recipe


def _checked_bounds(bounds: Any) -> list[float]:
    try:
        lower, upper = map(float, bounds)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not 0 <= lower < upper <= 1:
        raise InputError(f"bounds must be two rising proportions, such as (0.03, 0.16); not {bounds!r}.")
    return [lower, upper]


def refuse_percentages(values: np.ndarray, name: str | None) -> None:
    if (values > 1).sum() > (values <= 1).sum():
        raise InputError(
            f"Smoothing method 'ardilly' needs proportions, but column {name!r} is mostly above 1. "
            "Divide percentages by 100."
        )


def regressor(
    recipe: dict[str, Any],
    frame: pd.DataFrame,
    labels: np.ndarray,
    size: np.ndarray | None,
    needed: np.ndarray,
) -> np.ndarray:
    """Dick's census counts, or else the sample sizes: positive wherever ``needed``, or NaN."""
    if recipe["method"] == "dick":
        size = positive_column(frame, _column_name(recipe, "count"), "count", labels, needed)
    if size is None:
        raise InputError(f"Smoothing method {recipe['method']!r} needs n, the column of sample sizes.")
    return np.where(size > 0, size, np.nan)


def synthetic_variance(
    recipe: dict[str, Any],
    frame: pd.DataFrame,
    labels: np.ndarray,
    size: np.ndarray | None,
    needed: np.ndarray,
    transform: str | None = None,
) -> np.ndarray:
    """Ardilly's, on the transform's scale."""
    size = regressor(recipe, frame, labels, size, needed)
    rate = _synthetic_rate(recipe, frame, labels, needed)
    if "deff" not in recipe:
        raise InputError("Smoothing method 'ardilly' needs deff: a design effect, or a column of them.")
    deff = positive_column(frame, recipe["deff"], "deff", labels, needed)
    return np.where(deff > 0, deff, np.nan) * rate * (1 - rate) / size / squared_slope(transform, rate)


def _column_name(recipe: dict[str, Any], key: str) -> str:
    if not isinstance(name := recipe.get(key), str):
        raise InputError(f"Smoothing method {recipe['method']!r} needs {key}, the name of a column.")
    return name


def _synthetic_rate(
    recipe: dict[str, Any], frame: pd.DataFrame, labels: np.ndarray, needed: np.ndarray
) -> np.ndarray:
    name = _column_name(recipe, "rate")
    rate = columns.numbers(frame, name, "rate", labels)
    refuse_percentages(rate, name)
    if "bounds" in recipe:
        lower, upper = recipe["bounds"]
        rate = np.where((rate < lower) | (rate > upper), recipe["national_rate"], rate)
    valid = (rate > 0) & (rate < 1)
    fault = f"Column {name!r} (rate) is missing or not strictly between 0 and 1"
    cure = "Fill in missing rates; bounds and national_rate replace extremes."
    refuse(needed & ~valid, labels, fault, cure)
    return np.where(valid, rate, np.nan)


def require_line(line: Line) -> None:
    if not line.solvable:
        raise InputError(
            f"Smoothing takes at least {2 + line.sloped} areas with a positive sampling variance"
            f"{', not all of one size' if line.sloped else ''}; there are {line.used.sum()}. Add areas."
        )


def _described(line: Line, variance: np.ndarray, size: np.ndarray) -> Regression:
    terms, y = 1 + line.sloped, np.log(variance[line.used])
    inverse = np.linalg.pinv(np.vander(np.log(size[line.used]), terms, increasing=True))
    se = np.sqrt(line.residual_variance * np.sum(inverse**2, axis=1))
    estimate = np.array([line.intercept, line.slope])[:terms]
    coefficients = pd.DataFrame({"estimate": estimate, "se": se}, index=["intercept", "slope"][:terms])
    r_squared = 1 - np.var(y - line.fitted[line.used]) / y.var() if np.ptp(y) > 0 else np.nan
    return Regression(coefficients, float(line.residual_variance), float(r_squared), len(y))
