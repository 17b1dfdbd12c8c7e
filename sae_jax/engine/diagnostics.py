"""Rank-normalised split R̂ with bulk and tail ESS (Vehtari et al. 2021), for many quantities at once.

The figures are ArviZ's. ArviZ takes one quantity at a time, which is too slow for thousands of areas.
"""

import functools
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from sae_jax.engine.devices import in_threads
from sae_jax.garbage import keep_scratch_memory

_CHUNK_VALUES = 2**18
_FEW_LAGS = 12


def over_columns(function: Callable[[np.ndarray], np.ndarray], draws: np.ndarray) -> np.ndarray:
    """Apply a function from (columns, chains, draws) to (results, columns), in chunks and on all cores."""
    flat = draws.reshape(*draws.shape[:2], -1)
    width = max(8, _CHUNK_VALUES // (flat.shape[0] * flat.shape[1]))
    keep_scratch_memory()

    def one_chunk(first: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return function(np.ascontiguousarray(flat[:, :, first : first + width].transpose(2, 0, 1)))

    return np.concatenate(in_threads(one_chunk, range(0, max(flat.shape[2], 1), width)), axis=-1)


def limits(x: np.ndarray, level: float) -> np.ndarray:
    """Equal-tailed limits (2, columns) of (columns, chains, draws), interpolated as by ``numpy.quantile``."""
    count = x.shape[1] * x.shape[2]
    position = np.round(np.array([1 - level, 1 + level]) / 2 * (count - 1), 9)
    below = np.minimum(position.astype(int), count - 2)
    ordered = np.sort(x.reshape(-1, count), axis=1)  # NumPy's vectorised sort beats its partition
    low, high = ordered[:, below], ordered[:, below + 1]
    return np.where(np.isnan(ordered[:, -1]), np.nan, (low + (position - below) * (high - low)).T)


def _split(x: np.ndarray) -> np.ndarray:
    """Each chain as two, less the middle draw of an odd number."""
    half, odd = divmod(x.shape[-1], 2)
    return (np.delete(x, half, -1) if odd else x).reshape(len(x), 2 * x.shape[1], half)


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> np.ndarray:
    """Blom's scores at the ranks 1, 1.5, 2, ..., count."""
    probabilities = (np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4)
    return np.array(list(map(NormalDist().inv_cdf, probabilities.tolist())))


def _order(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of each row's values from the least up, and where in those the next value is equal.

    Sorting values is much faster than sorting indices, so each index rides in the last bits of its value.
    Only values that differ in no other bit need the slow way.
    """
    count, flat = rows.shape[1], rows.ravel()
    starts, last_bits = count * np.arange(len(rows))[:, None], (1 << (count - 1).bit_length()) - 1
    keys = np.subtract(rows, rows[:, :1], dtype=np.float64)
    keys += 1e-300  # a sort need not keep the bits of −0, nor of a subnormal number
    words = keys.view(np.int64)
    words &= ~last_bits
    words |= np.arange(count)
    keys.sort()
    if np.isfinite(keys[:, [0, -1]]).all():
        places = (words & last_bits) + starts
        words &= ~last_bits
        tied = _repeats(words)
        if np.array_equal(flat[places.ravel()[tied]], flat[places.ravel()[tied + 1]]):
            return places, tied
    places = rows.argsort(-1) + starts
    return places, _repeats(flat[places])


def _repeats(rows: np.ndarray) -> np.ndarray:
    """The flat places whose value the next one of the row repeats."""
    found = np.flatnonzero(rows.ravel()[1:] == rows.ravel()[:-1])
    return found[(found + 1) % rows.shape[1] > 0]


def _scores(places: np.ndarray, tied: np.ndarray) -> np.ndarray:
    """The normal scores of the values, flat, from their ``_order``."""
    table, result = _normal_scores(places.shape[1]), np.empty(places.size)
    result[places] = table[::2]
    # A rejected proposal repeats a value. Each run of ties shares its mean rank.
    begins, ranks = np.diff(tied, prepend=-2) > 1, tied % places.shape[1]
    first, last = ranks[begins], ranks[np.roll(begins, -1)] + 1
    result[places.ravel()[tied]] = result[places.ravel()[tied + 1]] = table[first + last][begins.cumsum() - 1]
    return result


def normal_scores(draws: np.ndarray) -> np.ndarray:
    """Draws (chain, draw, column) as the normal scores of their ranks in each column."""
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[2]).T)
    with np.errstate(invalid="ignore"):
        return _scores(*_order(rows)).reshape(rows.shape).T.reshape(draws.shape)


def _rank_normalise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The normal scores of the values, and of their distances from the median."""
    count = x.shape[1] * x.shape[2]
    rows = x.reshape(-1, count)
    places, tied = _order(rows)
    distances = rows - rows.ravel()[places[:, [(count - 1) // 2, count // 2]]].sum(1, keepdims=True) / 2
    folded = _scores(*_order(np.abs(distances, out=distances)))
    return _scores(places, tied).reshape(x.shape), folded.reshape(x.shape)


def _rhat(x: np.ndarray) -> np.ndarray:
    n, means = x.shape[-1], x.mean(-1, keepdims=True)
    centred = x - means
    return np.sqrt(1 - 1 / n + (n - 1) * means[..., 0].var(-1, ddof=1) / np.vecdot(centred, centred).mean(-1))


def _autocovariances(centred: np.ndarray, few: bool) -> np.ndarray:
    n = centred.shape[-1]
    if few:
        products = [np.vecdot(centred[..., lag:], centred[..., : n - lag]) for lag in range(_FEW_LAGS)]
        return np.stack(products, -1).mean(1) / n
    size = min(factor << (max(2 * n // factor, 1) - 1).bit_length() for factor in (1, 3, 5))
    size = size if size >= 2 * n - 1 else 2 * size
    spectrum = np.fft.rfft(centred, size)
    return np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(1), size)[:, :n] / n


def _ess(x: np.ndarray, few: bool = True) -> np.ndarray:
    """Geyer's initial monotone sequence, on autocorrelations pooled over chains.

    It mostly ends within a few lags. Only the other columns take a Fourier transform.
    """
    chains, n = x.shape[1:]
    means, few = x.mean(-1, keepdims=True), few and n > 4 * _FEW_LAGS
    covariance = _autocovariances(x - means, few)
    within = covariance[:, :1] * n / (n - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1, ddof=1))
    correlation[:, 0] = 1
    lags = 2 * max((n - 1) // 2, 1)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    counted = np.logical_and.accumulate(pairs > 0, axis=1)
    unfinished = counted[:, -1].copy()
    counted[:, -1] = False
    ends = np.where(pairs >= 0, even, np.maximum(even, 0))
    last = np.take_along_axis(ends, counted.sum(1, keepdims=True), axis=1)[:, 0]
    time = 2 * np.where(counted, np.minimum.accumulate(pairs, axis=1), 0).sum(1) - 1 + last
    ess = chains * n / np.maximum(time, 1 / np.log10(chains * n))
    if few and unfinished.any():
        ess[unfinished] = _ess(x[unfinished], few=False)
    return ess


def split_rhat(draws: np.ndarray) -> np.ndarray:
    """(columns,), without the ranking that is slow for many areas."""
    return over_columns(lambda x: _rhat(_split(x)), draws)


def rhat_and_bulk_ess(draws: np.ndarray) -> np.ndarray:
    """(2, columns) from draws (chain, draw, ...)."""

    def both(x: np.ndarray) -> np.ndarray:
        scores, folded = _rank_normalise(_split(x))
        return np.stack([np.fmax(_rhat(scores), _rhat(folded)), _ess(scores)])

    return over_columns(both, draws)


def monte_carlo_error(draws: np.ndarray) -> np.ndarray:
    """The standard error of each column's mean."""

    def error(x: np.ndarray) -> np.ndarray:
        halves = _split(x)
        return halves.std((1, 2), ddof=1) / np.sqrt(_ess(halves))

    return over_columns(error, draws)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and the 95% quantile."""

    def tails(x: np.ndarray) -> np.ndarray:
        low, high = limits(x, 0.9)[..., None, None]
        return np.fmin(_ess(_split(x <= low).astype(float)), _ess(_split(x <= high).astype(float)))

    return over_columns(tails, draws)
