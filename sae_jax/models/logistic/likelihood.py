"""Checks of the logistic model.

An area's density is that of its respondents' answers, each to the power of its weight. It has no binomial
coefficients, so that models which collapse the respondents to different cells can be compared.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sae_jax.models.counts.binary import BinaryLikelihood
from sae_jax.models.likelihood import Chunk


class LogisticLikelihood(BinaryLikelihood):
    of_units = True
    of_answers = True

    @cached_property
    def _as_weighted(self) -> BinaryLikelihood:
        """Effective sizes differ between models, so densities at those sizes could not be compared."""
        arrays = {name: values for name, values in self.record.arrays.items() if name != "cell_dispersion"}
        return BinaryLikelihood(replace(self.record, arrays=arrays))

    def log_density(self, chunk: Chunk) -> np.ndarray:
        if "cell_dispersion" not in self.record.arrays:
            return super().log_density(chunk)
        return self._as_weighted.log_density(chunk)
