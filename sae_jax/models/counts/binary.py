"""Checks of the logistic and binomial models."""

import numpy as np

from sae_jax.models.counts.likelihood import CountsLikelihood


class BinaryLikelihood(CountsLikelihood):
    scale = "logit"

    def cumulant(self, eta: np.ndarray) -> np.ndarray:
        return np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta)))

    def moments(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        odds = np.exp(-np.abs(eta))
        return np.where(eta > 0, 1, odds) / (1 + odds), odds / (1 + odds) ** 2

    def new_totals(self, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A fractional effective size is rounded up, and the noise scaled back to its own variance."""
        trials = np.ceil(self.size**2 / self.squares - 1e-9).clip(1)
        noise = random.binomial(trials.astype(np.int64), mean) - trials * mean
        return self.size * mean + noise * np.sqrt(self.squares / trials)

    def as_direct(self, totals: np.ndarray) -> np.ndarray:
        return totals / self.by_area(self.size)
