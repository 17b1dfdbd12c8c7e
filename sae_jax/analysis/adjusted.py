"""What benchmarking, raking and splitting share: going through the draws, and making the new Fit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import collected
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.seasons import ADJUSTED
from sae_jax.results.summaries import SUMMARY_COLUMNS, interval, warn_of_unsteady_means
from sae_kernels.effects.seasonal import SEASONAL_EFFECT

_CHUNK = 2**19  # numbers in the draws that are adjusted at once


def in_chunks(values: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows of ``values`` at a time, in float64, for work that makes each ``width`` long."""
    length = max(1, _CHUNK // width)
    for start in range(0, len(values), length):
        rows = slice(start, start + length)
        yield rows, values[rows].astype(np.float64)


def starting_rows(fit: Fit) -> pd.DataFrame:
    """The estimates, with the model's own kept as ``unadjusted`` through every adjustment."""
    rows = fit.estimates.drop(columns="cv")
    return rows if "unadjusted" in rows else rows.assign(unadjusted=rows["estimate"])


def summarised(rows: pd.DataFrame, theta: np.ndarray) -> pd.DataFrame:
    """The MSE is the variance of the adjusted draws plus the squared shift from the model's estimate."""
    flat = theta.reshape(-1, theta.shape[2])
    mean, step = flat.mean(0), max(1, _CHUNK // flat.shape[1])
    squares = sum(((flat[i : i + step] - mean) ** 2).sum(0) for i in range(0, len(flat), step))
    se = np.sqrt(squares / (len(flat) - 1) + (mean - rows["unadjusted"].to_numpy()) ** 2)
    lower, upper = interval(theta)
    return rows.assign(estimate=mean, se=se, lower=lower, upper=upper)


def total_columns(rows: pd.DataFrame) -> dict[str, str]:
    """Any columns that are a summary times the area's population, each with that summary."""
    names = {"total": "estimate"} | {f"total_{name}": name for name in SUMMARY_COLUMNS[1:]}
    return {name: summary for name, summary in names.items() if name in rows and "total" in rows}


def adjusted_fit(
    record: Record, rows: pd.DataFrame, theta: np.ndarray | None, history: str, **parts: Any
) -> Fit:
    """The parameters and the verdict on convergence stay those of the original run.

    A seasonal component does not follow the new estimates, and so is left behind.
    """
    rows = rows.drop(columns=[*ADJUSTED], errors="ignore")
    settings = {**record.settings, "adjustments": [*record.settings.get("adjustments", ()), history]}
    if theta is not None:
        theta.flags.writeable = False
        parts["draws"] = {**(record.draws or {}), "theta": theta}
        parts["draws"].pop(SEASONAL_EFFECT, None)
        warn_of_unsteady_means(record.rows, "the adjusted estimates and their errors")
    kept = (*record.warnings, *collected())
    return Fit(replace(record, rows=rows, settings=settings, warnings=kept, log_likelihood=None, **parts))


def amount_text(weights: Any, offset: float) -> str:
    """What was added up, for the history."""
    value = f"(estimate - {offset:g})" if offset else "estimate"
    return value if weights is None else f"{weights if isinstance(weights, str) else 'weight'} * {value}"
