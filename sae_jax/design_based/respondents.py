"""The respondents of a survey, checked, and the design-based variances of their area means."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.checked import positive_column, positive_values, read_weights
from sae_jax.design_based.plan import by_group, read_plan
from sae_jax.design_based.replicate_weights import Replicates, read_replicates
from sae_jax.design_based.tables import Domains
from sae_jax.errors import InputError, listing, warn
from sae_kernels.design_based.means import Means, design_sizes
from sae_kernels.design_based.variance import Plan, total_variance


@dataclass(frozen=True, eq=False)
class Respondents:
    """The records with a response and some weight. The others still count among the clusters of ``plans``."""

    answered: np.ndarray  # (records,)
    response: np.ndarray
    weights: np.ndarray
    row: np.ndarray  # of the result
    n: np.ndarray  # (rows,)
    plans: list[Plan]  # of the stages
    deff: np.ndarray | None  # (rows,)
    replicates: Replicates | None

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.row, values, len(self.n))

    def variance(self, means: Means, calibrated: np.ndarray | bool = False) -> np.ndarray:
        """By replicates, by linearisation, or deff·s²/n.

        A ratio's s² is weighted, which gives p(1 − p); GREG's is not.
        """
        if self.replicates is not None:
            return self.replicates.variance(means.residuals, self.row, len(self.n))
        if self.deff is None:
            stages = [plan.stage(self.row, len(self.n)) for plan in self.plans]
            return total_variance(means.shares * means.residuals, self.row, len(self.n), stages)
        squares, n = means.residuals**2, np.maximum(self.n, 1)
        spread = np.where(calibrated, self.total(squares) / n, self.total(means.shares * squares))
        return np.asarray(self.deff * spread / n)

    def _cells(self) -> np.ndarray:
        """A number for each respondent's primary unit and row."""
        return np.asarray(self.plans[0].cluster.astype(np.int64) * len(self.n) + self.row)

    def degrees(self) -> np.ndarray:
        """The clusters with a respondent in each row, less one; with replicates, no more than of those."""
        rows, most = len(self.n), None if self.replicates is None else len(self.replicates.scale) - 1
        cells = np.unique(self._cells())
        return np.clip(np.bincount(cells % rows, minlength=rows) - 1, 0, most)

    def design_sizes(self, means: Means, variance: np.ndarray) -> np.ndarray:
        cells, cell = np.unique(self._cells(), return_inverse=True)
        return np.asarray(
            design_sizes(
                means,
                variance,
                self.response,
                self.weights,
                self.row,
                None if len(cells) == len(cell) else cell,
            )
        )

    def sizes(self) -> dict[str, np.ndarray]:
        return {"n": self.n, "weight_sum": self.total(self.weights)}


def read_respondents(
    frame: pd.DataFrame,
    response: np.ndarray,
    name: str,
    domains: Domains,
    *,
    weights: str | None,
    deff: Any,
    replication: dict[str, Any] | None = None,
    **design: Any,
) -> Respondents:
    """``design`` holds the keywords of ``read_plan``, and ``replication`` those of ``read_replicates``."""
    labels, answered = domains.labels[domains.row], ~np.isnan(response)
    stated, replication = (
        [k for k in ("strata", "clusters", "fpc") if design[k] is not None],
        replication or {},
    )
    for keyword, value in (("deff", deff), ("replicate_weights", replication.get("replicate_weights"))):
        if value is not None and stated:
            raise InputError(f"{keyword} stands in for the design, so drop either it or {listing(stated)}.")
        stated += [keyword] * (value is not None)
    given = None if weights is None else read_weights(frame, weights, labels)
    plans, implied = read_plan(frame, labels, **design)
    weight = implied if given is None else given
    missing, answered = ~answered & (weight > 0), answered & (weight > 0)
    if not answered.any():
        raise InputError(f"The response {name!r} is missing in every record.")
    if missing.any():
        warn(
            f"The response {name!r} is missing in {missing.sum():,} record(s), of area(s) "
            f"{listing(pd.unique(labels[missing]), 20)}. They are left out of the estimates and of n."
        )
    row = domains.row[answered]
    n = np.bincount(row, minlength=len(domains.keys))
    return Respondents(
        answered,
        response[answered],
        weight[answered],
        row,
        n,
        [plan._replace(cluster=plan.cluster[answered]) for plan in plans],
        None if deff is None else _design_effects(frame, deff, domains, n > 0),
        read_replicates(frame, labels, answered, (weights, weight), **replication),
    )


def _design_effects(frame: pd.DataFrame, deff: Any, domains: Domains, sampled: np.ndarray) -> np.ndarray:
    """A number, a column of the table of areas, or a column of the sample."""
    labels = domains.labels
    if not isinstance(deff, str) or (deff in domains.carried and deff not in frame):
        return np.asarray(positive_column(domains.carried, deff, "deff", labels, sampled))
    values = positive_values(frame, deff, "deff", labels[domains.row])
    return by_group(values, domains.row, labels, f"Column {deff!r} (`deff`)", "area(s)")


def record_areas(frame: pd.DataFrame, area: str) -> np.ndarray:
    """Each record's area, for messages."""
    if len(frame) == 0:
        raise InputError("The sample has no rows.")
    return np.asarray(columns.identifiers(frame, area, "area").to_numpy())
