"""How the errors of a fit without draws go together. Its record holds that in two arrays.

A row's error, over its se, is its row of ``error_loadings`` (rows, few) times errors that all rows share,
plus what is left of its own. Rows with the same entry of ``error_sources`` have the same own error.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sae_kernels.core.arrays import segment_sum
from sae_kernels.core.model import Shared


class Correlations(NamedTuple):
    loadings: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, shared: Shared) -> "Correlations":
        loadings = np.asarray(shared.gradient)
        if shared.covariance is not None:
            values, axes = np.linalg.eigh(np.nan_to_num(shared.covariance))
            loadings = loadings @ (axes * np.sqrt(values.clip(0)))
        if shared.others is not None:
            loadings = np.column_stack([loadings, shared.others])
        whole = np.fmax(shared.mse, (loadings**2).sum(1))
        return cls.of_loadings(loadings, whole)

    @classmethod
    def of_loadings(cls, loadings: np.ndarray, mse: np.ndarray) -> "Correlations":
        """From loadings on the scale of the estimates, where each row has an error of its own."""
        return cls(loadings / np.sqrt(np.where(mse > 0, mse, np.inf))[:, None], np.arange(len(mse)))

    @classmethod
    def among(cls, arrays: Mapping[str, np.ndarray]) -> "Correlations | None":
        return cls(arrays["error_loadings"], arrays["error_sources"]) if "error_loadings" in arrays else None

    def arrays(self) -> dict[str, np.ndarray]:
        return {"error_loadings": self.loadings, "error_sources": self.sources}

    def of_sums(self, errors: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
        """The loadings (groups, few) and the variances (groups,) of sums of rows with these errors."""
        shared = segment_sum(errors[:, None] * self.loadings, group, groups)
        pairs, pair = np.unique(self.sources.astype(np.int64) * groups + group, return_inverse=True)
        own = np.bincount(pair, errors * np.sqrt((1 - (self.loadings**2).sum(1)).clip(0)))
        return shared, (shared**2).sum(1) + np.bincount(pairs % groups, own**2, groups)
