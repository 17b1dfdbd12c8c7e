"""Everything that a Fit holds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import row_labels
from sae_jax.engine.convergence import Convergence


@dataclass(frozen=True, eq=False)
class Record:
    model: str
    method: str
    #: Plain values only, since they are saved as JSON: the formula, the options and the run.
    settings: Mapping[str, Any]
    #: The ids, direct, direct_se, estimate, se and in_sample; lower and upper unless there are draws.
    rows: pd.DataFrame
    convergence: Convergence
    #: None where they are summaries of the draws.
    parameters: pd.DataFrame | None = None
    draws: Mapping[str, np.ndarray] | None = None
    #: For each drawn quantity that is a parameter, the names of its entries.
    labels: Mapping[str, list[str]] = field(default_factory=dict)
    tests: pd.DataFrame | None = None
    statistics: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    #: The model's own arrays, with which it can check a fit that was loaded from a file.
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    #: Computes the log likelihood (chain, draw, observation) from this record, or None if it has none.
    #: The observations are the rows in the fit, or their areas in order of first appearance.
    log_likelihood: Callable[["Record"], np.ndarray | None] | None = None
    #: Makes the columns of the model's data, with a row for each of ``rows``.
    data: Callable[[], pd.DataFrame] = pd.DataFrame
    #: The user's own indicators by name. They are code, and so are not saved.
    functions: Mapping[str, Any] = field(default_factory=dict)

    def row_labels(self) -> np.ndarray:
        """A name for each row, as text."""
        return row_labels(self.rows)
