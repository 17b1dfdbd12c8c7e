"""Checks of the binomial model. An area's density is that of its direct proportion."""

import numpy as np

from sae_jax.models.counts.binary import BinaryLikelihood
from sae_jax.results.record import Record


class BinomialLikelihood(BinaryLikelihood):
    def __init__(self, record: Record) -> None:
        from scipy.special import betaln

        super().__init__(record)
        # The binomial coefficient times ñ + 1, which spreads the ñ + 1 outcomes' masses over 0 to 1.
        self.constant = self.by_area(-betaln(self.total + 1, self.size - self.total + 1))
        self._known = record.arrays["fraction"][self.observed]

    def known_shares(self) -> np.ndarray:
        return self._known
