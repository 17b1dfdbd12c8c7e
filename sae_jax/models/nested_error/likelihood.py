"""Checks of the nested-error model, on the areas' sample means ȳ ~ N(x̄'β + v, σ²/n).

These are independent of the deviations within areas. So an area's CPO is the density of its mean given
all the rest, and compares with that of an area-level model.
"""

import numpy as np

from sae_jax.data.headings import heading
from sae_jax.models.area_level.likelihood import AreaLikelihood
from sae_jax.models.likelihood import Chunk


class NestedErrorLikelihood(AreaLikelihood):
    """The array ``variance`` holds 1/n, or under weights Σw²/(Σw)²."""

    quantities = ("beta", "area_variance", "unit_variance")
    of_units = True

    def _parts(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residual, area_variance, inverse_count = super()._parts(chunk)
        return residual, area_variance, chunk["unit_variance"][:, None] * inverse_count

    def log_ordinate(self, chunk: Chunk) -> np.ndarray:
        return self.log_density(chunk)

    def without_ordinate(self) -> np.ndarray:
        return self.record.arrays["leverage"][self.observed] > 1 - 1e-9

    def error_variances(self) -> np.ndarray:
        return self.estimate_of("unit_variance") * self.variance

    def known_shares(self) -> np.ndarray | float:
        if "fraction" in self.record.arrays:
            return self.record.arrays["fraction"][self.observed]
        table = self.record.data()  # older saved fits have only the population's table
        name = heading(self.record.settings.get("population_size") or "population_size", table.columns)
        return 1 / (self.variance * table[name].to_numpy(float)[self.observed]) if name in table else 0.0
