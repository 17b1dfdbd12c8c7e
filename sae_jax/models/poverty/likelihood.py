"""Checks of the model behind a poverty map. Each row has those of its area, on the transformed scale."""

import numpy as np
import pandas as pd

from sae_jax.models.likelihood import Likelihood
from sae_jax.results.record import Record


class PovertyLikelihood(Likelihood):
    arrays = ("area_residuals", "design", "respondents")

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        area, self._ids = pd.factorize(record.rows["area"])
        self._area = area[self.observed]
        self.scale = None if record.settings["transform"] == "none" else record.settings["transform"]

    def residuals(self) -> np.ndarray:
        return np.asarray(self.record.arrays["area_residuals"][self._area])

    def regression(self) -> np.ndarray:
        return np.asarray(self.record.arrays["design"][self._area] @ self.estimate_of("beta"))

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        sampled = np.unique(self._area)
        residuals, design, n = (self.record.arrays[name][sampled] for name in self.arrays)
        total = self.estimate_of("area_variance") + self.estimate_of("unit_variance") / n
        return self._ids[sampled], residuals, design / np.sqrt(total)[:, None]
