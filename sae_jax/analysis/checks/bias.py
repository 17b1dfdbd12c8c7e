"""Signs of bias: the estimates beside the direct ones, and beside reliable totals."""

from collections.abc import Mapping
from numbers import Real
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import estimates_of, numeric, record_of
from sae_jax.analysis.checks import line_test
from sae_jax.analysis.lookup import Lookup
from sae_jax.arguments import check_level, checked_seed, one_of
from sae_jax.errors import InputError, listing
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one


def rows_with_direct(fit: Fit, *needed: str) -> pd.DataFrame:
    """The rows in the fit that have a direct estimate, and any other ``needed`` columns."""
    estimates = estimates_of(fit)
    usable = estimates["in_sample"] & estimates.reindex(columns=["direct", *needed]).notna().all(axis=1)
    if not usable.any():
        raise InputError(f"This check needs {' and '.join(['direct', *needed])}, which the fit lacks.")
    return estimates[usable]


def bias_regression(
    fit: Fit, *, intercept: bool = True, seed: int = 0, indicator: str | None = None
) -> pd.Series:
    """Least squares of the direct on the model estimates, and a test of the line y = x.

    With an intercept the test is joint (Ardilly); without, it is of the slope alone (You 2008, §5.3).
    Shrinkage alone puts the slope above 1, so ``p_value`` comes from surveys simulated under the fit, with
    this ``seed``, and not from the distribution of ``f``.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        intercept: Whether the line has one.
        seed: The seed of the simulated surveys.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> line = sae.checks.bias_regression(fit)
        >>> line[["intercept", "slope"]].round(2).to_dict()
        {'intercept': -0.12, 'slope': 1.15}
    """
    random = np.random.default_rng(checked_seed(seed))
    one_of(intercept, "intercept", (True, False))
    rows = rows_with_direct(fit := one(fit, indicator))
    x, y = rows["estimate"].to_numpy(), rows["direct"].to_numpy()
    x_centre, y_centre = (x.mean(), y.mean()) if intercept else (0.0, 0.0)
    spread, tested = ((x - x_centre) ** 2).sum(), 1 + intercept
    degrees = len(x) - tested
    if degrees < 1 or not spread > 1e-20 * (x @ x):
        raise InputError(f"The regression needs {tested + 1} or more areas, with model estimates that vary.")
    slope = (x - x_centre) @ (y - y_centre) / spread
    line = y_centre + slope * (x - x_centre)
    variance = ((y - line) ** 2).sum() / degrees
    result = {"slope": slope, "slope_se": np.sqrt(variance / spread)}
    if intercept:
        result["intercept"] = y_centre - slope * x_centre
        result["intercept_se"] = np.sqrt(variance * (1 / len(x) + x_centre**2 / spread))
    with np.errstate(divide="ignore", invalid="ignore"):
        f = ((line - x) ** 2).sum() / tested / variance
    p_value = np.nan if np.isnan(f) else line_test.p_value(record_of(fit), rows, intercept, random)
    return pd.Series(result | {"f": f, "df": degrees, "p_value": p_value})


def share_inside_direct_intervals(fit: Fit, *, level: float = 0.95, indicator: str | None = None) -> float:
    """The share of model estimates within the normal intervals of the direct estimates (Ardilly).

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        level: The confidence level of the intervals.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> round(sae.checks.share_inside_direct_intervals(fit), 2)
        1.0
    """
    check_level(level)
    rows = rows_with_direct(one(fit, indicator), "direct_se")
    margin = NormalDist().inv_cdf((1 + level) / 2) * rows["direct_se"]
    rounding = 1e-9 * rows["direct"].abs()  # so that an exact area lies inside its interval of no width
    return float(((rows["estimate"] - rows["direct"]).abs() <= margin + rounding).mean())


class RegionalGaps(NamedTuple):
    """What ``regional_gaps`` returns.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> table, absolute_sum = sae.checks.regional_gaps(fit, 42)
        >>> round(absolute_sum, 2)
        1.29
    """

    #: ``estimate``, ``target``, ``gap`` and ``relative_gap`` of each region.
    table: pd.DataFrame
    #: The sum of the gaps' sizes.
    absolute_sum: float


def _aggregated(fit: Fit, by: Any, weights: Any, average: bool) -> pd.Series:
    estimate = estimates_of(fit)["estimate"]
    ids = estimate.index
    lookup = Lookup(fit)
    weight = pd.Series(lookup.weights(weights), ids)
    region = pd.Series("all", ids) if by is None else lookup.values(by, "by").set_axis(ids)
    if region.isna().any():
        raise InputError(f"by gives no region for area(s) {listing(ids[region.isna()])}.")
    groups = [pd.Index(region, name="region")]
    if ids.nlevels > 1:
        groups = [*([] if by is None else groups), ids.get_level_values("time")]
    parts = pd.DataFrame({"total": estimate * weight, "weight": weight, "unknown": estimate.isna()})
    sums = parts.groupby(groups, sort=False, observed=True).sum()
    return (sums["total"] / (sums["weight"] if average else 1)).where(sums["unknown"] == 0)


def regional_gaps(
    fit: Fit,
    targets: Any,
    *,
    by: Any = None,
    weights: Any = None,
    average: bool = False,
    indicator: str | None = None,
) -> RegionalGaps:
    """How far the aggregated estimates lie from reliable figures (Ardilly, §5.2.2).

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        targets: A number, or a mapping from region to number. For a fit over time the keys are
            (region, time), or periods if there is no ``by``.
        by: The region of each area: the name of a column, or by id.
        weights: The weight of each area, in the same forms; 1 by default.
        average: Compare weighted means, as for rates, instead of weighted sums.
        indicator: One of a poverty map.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> targets = {1: 0.98, 2: 1.15, 3: 1.25, 4: 0.7}
        >>> gaps = sae.checks.regional_gaps(fit, targets, by="major_area", weights="n", average=True)
        >>> gaps.table.round(2)
                estimate  target   gap  relative_gap
        region
        1           1.00    0.98  0.02          0.02
        2           1.12    1.15 -0.03         -0.02
        3           1.20    1.25 -0.05         -0.04
        4           0.72    0.70  0.02          0.03
    """
    estimate = _aggregated(one(fit, indicator), by, weights, one_of(average, "average", (True, False)))
    if isinstance(targets, Real) and len(estimate) == 1:
        targets = {estimate.index[0]: targets}
    if not isinstance(targets, Mapping | pd.Series):
        raise InputError(f"targets must map each of {listing(estimate.index)} to a number.")
    target = numeric(pd.Series(targets), "targets")
    if not target.index.is_unique or set(target.dropna().index) != set(estimate.index):
        raise InputError(
            f"targets must have one number for each of {listing(map(repr, estimate.index.tolist()))} "
            f"and no other, but has them for {listing(map(repr, target.dropna().index.tolist()))}."
        )
    table = pd.DataFrame({"estimate": estimate, "target": target.reindex(estimate.index)})
    table["gap"] = table["estimate"] - table["target"]
    table["relative_gap"] = table["gap"] / table["target"].abs()
    return RegionalGaps(table, float(table["gap"].abs().sum(skipna=False)))
