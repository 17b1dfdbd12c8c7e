"""Rank-normalised split R̂ with bulk and tail ESS (Vehtari et al. 2021), for many quantities at once.

The figures are ArviZ's. ArviZ takes one quantity at a time, which is too slow for thousands of areas.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from sae_jax.engine.devices import in_threads

_CHUNK_VALUES = 2**17


def over_columns(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply a function from (columns, chains, draws) to (results, columns), in chunks and on all cores."""
    flat = draws.reshape(*draws.shape[:2], -1)
    width = max(8, _CHUNK_VALUES // (flat.shape[0] * flat.shape[1]))

    def one_chunk(first: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(flat[:, :, first : first + width].transpose(2, 0, 1)))

    return np.concatenate(in_threads(one_chunk, range(0, max(flat.shape[2], 1), width)), axis=-1)


def _split(x: np.ndarray) -> np.ndarray:
    half = x.shape[-1] // 2
    return np.concatenate([x[..., :half], x[..., -half:]], axis=-2)


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    """Blom's scores at the ranks 1, 1.5, 2, ..., count."""
    probabilities = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, probabilities.tolist())))


def _rank_normalise(x: np.ndarray) -> np.ndarray:
    count = x.shape[1] * x.shape[2]
    flat = x.reshape(-1, count)
    order = flat.argsort(-1) + count * np.arange(len(flat))[:, None]
    ordered = flat.ravel()[order]
    scores = np.tile(_normal_scores(count)[::2], (len(flat), 1))
    rises = ordered[:, 1:] != ordered[:, :-1]
    if (tied := ~rises.all(1)).any():  # a rejected proposal repeats a value; ties share their mean rank
        edges = np.pad(rises[tied], ((0, 0), (1, 1)), constant_values=True)
        index = np.arange(count)
        first = np.maximum.accumulate(np.where(edges[:, :-1], index, 0), axis=1)
        last = np.minimum.accumulate(np.where(edges[:, 1:], index, count)[:, ::-1], axis=1)[:, ::-1]
        scores[tied] = _normal_scores(count)[first + last]
    result = np.empty(x.size)
    result[order] = scores
    return result.reshape(x.shape)


def _rhat(x: np.ndarray) -> np.ndarray:
    return np.sqrt(1 - 1 / x.shape[-1] + x.mean(-1).var(-1, ddof=1) / x.var(-1, ddof=1).mean(-1))


def _ess(x: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence, on autocorrelations pooled over chains."""
    chains, n = x.shape[1:]
    means = x.mean(-1, keepdims=True)
    size = min(factor << (max(2 * n // factor, 1) - 1).bit_length() for factor in (1, 3, 5))
    size = size if size >= 2 * n - 1 else 2 * size
    spectrum = np.fft.rfft(x - means, size)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :n] / n
    within = covariance[:, :1] * n / (n - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation[:, 0] = 1
    lags = 2 * max((n - 1) // 2, 1)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    counted[:, -1] = False
    ends = np.where(pairs >= 0, even, np.maximum(even, 0))
    last = np.take_along_axis(ends, counted.sum(1, keepdims=True), axis=1)[:, 0]
    time = 2 * np.where(counted, np.minimum.accumulate(pairs, axis=1), 0).sum(1) - 1 + last
    return chains * n / np.maximum(time, 1 / np.log10(chains * n))


def rhat_and_bulk_ess(draws: np.ndarray) -> np.ndarray:
    """(2, columns) from draws (chain, draw, ...)."""

    def both(x: np.ndarray) -> np.ndarray:
        halves = _split(x)
        scores = _rank_normalise(halves)
        folded = _rank_normalise(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
        return np.stack([np.fmax(_rhat(scores), _rhat(folded)), _ess(scores)])

    return over_columns(both, draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and the 95% quantile."""

    def tails(x: np.ndarray) -> np.ndarray:
        low, high = np.quantile(x, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.fmin(_ess(_split(x <= low).astype(float)), _ess(_split(x <= high).astype(float)))

    return over_columns(tails, draws)
