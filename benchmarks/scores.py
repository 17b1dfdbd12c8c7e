"""Scoring draws: effective sample size, and agreement between two samplers.

ArviZ takes one column at a time, which is slow for thousands. So the package's version of the same estimator
finds the slowest columns, and ArviZ scores those.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from sae_jax.engine.agreement import agreement as agreement
from sae_jax.engine.agreement import posterior_means as posterior_means
from sae_jax.engine.diagnostics import rhat_and_bulk_ess

CANDIDATES = 6


def columns(draws: Mapping[str, np.ndarray], quantities: Sequence[str]) -> np.ndarray:
    """The named quantities side by side, as (chain, draw, column)."""
    return np.concatenate([draws[name].reshape(*draws[name].shape[:2], -1) for name in quantities], axis=2)


def _broken(values: np.ndarray) -> np.ndarray:
    """The columns that are not finite, or in which a chain never moves."""
    spread = np.ptp(values, axis=1)
    return ~(np.isfinite(spread) & (spread > 0)).all(axis=0)


def slowest_columns(values: np.ndarray) -> np.ndarray:
    """The few columns with the smallest bulk ESS, broken ones first."""
    if values.shape[2] <= CANDIDATES:
        return values
    ess = np.where(_broken(values), 0, rhat_and_bulk_ess(values)[1])
    return values[..., np.argsort(ess)[:CANDIDATES]]


def smallest_bulk_ess(values: np.ndarray) -> float:
    """ArviZ's smallest bulk ESS over the columns; zero if any is broken."""
    import arviz
    import xarray

    if _broken(values).any():
        return 0.0
    dataset = xarray.Dataset({"values": (("chain", "draw", "column"), slowest_columns(values))})
    return float(np.min(np.asarray(arviz.ess(dataset, method="bulk")["values"])))
