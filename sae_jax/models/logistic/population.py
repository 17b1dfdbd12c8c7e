"""The population in the form that the kernels take, and exact predictions over all its records."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np

from sae_jax.data.census import Census, Chunk
from sae_jax.data.whitening import Whitened
from sae_jax.errors import listing, warn

_BAND = 0.5  # the width of a band of log odds
_BANDS = 24  # on each side of 0; beyond them a probability is within 1e-5 of 0 or 1
_PROBES = 8
_FALSE_ALARMS = 0.001


def whitened_chunks(census: Census, whitened: Whitened) -> Iterator[Chunk]:
    """The cells, with weights that sum to 1 in each area."""
    for area, weight, matrix in census.chunks():
        yield Chunk(area, weight / census.size[area], whitened.apply(matrix))


def joined(chunks: list[Chunk]) -> Chunk:
    """One chunk, sorted by area."""
    area, weight, matrix = map(np.concatenate, zip(*chunks, strict=True))
    order = np.argsort(area, kind="stable")
    return Chunk(area[order].astype(np.int32), weight[order], matrix[order])


def shares(chunk: Chunk, beta: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """What a chunk adds to each area's proportion."""
    from scipy.special import expit

    probability = expit(chunk.matrix @ beta + effects[chunk.area])
    return np.bincount(chunk.area, chunk.weight * probability, len(effects))


def condense(chunks: Iterator[Chunk], areas: int, probes: np.ndarray) -> tuple[Chunk, float]:
    """Few cells that stand for many, and their largest error in a proportion at the rows of ``probes``.

    An area's records are put in narrow bands of log odds under the mean probe. Each band becomes at most
    2p points with its weight, mean and covariance, so that the error is of third order under any β.
    """
    none, centre = np.zeros(areas), probes.mean(axis=0)
    moments: dict[int, np.ndarray] = {}
    exact = np.zeros((len(probes), areas))
    for chunk in chunks:
        exact += [shares(chunk, beta, none) for beta in probes]
        band = np.clip(np.floor(chunk.matrix @ centre / _BAND), -_BANDS, _BANDS - 1).astype(int) + _BANDS
        key = chunk.area.astype(np.int64) * 2 * _BANDS + band
        order = np.argsort(key, kind="stable")
        rows = (np.column_stack([np.ones(len(key)), chunk.matrix]) * np.sqrt(chunk.weight)[:, None])[order]
        keys, starts = np.unique(key[order], return_index=True)
        for each, block in zip(keys.tolist(), np.split(rows, starts[1:]), strict=True):
            moments[each] = moments.get(each, 0) + block.T @ block
    few = joined([_points(key // (2 * _BANDS), products) for key, products in moments.items()])
    return few, float(np.abs(exact - [shares(few, beta, none) for beta in probes]).max())


def _points(area: int, products: np.ndarray) -> Chunk:
    """Equally weighted points with the weight, mean and covariance held in Σ w (1, x)(1, x)'."""
    weight = products[0, 0]
    mean = products[0, 1:] / weight
    variances, axes = np.linalg.eigh(products[1:, 1:] / weight - np.outer(mean, mean))
    varies = variances > 1e-12 * (1 + mean @ mean)
    steps = (axes[:, varies] * np.sqrt(varies.sum() * variances[varies])).T
    points = mean + np.concatenate([steps, -steps]) if varies.any() else mean[None]
    return Chunk(np.full(len(points), area), np.full(len(points), weight / len(points)), points)


def plausible_coefficients(total: np.ndarray, size: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Rows of β, in pairs round the ordinary logistic fit, spread as its normal approximation."""
    from scipy.optimize import minimize
    from scipy.special import expit

    def loss(beta: np.ndarray) -> tuple[float, np.ndarray]:
        eta = basis @ beta
        return size @ np.logaddexp(0, eta) - total @ eta, (size * expit(eta) - total) @ basis

    def information(beta: np.ndarray) -> np.ndarray:
        probability = expit(basis @ beta)
        return np.asarray((basis.T * (size * probability * (1 - probability))) @ basis)

    best = minimize(loss, np.zeros(basis.shape[1]), jac=True, hess=information, method="trust-exact").x
    spread = np.linalg.pinv(information(best), hermitian=True)
    steps = np.random.default_rng(0).multivariate_normal(0 * best, spread, _PROBES // 2, check_valid="ignore")
    return np.asarray(best + np.concatenate([steps, -steps]))


def warn_of_disagreement(sample: Chunk, population: Chunk, whitened: Whitened, names: Any) -> None:
    """Of the columns whose mean in the sample is not that of the population (Ardilly, §6.2.1).

    Each respondent is set against the mean of their own area, so the sample need not be spread over the
    areas as the population is. ``sample`` is in the user's units, and ``population`` whitened.
    """
    share = sample.weight / sample.weight.sum()
    expected, spread = np.empty((2, *sample.matrix.shape))
    for j, to_units in enumerate(np.linalg.inv(whitened.to_coefficients).T):
        values = population.matrix @ to_units
        means = np.bincount(population.area, population.weight * values)
        squares = np.bincount(population.area, population.weight * (values - means[population.area]) ** 2)
        expected[:, j], spread[:, j] = means[sample.area], squares[sample.area]
    gaps = sample.matrix - expected
    gap = share @ gaps
    # The sample's own variance is too small for a rare level that it happens to miss.
    se = np.sqrt(np.maximum(share**2 @ (gaps - gap) ** 2, share**2 @ spread))
    limit = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(names))
    differs = np.abs(gap) > limit * se + 1e-6 * (share @ np.abs(sample.matrix))
    if not differs.any():
        return
    found, wanted = share @ sample.matrix, share @ expected
    shown = (f"{names[j]} ({found[j]:.4g} against {wanted[j]:.4g})" for j in np.flatnonzero(differs))
    warn(
        "The weighted mean in the sample differs from that in the population of the same areas by more "
        f"than sampling error explains, for {listing(shown)}. If the two sources measure a covariate "
        "differently the estimates are biased: take it out of the formula. If the sample was stratified "
        "on it, give `weights`."
    )
