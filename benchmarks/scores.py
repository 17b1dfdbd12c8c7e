"""Scoring draws with ArviZ: effective sample size, and agreement between two samplers."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np

FALSE_ALARM_RATE = 0.001
COLUMNS_AT_ONCE = 256


def columns(draws: Mapping[str, np.ndarray], quantities: Sequence[str]) -> np.ndarray:
    """The named quantities side by side, as (chain, draw, column)."""
    return np.concatenate([draws[name].reshape(*draws[name].shape[:2], -1) for name in quantities], axis=2)


def _chunks(values: np.ndarray) -> list[np.ndarray]:
    """Views of a few columns each, so that scoring a long panel takes little memory."""
    return np.split(values, range(COLUMNS_AT_ONCE, values.shape[2], COLUMNS_AT_ONCE), axis=2)


def _ess(values: np.ndarray, method: str) -> np.ndarray:
    import arviz
    import xarray

    dataset = xarray.Dataset({"values": (("chain", "draw", "column"), values)})
    return np.asarray(arviz.ess(dataset, method=method)["values"])


def smallest_bulk_ess(values: np.ndarray) -> float:
    """The smallest bulk ESS over the columns; zero if any is not finite or a chain never moves."""
    if not np.isfinite(values).all() or (np.ptp(values, axis=1) == 0).any():
        return 0.0
    return float(min(_ess(chunk, "bulk").min() for chunk in _chunks(values)))


def posterior_means(values: np.ndarray) -> dict[str, list[float]]:
    """Each column's `mean`, and its Monte Carlo standard error `mcse`."""
    mcse = np.concatenate([x.std(axis=(0, 1), ddof=1) / np.sqrt(_ess(x, "mean")) for x in _chunks(values)])
    return {"mean": values.mean(axis=(0, 1)).tolist(), "mcse": mcse.tolist()}


def agreement(first: Mapping[str, list[float]], second: Mapping[str, list[float]]) -> tuple[bool, float]:
    """Whether two results of `posterior_means` agree, and their largest gap in Monte Carlo errors.

    The limit is Bonferroni's, so two exact samplers fail about once in a thousand comparisons.
    """
    gaps = np.abs(np.subtract(first["mean"], second["mean"])) / np.hypot(first["mcse"], second["mcse"])
    limit = NormalDist().inv_cdf(1 - FALSE_ALARM_RATE / (2 * gaps.size))
    return bool(gaps.max() <= limit), float(gaps.max())
