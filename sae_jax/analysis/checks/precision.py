"""How precise the estimates are: by their own account, and against a census."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import by_id, estimates_of, numeric
from sae_jax.analysis.checks.bias import rows_with_direct
from sae_jax.arguments import one_of, positive_number
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.text import cv_gain

#: The CVs above which an estimate takes a caution, and is suppressed (Ardilly's conclusion).
CV_RULES = {
    "statcan": (0.165, 0.333),
    "ons": (0.20, 0.20),
    "istat-annual": (0.175, 0.175),
    "istat-quarterly": (0.25, 0.25),
}


def cv_reduction(fit: Fit) -> pd.DataFrame:
    """``direct_cv``, ``cv`` and ``reduction`` = 1 − cv/direct_cv, for the rows in the fit that have them.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> sae.checks.cv_reduction(fit).head(3).round(2)
              direct_cv    cv  reduction
        area
        1          0.15  0.11       0.23
        2          0.07  0.07       0.06
        3          0.08  0.07       0.06
    """
    return cv_gain(rows_with_direct(fit, "direct_se"))


def read_truth(truth: Any, fit: Fit, ids: pd.Index) -> pd.Series:
    """The true value of each of ``ids``; NaN where it is given as unknown."""
    values = numeric(by_id(truth, "truth", fit, ids, per_area=False), "truth")
    if (undefined := ~(values.abs() > 0)).any():
        warn(f"truth is 0 or missing for area(s) {listing(ids[undefined])}, which have no relative error.")
    return values


def relative_errors(estimates: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    return estimates.sub(truth, axis=0).div(truth.where(truth != 0), axis=0).abs()


def absolute_relative_error(fit: Fit, truth: Any) -> pd.DataFrame:
    """|estimate − truth| / |truth| of the ``direct`` and the model ``estimate`` (You 2022, §4).

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        truth: A Series indexed by id, a mapping, or a table with the ids and a ``truth`` column.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> errors = sae.checks.absolute_relative_error(model.fit(), truth=cells)
        >>> errors.mean().round(4).to_dict()
        {'direct': 0.007, 'estimate': 0.0042}
    """
    estimates = estimates_of(fit).reindex(columns=["direct", "estimate"])
    return relative_errors(estimates, read_truth(truth, fit, estimates.index))


def cv_limits(rule: Any) -> tuple[float, float]:
    if isinstance(rule, str):
        return CV_RULES[one_of(rule, "rule", CV_RULES)]
    limits = [positive_number(limit, "rule") for limit in (rule if np.ndim(rule) else [rule])]
    if len(limits) not in (1, 2) or not limits[0] <= limits[-1] <= 1:
        raise InputError(f"rule takes one CV or two rising ones, as fractions (0.2 for 20%), not {rule!r}.")
    return limits[0], limits[-1]


def publication_flags(fit: Fit, rule: str | float | Sequence[float] = "statcan") -> pd.DataFrame:
    """The ``cv`` of each estimate and its ``flag``: ``publish``, ``caution`` or ``suppress``.

    An unknown CV is suppressed.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        rule: ``"statcan"``, ``"ons"``, ``"istat-annual"`` or ``"istat-quarterly"``; the CV above which to
            suppress; or the two above which to caution and to suppress.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> sae.checks.publication_flags(fit, rule=(0.1, 0.2)).head(4).round(3)
                 cv     flag
        area
        1     0.114  caution
        2     0.070  publish
        3     0.071  publish
        4     0.121  caution
    """
    caution, suppress = cv_limits(rule)
    cv = estimates_of(fit)["cv"]
    grade = np.select([cv <= caution, cv <= suppress], [0, 1], 2)
    flag = pd.Categorical.from_codes(grade, ["publish", "caution", "suppress"], ordered=True)
    return cv.to_frame().assign(flag=flag)
