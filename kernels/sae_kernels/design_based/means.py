"""The weighted ratio and the GREG estimator within areas (Ardilly, §3), with NumPy or JAX.

Areas are numbered from 0. A respondent with a weight of 0 is left out, and may hold any finite values.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import masked, namespace, segment_min, segment_sum
from sae_kernels.core.weights import outcome_effect, weighted_sizes
from sae_kernels.design_based.variance import ROUNDING

_COLLINEAR = 1e-7  # the part of a covariate that earlier ones must leave unexplained


class Means(NamedTuple):
    """Estimates, and what their variance needs: that of the total of ``shares * residuals``."""

    estimate: Any  # (areas,) NaN without respondents
    residuals: Any  # (respondents,)
    shares: Any  # (respondents,) the final weights, which sum to 1 in each area


class Calibration(NamedTuple):
    usable: Any  # (areas, covariates) neither constant nor collinear in the area's sample
    calibrated: Any  # (areas,) false where the estimate is the plain ratio

    def degrees(self, of_design: Any, n: Any) -> Any:
        """Those of the design, or of the regression if they are fewer."""
        return namespace(self).minimum(of_design, n - 1 - self.calibrated * self.usable.sum(axis=1)).clip(0)


def ratio(response: Any, weights: Any, area: Any, areas: int) -> Means:
    """Σwy/Σw in each area. Equal responses give exactly that value, and residuals of exactly 0."""
    xp, used = namespace(response, weights), weights > 0
    shares = weights / masked(used, segment_sum(weights, area, areas)[area], 1)
    origin = segment_min(masked(used, response, np.inf), area, areas)
    excess = masked(used, response - origin[area])
    mean = segment_sum(shares * excess, area, areas)
    return Means(xp.where(xp.isinf(origin), np.nan, origin + mean), excess - mean[area], shares)


def design_sizes(means: Means, variance: Any, response: Any, weights: Any, area: Any, cell: Any) -> Any:
    """(areas,): the sample sizes that the weights and the clusters leave. A ``cell`` is a cluster in an area.

    With a correlation ρ inside clusters, a mean's variance is σ²((1 − ρ)Σs² + ρΣS²), for the shares s of the
    respondents and S of the cells. One ρ is matched to the areas' estimated
    variances, which are too small by the factor 1 − ΣS².
    """
    xp, areas = namespace(means, variance), len(variance)
    effect = outcome_effect(weights, response, area, areas)
    sizes = weighted_sizes(weights, area, areas) / effect
    if cell is None:
        return sizes
    shares, sampled = means.shares, sizes > 0
    of_cell = segment_sum(shares, cell, len(cell))[cell]
    own, joint = (masked(sampled, segment_sum(shares * x, area, areas), 1) for x in (shares, of_cell))
    several = joint < 1 - ROUNDING
    degrees, unbiased = (
        masked(several, 1 / joint - 1),
        masked(several, variance / masked(several, 1 - joint, 1)),
    )
    spread = effect * (segment_sum(shares * means.residuals**2, area, areas) + unbiased)
    most = (degrees * spread * (joint / own - 1)).sum()
    correlation = xp.clip(
        (degrees * (unbiased / own - spread)).sum() / xp.where(most > 0, most, np.inf), 0, 1
    )
    return sizes / (1 + correlation * (joint / own - 1))


def greg(
    response: Any, weights: Any, area: Any, covariates: Any, population: Any, min_n: Any
) -> tuple[Means, Calibration]:
    """The ratio plus b'(population means − sample means), with b fitted by weighted least squares.

    ``covariates`` is (respondents, p) and ``population`` (areas, p); an intercept is implied. An area with
    k usable covariates is calibrated if it has ``min_n[k]`` respondents. All areas are fitted at once, by
    taking each covariate in turn out of the later ones and of the response (modified Gram-Schmidt).
    """
    xp, areas = namespace(response, weights), len(population)
    plain = ratio(response, weights, area, areas)

    def mean(values: Any) -> Any:
        return segment_sum(plain.shares * values, area, areas)

    centred = [ratio(column, weights, area, areas) for column in covariates.T]
    columns = [*(each.residuals for each in centred), plain.residuals]
    gaps = [*(known - each.estimate for known, each in zip(population.T, centred, strict=True)), 0.0]
    usable, shares = [], plain.shares
    for j, own in enumerate(centred):
        squares = mean(columns[j] ** 2)
        kept = squares > xp.maximum(_COLLINEAR**2 * mean(own.residuals**2), (ROUNDING * own.estimate) ** 2)
        dual, gap = columns[j] * (kept / xp.where(kept, squares, 1))[area], xp.where(kept, gaps[j], 0)
        for later in range(j + 1, len(columns)):
            slope = mean(dual * columns[later])
            columns[later], gaps[later] = columns[later] - slope[area] * columns[j], gaps[later] - slope * gap
        usable.append(kept)
        shares = shares + plain.shares * dual * gap[area]
    count = sum(1 * kept for kept in usable)
    calibrated = (count > 0) & (segment_sum(1.0 * (weights > 0), area, areas) >= min_n[count])
    perfect = mean(columns[-1] ** 2) <= ROUNDING**2 * mean(plain.residuals**2)
    found = Means(
        xp.where(calibrated, plain.estimate - gaps[-1], plain.estimate),
        xp.where(calibrated[area], xp.where(perfect[area], 0, columns[-1]), plain.residuals),
        xp.where(calibrated[area], shares, plain.shares),
    )
    return found, Calibration(xp.stack(usable, axis=1), calibrated)
