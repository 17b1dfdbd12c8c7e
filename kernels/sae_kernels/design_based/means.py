"""The weighted ratio and the GREG estimator within areas (Ardilly, §3). Areas are numbered from 0."""

from typing import NamedTuple

import numpy as np

from sae_kernels.design_based.variance import ROUNDING

_COLLINEAR = 1e-7  # the part of a covariate that earlier ones must leave unexplained


class Means(NamedTuple):
    """Estimates, and what their variance needs: that of the total of ``shares * residuals``."""

    estimate: np.ndarray  # (areas,) NaN without respondents
    residuals: np.ndarray  # (respondents,)
    shares: np.ndarray  # (respondents,) the final weights, which sum to 1 in each area


class Calibration(NamedTuple):
    usable: np.ndarray  # (areas, covariates) neither constant nor collinear in the area's sample
    calibrated: np.ndarray  # (areas,) false where the estimate is the plain ratio


def ratio(response: np.ndarray, weights: np.ndarray, area: np.ndarray, areas: int) -> Means:
    """Σwy/Σw in each area. Equal responses give exactly that value, and residuals of exactly 0."""
    shares = weights / np.bincount(area, weights, areas)[area]
    origin = np.full(areas, np.inf)
    np.minimum.at(origin, area, response)
    excess = response - origin[area]
    mean = np.bincount(area, shares * excess, areas)
    return Means(np.where(np.isinf(origin), np.nan, origin + mean), excess - mean[area], shares)


def greg(
    response: np.ndarray,
    weights: np.ndarray,
    area: np.ndarray,
    covariates: np.ndarray,
    population: np.ndarray,
    min_n: np.ndarray,
) -> tuple[Means, Calibration]:
    """The ratio plus b'(population means − sample means), with b fitted by weighted least squares.

    ``covariates`` is (respondents, p) and ``population`` (areas, p); an intercept is implied. An area with
    k usable covariates is calibrated if it has ``min_n[k]`` respondents.
    """
    areas = len(population)
    estimate, residuals, shares = ratio(response, weights, area, areas)
    usable, calibrated = np.zeros(population.shape, bool), np.zeros(areas, bool)
    members = np.split(np.argsort(area, kind="stable"), np.cumsum(np.bincount(area, minlength=areas))[:-1])
    for d, rows in enumerate(members):
        if not len(rows):
            continue
        root, origin = np.sqrt(shares[rows]), covariates[rows[0]]
        shifted = covariates[rows] - origin
        mean = shares[rows] @ shifted
        centred = root[:, None] * (shifted - mean)
        usable[d] = kept = _independent(centred, ROUNDING * np.abs(origin))
        calibrated[d] = kept.any() and len(rows) >= min_n[kept.sum()]
        if calibrated[d]:
            basis, triangle = np.linalg.qr(centred[:, kept])
            gap = np.linalg.solve(triangle.T, (population[d] - origin - mean)[kept])
            deviations = root * residuals[rows]
            slopes = deviations @ basis
            left = deviations - basis @ slopes
            perfect = np.linalg.norm(left) <= ROUNDING * np.linalg.norm(deviations)
            estimate[d] += gap @ slopes
            residuals[rows] = 0 if perfect else left / root
            shares[rows] += root * (basis @ gap)
    return Means(estimate, residuals, shares), Calibration(usable, calibrated)


def _independent(centred: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Which columns vary by more than their ``noise``, and add something to those before them."""
    left, lengths = centred.copy(), np.linalg.norm(centred, axis=0)
    kept = np.zeros(len(lengths), bool)
    for j, column in enumerate(left.T):
        length = np.linalg.norm(column)
        kept[j] = length > max(_COLLINEAR * lengths[j], noise[j])
        if kept[j]:
            left[:, j + 1 :] -= np.outer(column, column @ left[:, j + 1 :]) / length**2
    return kept
