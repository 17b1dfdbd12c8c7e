"""The p-value for the line y = x in the regression of direct on model estimates.

A model estimate contains its direct one, so under a correct model the slope is above 1 and the F distribution
does not hold. The line's departure from y = x is set against those of surveys simulated under the fit.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sae_jax.analysis import likelihoods
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.likelihood import Likelihood
from sae_jax.models.mixed.offsets import Offsets
from sae_jax.results.indicators import CHOSEN
from sae_jax.results.record import Record
from sae_kernels.poverty.indicators import ADDITIVE

_SURVEYS, _FEWEST_SURVEYS = 999, 199
_VALUES, _CHUNK_VALUES = 2_000_000, 2**19  # simulated in all, unless that gives too few surveys; and at once
_FURTHEST = 3  # standard deviations from its own estimate, beyond which a variance was not set by the data
_RESOLUTION = 0.02  # of the departures' spread; what is left within it is rounding, not evidence
_OWN_NOISE = 0.1  # of a sampling error, for the ways in which a unit-level estimate is only approximated


def p_value(record: Record, rows: pd.DataFrame, intercept: bool, random: np.random.Generator) -> float:
    """``rows`` are the estimates of the rows in the fit."""
    if Offsets(record):
        warn(
            "With spatial or multilevel effects the line has no p-value: no surveys are simulated under them."
        )
        return np.nan
    if record.settings.get(CHOSEN) not in (None, *ADDITIVE):
        warn(
            f"The line has a p-value only for {listing(ADDITIVE)}. In small samples the direct estimates of "
            "other indicators are themselves biased, so that a correct model would fail the test."
        )
        return np.nan
    try:
        model = likelihoods.of(replace(record, settings={**record.settings, "adjustments": ()}))
        own, simulated = _under_the_model(model, rows, intercept, random)
    except InputError:
        own, simulated = _without_a_model(rows, record.model == "GREG", intercept, random)
    departures = np.vstack([own, simulated])
    distances = np.einsum("si,ij,sj->s", departures, np.linalg.pinv(simulated.T @ simulated), departures)
    return float(np.mean(distances >= distances[0]))


def _departures(direct: np.ndarray, estimate: np.ndarray, intercept: bool) -> np.ndarray:
    """(survey, 1 or 2): the sums that are 0 when the least squares line is y = x."""
    gap = direct - estimate
    if not intercept:
        return (gap * estimate).sum(-1)[..., None]
    return np.stack([gap.sum(-1), (gap * (estimate - estimate.mean(-1, keepdims=True))).sum(-1)], -1)


def _under_the_model(
    model: Likelihood, rows: pd.DataFrame, intercept: bool, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The departure of the real survey and those of simulated ones, all predicted by the same rule."""
    real = model.predict(survey := model.survey())
    direct, predicted, published = real.direct[0], real.estimate[0], rows["estimate"].to_numpy()
    fitted = rows["unadjusted"].to_numpy() if "unadjusted" in rows else published
    gap, sampling_error = direct - predicted, np.nan_to_num(rows["direct_se"].to_numpy(float))
    # A unit-level estimate is of the population, whose covariates are not the sample's. Every survey keeps
    # that offset, since a correct model may have any sample.
    pull = model.known_shares()
    offset = fitted - predicted - pull * gap if model.of_units else np.zeros(len(gap))
    # Adjusted estimates have no known distribution, so they are allowed a second sampling error.
    noise = sampling_error * (1 if "unadjusted" in rows else _OWN_NOISE * model.of_units)
    own = _departures(direct, predicted + pull * gap + offset + published - fitted, intercept)

    count = max(np.clip(_VALUES // survey.size, _FEWEST_SURVEYS, _SURVEYS), 4 * real.coefficient_scores.size)
    step, found = max(1, _CHUNK_VALUES // survey.size), []
    for first in range(0, count, step):
        new = model.predict(model.new_surveys(random, min(step, count - first)))
        estimate = new.estimate + pull * (new.direct - new.estimate) + offset
        extra = noise * random.choice([-1, 1], estimate.shape)
        found.append((_departures(new.direct + extra, estimate, intercept), *new[2:]))
    departures, coefficients, variances = map(np.vstack, zip(*found, strict=True))
    centre, spread = variances.mean(0), _FURTHEST * variances.std(0)
    own_scores = np.r_[
        real.coefficient_scores[0], real.variance_scores[0].clip(centre - spread, centre + spread)
    ]
    return _refitted(own, departures, own_scores, np.hstack([coefficients, variances]), random)


def _refitted(
    own: np.ndarray,
    departures: np.ndarray,
    own_scores: np.ndarray,
    scores: np.ndarray,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Take out what estimating the parameters from each survey would: the regression on their scores.

    To first order that is a refit of every survey, and it leaves a distribution that does not depend on them.
    """
    centre, unit = scores.mean(0), np.where(scores.std(0) > 0, scores.std(0), 1)
    basis, sizes, axes = np.linalg.svd((scores - centre) / unit, full_matrices=False)
    kept = sizes > 1e-8 * sizes.max(initial=0)
    basis, place = basis[:, kept], axes[kept] @ ((own_scores - centre) / unit) / sizes[kept]
    mean, spread = departures.mean(0), departures.std(0)
    spread = np.where(spread > 0, spread, 1)
    own, departures = (own - mean) / spread, (departures - mean) / spread
    slopes = basis.T @ departures
    left = (departures - basis @ slopes) / np.sqrt(1 - (basis**2).sum(1, keepdims=True))
    own = own - place @ slopes
    # The fit can leave a direction no freedom: a Poisson fit meets the total, whatever the data.
    directions = np.linalg.svd(left, full_matrices=False)[2].T
    own, left = own @ directions, left @ directions
    settled = left.std(0) < _RESOLUTION
    left[:, settled] = _RESOLUTION * random.standard_normal((len(left), settled.sum()))
    telling = ~settled | (np.abs(own) > 3 * _RESOLUTION)
    return own * telling, left * telling


def _without_a_model(
    rows: pd.DataFrame, regression: bool, intercept: bool, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give each area's gaps a random sign.

    A posterior mean has a covariance with its gap that equals its variance, by Stein's identity. A
    ``regression`` estimate has none.
    """
    direct, estimate = rows["direct"].to_numpy(float), rows["estimate"].to_numpy(float)
    area, areas = pd.factorize(rows.index.get_level_values("area"))
    weights = [np.ones(len(rows)), estimate - estimate.mean()] if intercept else [estimate]
    terms = np.column_stack([np.bincount(area, weight * (direct - estimate)) for weight in weights])
    own, size = terms.sum(0), np.linalg.norm(terms, axis=0)
    own[-1] -= 0 if regression else np.nansum(rows["se"] ** 2)
    simulated = np.array([random.choice([-1, 1], len(areas)) @ terms for _ in range(_SURVEYS)])
    size = np.where(size > 0, size, 1)
    return own / size, simulated / size
