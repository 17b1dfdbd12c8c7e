"""Checks of the Poisson model. With a dispersion φ, a count over φ is taken to be Poisson."""

import numpy as np

from sae_jax.models.counts.likelihood import CountsLikelihood
from sae_jax.results.record import Record


class PoissonLikelihood(CountsLikelihood):
    scale = "log"

    def __init__(self, record: Record) -> None:
        from scipy.special import gammaln

        super().__init__(record)
        # Counts are φ apart, but 0 keeps all its mass, or a zero would tell against any dispersion.
        spacing = np.log(self.dispersion) * (self.total > 0)
        self.constant = self.by_area(self.total * np.log(self.size) - gammaln(self.total + 1) - spacing)

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, 300))

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rate = self.cumulant(eta)
        return rate, rate

    def new_totals(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        return random.poisson(self.size * mean).astype(float)

    def as_direct(self, totals: np.ndarray) -> np.ndarray:
        return totals * self.dispersion
