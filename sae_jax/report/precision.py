"""The gain in precision and the publication flags of one indicator's estimates, in a few numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.checks.precision import cv_limits, publication_flags
from sae_jax.results.fit import Fit

ROUNDING = 1e-9
_SAME = 0.005  # a change in the standard error that rounds to 0%


def is_direct(rows: pd.DataFrame) -> bool:
    """Whether the estimates and their errors are the direct ones themselves."""
    own, direct = (
        rows.reindex(columns=names).to_numpy(float) for names in (["estimate", "se"], ["direct", "direct_se"])
    )
    return np.allclose(own, direct, rtol=ROUNDING, atol=0, equal_nan=True)


def with_direct_error(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in the fit whose direct estimate has an error above 0."""
    direct = rows.reindex(columns=["direct", "direct_se"]).astype(float)
    known = rows["in_sample"] & np.isfinite(direct).all(axis=1) & (direct["direct_se"] > 0)
    return rows.assign(**direct)[known]


@dataclass(frozen=True)
class Precision:
    """The gain is told by medians, since one estimate near 0 can make a mean of CVs anything."""

    #: The estimates, with their ``flag``.
    rows: pd.DataFrame
    #: The rows that have both an error and a direct error above 0, and those of them whose own is smaller.
    compared: int
    improved: int
    #: Medians over the compared rows: of se / direct_se, and of the two CVs.
    ratio: float
    cv: float
    direct_cv: float
    #: The direct estimates that pass the rule with no caution; None if none has an error.
    direct_published: int | None

    @property
    def has_errors(self) -> bool:
        return bool(self.rows["se"].notna().any())

    @property
    def lost(self) -> bool:
        return self.ratio >= 1 + _SAME

    @property
    def change(self) -> str:
        """Of the standard error, as in ``19% smaller``."""
        if not self.compared:
            return "-"
        if abs(self.ratio - 1) < _SAME:
            return "about the same"
        if self.ratio < _SAME:
            return "over 99% smaller"
        return f"{abs(self.ratio - 1):,.0%} {'larger' if self.lost else 'smaller'}"

    def flagged(self, flag: str) -> int:
        return int((self.rows["flag"] == flag).sum())


def precision_of(fit: Fit, thresholds: Any) -> Precision:
    """Of a fit of one indicator."""
    rows = fit.estimates.assign(flag=publication_flags(fit, thresholds)["flag"].array)
    both = with_direct_error(rows)
    both = both[np.isfinite(both["se"]) & np.isfinite(both["estimate"])]
    ratios = both["se"] / both["direct_se"]
    survey = rows.reindex(columns=["direct", "direct_se"]).astype(float)
    # A direct error of 0 is mostly an accident of a small sample. It counts only if the fit kept it.
    trusted = (survey["direct_se"] > 0) | ((survey["direct_se"] == 0) & (rows["cv"] < ROUNDING))
    passing = (survey["direct_se"] / survey["direct"].abs())[trusted] <= cv_limits(thresholds)[0]
    return Precision(
        rows=rows,
        compared=len(both),
        improved=int((ratios < 1 - ROUNDING).sum()),
        ratio=ratios.median(),
        cv=both["cv"].median(),
        direct_cv=(both["direct_se"] / both["direct"].abs()).median(),
        direct_published=int(passing.sum()) if trusted.any() else None,
    )
