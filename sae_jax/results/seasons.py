"""The draws of a seasonal fit, without their seasonal component."""

from collections.abc import Iterator, Mapping

import numpy as np

from sae_kernels.effects.seasonal import SEASONAL_EFFECT

#: Columns of the estimates: the seasonally adjusted estimate, and its se.
ADJUSTED = "seasonally_adjusted", "seasonally_adjusted_se"
_CHUNK = 2**16


def without_seasons(draws: Mapping[str, np.ndarray], name: str) -> Iterator[np.ndarray]:
    """(some draws, rows) at a time, chain after chain. ``name`` is that of the link."""
    theta, seasonal = (draws[key].reshape(-1, draws[key].shape[-1]) for key in ("theta", SEASONAL_EFFECT))
    step = max(_CHUNK // theta.shape[1], 1)
    for start in range(0, len(theta), step):
        own, effect = theta[start : start + step], seasonal[start : start + step].astype(float)
        if name == "identity":
            yield own - effect
        else:
            scaled = own * np.exp(-effect)
            yield scaled if name == "log" else scaled / (1 - own + scaled)


def moments_without_seasons(draws: Mapping[str, np.ndarray], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation of each row."""
    origin, count = next(without_seasons(draws, name))[0], np.prod(draws["theta"].shape[:2])
    total, squares = np.zeros((2, len(origin)))
    for chunk in without_seasons(draws, name):
        chunk -= origin
        total, squares = total + chunk.sum(0), squares + np.einsum("sr,sr->r", chunk, chunk)
    return origin + total / count, np.sqrt(np.maximum(squares - total**2 / count, 0) / (count - 1))
