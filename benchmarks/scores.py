"""Scoring draws: effective sample size, and agreement between two samplers.

ArviZ takes one column at a time, which is slow for thousands. So the same estimator, vectorised, finds the
slowest columns, and ArviZ scores those.
"""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from statistics import NormalDist

import numpy as np
from scipy import fft, special

from benchmarks.machine import cores

FALSE_ALARM_RATE = 0.001
COLUMNS_AT_ONCE = 32
CANDIDATES = 6


def columns(draws: Mapping[str, np.ndarray], quantities: Sequence[str]) -> np.ndarray:
    """The named quantities side by side, as (chain, draw, column)."""
    return np.concatenate([draws[name].reshape(*draws[name].shape[:2], -1) for name in quantities], axis=2)


def _by_column(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """Apply a function of (column, half chain, draw) to a few columns at a time, on all cores."""
    half = values.shape[1] // 2

    def apply(chunk: np.ndarray) -> np.ndarray:
        halves = np.concatenate([chunk[:, :half], chunk[:, -half:]])
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(halves.transpose(2, 0, 1)))

    chunks = np.split(values, range(COLUMNS_AT_ONCE, values.shape[2], COLUMNS_AT_ONCE), axis=2)
    with ThreadPoolExecutor(cores()) as pool:
        return np.concatenate(list(pool.map(apply, chunks)))


def _ess(halves: np.ndarray) -> np.ndarray:
    """By Geyer's initial monotone sequence, as in Vehtari et al. (2021)."""
    count, chains, length = halves.shape
    means, size = halves.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means, size)
    covariance = fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, :length] / length
    within = covariance[:, :1]
    rho = 1 - (within * length / (length - 1) - covariance) / (within + means.var(axis=1, ddof=1))
    rho[:, 0] = 1
    pairs = rho[:, : (length - 1) // 2 * 2].reshape(count, -1, 2).sum(axis=2)
    pairs[:, -1] = 0
    last_even = rho[np.arange(count), 2 * np.argmax(pairs <= 0, axis=1)]
    time = 2 * np.minimum.accumulate(pairs, axis=1).clip(0).sum(axis=1) - 1 + last_even.clip(0)
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def _bulk_ess(halves: np.ndarray) -> np.ndarray:
    """Of the normal scores of the ranks. Ties share the mean of their first and last place."""
    flat = halves.reshape(len(halves), -1)
    order, places = flat.argsort(axis=1), np.arange(flat.shape[1])
    rises = np.diff(np.take_along_axis(flat, order, 1), axis=1, prepend=-np.inf, append=np.inf) > 0
    first = np.maximum.accumulate(rises[:, :-1] * places, axis=1)
    last = places[-1] - np.maximum.accumulate(rises[:, :0:-1] * places, axis=1)[:, ::-1]
    table = special.ndtri((np.arange(2 * len(places) - 1) / 2 + 5 / 8) / (len(places) + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, table[first + last], 1)
    return _ess(scores.reshape(halves.shape))


def _broken(values: np.ndarray) -> np.ndarray:
    """The columns that are not finite, or in which a chain never moves."""
    spread = np.ptp(values, axis=1)
    return ~(np.isfinite(spread) & (spread > 0)).all(axis=0)


def slowest_columns(values: np.ndarray) -> np.ndarray:
    """The few columns with the smallest bulk ESS, broken ones first."""
    if values.shape[2] <= CANDIDATES:
        return values
    ess = np.where(_broken(values), 0, _by_column(_bulk_ess, values))
    return values[..., np.argsort(ess)[:CANDIDATES]]


def smallest_bulk_ess(values: np.ndarray) -> float:
    """ArviZ's smallest bulk ESS over the columns; zero if any is broken."""
    import arviz
    import xarray

    if _broken(values).any():
        return 0.0
    dataset = xarray.Dataset({"values": (("chain", "draw", "column"), slowest_columns(values))})
    return float(np.min(np.asarray(arviz.ess(dataset, method="bulk")["values"])))


def posterior_means(values: np.ndarray) -> dict[str, list[float]]:
    """Each column's `mean`, and its Monte Carlo standard error `mcse`."""
    mcse = _by_column(lambda halves: halves.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(halves)), values)
    return {"mean": values.mean(axis=(0, 1)).tolist(), "mcse": mcse.tolist()}


def agreement(first: Mapping[str, list[float]], second: Mapping[str, list[float]]) -> tuple[bool, float]:
    """Whether two results of `posterior_means` agree, and their largest gap in Monte Carlo errors.

    The limit is Bonferroni's, so two exact samplers fail about once in a thousand comparisons.
    """
    gaps = np.abs(np.subtract(first["mean"], second["mean"])) / np.hypot(first["mcse"], second["mcse"])
    limit = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / (2 * gaps.size))
    return bool(gaps.max() <= limit), float(gaps.max())
