"""Posterior moments that do not exist, or that no run could pin down: finding them, and what stands in.

With few areas a variance's posterior falls off as a power, P(A > t) ~ t^−α, and only its moments of order
below α exist. What that variance spreads, such as β or an area without data, is then like Student's t on 2α
degrees of freedom. The exponential of such a t has no moments at all, though with many areas the values that
make them infinite are too rare ever to be drawn.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import row_labels
from sae_jax.errors import listing, warn
from sae_jax.results.summaries import HEAVY_TAILED, summarise_parameters
from sae_kernels.core.model import NORMAL_QUANTILE
from sae_kernels.core.priors import VariancePrior

_MARGIN = 0.05  # a vague inverse gamma lets a moment exist in name only
_DRAWS, _RARE = 4000, 1e-6  # a usual run, and a draw that one such run in a few hundred meets
_LIGHT = 8  # degrees of freedom of a t whose tails are those that a half-normal prior leaves at worst
_CURE = "Add areas, or bound the variance by a tighter prior, such as prior='half-normal(scale)'"


@dataclass(frozen=True, eq=False)
class Tails:
    """What a model's structure says of the tails of its posterior."""

    #: The α of each variance, by the name of its draws; infinite where the prior leaves no power tail.
    variances: Mapping[str, float] = field(default_factory=dict)
    #: The degrees of freedom of other parameters, by the name of their draws.
    coefficients: Mapping[str, float] = field(default_factory=dict)
    #: The degrees of freedom of each row's θ, or of its logarithm. NaN where its own data or a bound hold it.
    rows: np.ndarray = field(default_factory=lambda: np.empty(0))
    #: Whether, or in which rows, it is the logarithm.
    logarithm: np.ndarray | bool = False
    #: Why the rows have long tails, and the cure, if it is not that the areas are few.
    explanation: str | None = None

    @classmethod
    def of_areas(cls, contrasts: float, prior: VariancePrior, free: Any, logarithm: bool = False) -> "Tails":
        """For one area variance, on which so many ``contrasts`` bear. The ``free`` rows have no data."""
        power, degrees = tail_power(contrasts, prior), tail_degrees(contrasts, prior)
        return cls({"area_variance": power}, {"beta": 2 * power}, np.where(free, degrees, np.nan), logarithm)

    def heavy(self) -> dict[str, np.ndarray]:
        """The columns of each quantity whose variance is too unsteady to compare chains by."""
        rows = (self.rows <= _LIGHT) | (~np.isnan(self.rows) & self.logarithm)
        found = {name: np.array(True) for name, degrees in self.coefficients.items() if degrees <= _LIGHT}
        return found | ({"theta": rows} if rows.any() else {})


def tail_power(contrasts: float, prior: VariancePrior, variances: int = 1) -> float:
    """As k variances grow together, d contrasts leave a tail with the power d/2 + k·shape."""
    return (
        math.inf if np.asarray(prior.rate) > 0 else contrasts / 2 + variances * float(np.asarray(prior.shape))
    )


def tail_degrees(contrasts: float, prior: VariancePrior, variances: int = 1) -> float:
    """Those of a t with about the tails of an effect that has no data."""
    power = tail_power(contrasts, prior, variances)
    return max(contrasts - 1, _LIGHT) if math.isinf(power) else 2 * power


def warn_of_missing_moments(tails: Tails) -> None:
    for name, power in tails.variances.items():
        if power <= 1 + _MARGIN:
            fault = "has no posterior mean and no finite se under this prior, and sample() gives its median"
        elif power <= 2 + _MARGIN:
            fault = "has an infinite se under this prior, and a sampled mean of it is unsteady"
        elif power <= 3:
            fault = "has so long a tail under this prior that a sampled se changes much with the seed"
        else:
            continue
        cure = _CURE if name not in ("scatter_variance", "variance_scale", "unit_variance") else "Add data"
        warn(f"With so few areas, {name} {fault}. Use its interval. {cure}.")


