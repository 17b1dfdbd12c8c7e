"""Variances from the replicate weights that agencies publish in place of strata and clusters."""

import re
from collections import Counter
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data import columns
from sae_jax.data.checked import refuse_records
from sae_jax.errors import InputError, listing, warn
from sae_kernels.design_based.variance import ROUNDING

METHODS = ("brr", "fay", "jackknife", "bootstrap", "successive-differences")


class Replicates(NamedTuple):
    weights: np.ndarray  # (replicates, respondents)
    scale: np.ndarray  # (replicates,)
    about_mean: bool

    def variance(self, residuals: np.ndarray, row: np.ndarray, rows: int) -> np.ndarray:
        """Σ scale·(estimate − centre)² of each row's ratio, over the replicates that leave it some weight."""

        def sums(weights: np.ndarray, values: Any) -> np.ndarray:
            return np.stack([np.bincount(row, own * values, rows) for own in weights])

        totals, size = sums(self.weights, 1), sums(np.abs(self.weights), 1)
        kept = (np.abs(totals) > ROUNDING * size) & (self.scale > 0)[:, None]
        gaps = np.where(kept, sums(self.weights, residuals) / np.where(kept, totals, 1), 0)
        if self.about_mean:
            gaps -= kept * gaps.sum(0) / np.maximum(kept.sum(0), 1)
        variance = self.scale @ gaps**2
        # An area within one cluster has 0, and a model would take 1e-33 for a perfect measurement.
        return np.where(np.sqrt(variance) > ROUNDING * np.bincount(row, np.abs(residuals), rows), variance, 0)


def read_replicates(
    frame: pd.DataFrame,
    labels: np.ndarray,
    answered: np.ndarray,
    weights: tuple[str | None, np.ndarray],
    *,
    replicate_weights: Any = None,
    replicate_method: str | None = None,
    fay: float | None = None,
    replicate_scale: Any = None,
    replicate_centre: str = "full",
) -> Replicates | None:
    """Those of the ``answered`` records. ``weights`` is the name of the full sample's, and their values."""
    about_mean = one_of(replicate_centre, "replicate_centre", ("full", "mean")) == "mean"
    if replicate_weights is None:
        given = {"replicate_method": replicate_method, "fay": fay, "replicate_scale": replicate_scale}
        idle = [key for key, value in given.items() if value is not None] + ["replicate_centre"] * about_mean
        if idle:
            raise InputError(f"{listing(idle)} has no meaning without `replicate_weights`.")
        return None
    if weights[0] is None:
        raise InputError("replicate_weights needs `weights`, the column of the full sample's weights.")
    names = _names(frame, replicate_weights, weights[0])
    scale = _scale(len(names), replicate_method, fay, replicate_scale)
    values = np.empty((len(names), answered.sum()))
    for own, name in zip(values, names, strict=True):
        column = columns.numbers(frame, name, "replicate_weights", labels, amounts=False)
        fault, cure = (
            f"Replicate weight {name!r} is missing",
            "Write 0 where a replicate leaves a record out.",
        )
        refuse_records(answered & np.isnan(column), labels, fault, cure)
        own[:] = column[answered]
    if not 0.5 < (ratio := values.mean() / weights[1][answered].mean()) < 2:
        warn(
            f"The replicate weights average {ratio:.3g} times the weights in {weights[0]!r}. If they are "
            "factors on those weights, the errors are wrong: multiply them by the weights first."
        )
    return Replicates(values, scale, about_mean)


def _names(frame: pd.DataFrame, given: Any, full: str) -> list[str]:
    if isinstance(given, str | re.Pattern):
        try:
            names = [name for name in frame if re.fullmatch(given, str(name))]
        except re.error as error:
            raise InputError(f"replicate_weights={given!r} is no regular expression: {error}.") from None
    else:
        names = list(given) if np.iterable(given) else []
    if len(names) < 2:
        raise InputError(
            f"replicate_weights={given!r} names {len(names)} column(s), and it takes at least 2. Give a list "
            "of columns, or a regular expression that matches their whole names, such as 'weight_\\d+'. The "
            f"columns are {columns.quoted(frame.columns, 12)}."
        )
    if full in names:
        raise InputError(f"replicate_weights includes {full!r}, the full sample's weights. Leave that out.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"replicate_weights names {columns.quoted(repeated)} more than once.")
    return names


def _scale(count: int, method: str | None, fay: Any, given: Any) -> np.ndarray:
    if method is None and given is None:
        raise InputError(
            f"replicate_weights needs replicate_method ({listing(map(repr, METHODS))}) or replicate_scale. "
            "The survey's documentation says which."
        )
    if method is not None:
        one_of(method, "replicate_method", METHODS)
    if fay is not None and method != "fay":
        raise InputError("fay goes with replicate_method='fay'.")
    if given is not None:
        return _given_scale(count, given)
    if method == "fay":
        if isinstance(fay, bool) or not isinstance(fay, Real) or not 0 <= float(fay) < 1:
            raise InputError(f"replicate_method='fay' needs fay, a number from 0 to below 1; got {fay!r}.")
        return np.full(count, 1 / (count * (1 - float(fay)) ** 2))
    factors = {
        "brr": 1,
        "jackknife": count - 1,
        "bootstrap": count / (count - 1),
        "successive-differences": 4,
    }
    return np.full(count, factors[str(method)] / count)


def _given_scale(count: int, given: Any) -> np.ndarray:
    scale = np.asarray(given)
    if scale.dtype.kind not in "iuf" or not (np.isfinite(scale) & (scale >= 0)).all() or not scale.any():
        raise InputError(f"replicate_scale must be a positive number, or a list of them; not {given!r:.80}.")
    if scale.shape not in ((), (count,)):
        raise InputError(f"replicate_scale has {scale.size} values, and there are {count} replicate weights.")
    return np.full(count, scale, float)