def steady_parameters(
    draws: Mapping[str, np.ndarray], labels: Mapping[str, list[str]], tails: Tails
) -> pd.DataFrame | None:
    """The median for a mean that does not exist, and infinity for such an se. None if all exist."""
    powers = {**tails.variances, **tails.coefficients}
    if not (lacking := [name for name in labels if powers.get(name, math.inf) <= 2 + _MARGIN]):
        return None
    table = summarise_parameters(draws, labels)
    for name in lacking:
        table.loc[labels[name], "se"] = np.inf
        if powers[name] <= 1 + _MARGIN:
            table.loc[labels[name], "estimate"] = np.median(draws[name], axis=(0, 1))
    return table


def steady_rows(
    columns: Mapping[str, np.ndarray], theta: np.ndarray | None, tails: Tails, keys: pd.DataFrame
) -> dict[str, np.ndarray]:
    """Replace the estimates and errors that one rare draw would decide.

    ``columns`` are those of a fit with the draws ``theta``, or of an exact fit, which has its intervals.
    ``keys`` has the ids of the rows.
    """
    if not len(rows := np.flatnonzero(tails.heavy().get("theta", ()))):
        return dict(columns)
    from scipy import special

    logged = np.broadcast_to(tails.logarithm, tails.rows.shape)[rows]
    with np.errstate(all="ignore"):
        if theta is None:
            low, high = columns["lower"][rows], columns["upper"][rows]
            middle = np.where(logged, np.sqrt(low * high), (low + high) / 2)
        else:
            low, middle, high = np.quantile(theta[..., rows], [0.025, 0.5, 0.975], (0, 1), method="nearest")
        spread = (high - low) / (2 * NORMAL_QUANTILE)
        stretch = special.stdtrit(tails.rows[rows], 1 - _RARE) / special.stdtrit(tails.rows[rows], 0.975)
        reach = (
            np.where(logged, middle * ((high / middle) ** stretch - 1), (high - middle) * stretch) / spread
        )
    # The rare draw would double the standard deviation; or move the mean by as much as it.
    without_se, without_mean = reach**2 > 3 * _DRAWS, reach > _DRAWS
    without_se |= ~np.isfinite(columns["se"][rows]) & ~np.isnan(middle)
    without_mean |= ~np.isfinite(columns["estimate"][rows]) & ~np.isnan(middle)
    if not without_se.any():
        return dict(columns)
    estimate, se = np.array(columns["estimate"]), np.array(columns["se"])
    marked = np.zeros(len(tails.rows), bool)
    estimate[rows[without_mean]], se[rows[without_se]] = middle[without_mean], spread[without_se]
    marked[rows[without_se]] = True
    names = row_labels(keys)
    median = (
        f" For {listing(names[rows[without_mean]])} the estimate is the median." if without_mean.any() else ""
    )
    explanation = tails.explanation or (
        "The cause is that they have few or no data of their own, with few areas to tell the variance"
        f"{', and a log scale' * bool(logged.any())}; more draws would not help. {_CURE}"
    )
    message = (
        f"The posterior of area(s) {listing(names[marked])} has so long a tail that its "
        f"{'mean and standard deviation are' if median else 'standard deviation is'} infinite, or set by a "
        f"few extreme draws. Their se is the width of their interval over 3.92, and {HEAVY_TAILED} is "
        f"true.{median} {explanation}."
    )
    warn(message)
    return {**columns, "estimate": estimate, "se": se, HEAVY_TAILED: marked}


def warn_of_long_tails(tails: Tails) -> None:
    """A study takes the mean of every replicate's draws, whatever their tails."""
    if (tails.rows <= np.where(tails.logarithm, _LIGHT, 2 + _MARGIN)).any():
        warn(
            f"{'Areas' if tails.explanation else 'With so few areas, those'} without data have posteriors "
            "with very long tails. Their posterior means and standard deviations can be set by a few extreme "
            f"draws, and so can their metrics. {tails.explanation or _CURE}."
        )
