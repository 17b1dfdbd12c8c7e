"""The checks are those of its normal direct estimates, but for noisy covariates and heavy tails."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sae_jax.models.area_level.likelihood import AreaLikelihood
from sae_jax.models.fay_herriot.robust import effect_of
from sae_jax.models.likelihood import Chunk, Likelihood, Predicted
from sae_jax.results.record import Record
from sae_kernels.core.transforms import back_transform
from sae_kernels.effects.heavy_tailed import LOCAL


class FayHerriotLikelihood(AreaLikelihood):
    @classmethod
    def of(cls, record: Record) -> Likelihood:
        if effect_of(record.settings):
            return _HeavyTails(record)
        return (_NoisyCovariates if "covariate_variance" in record.arrays else AreaLikelihood)(record)


class _NoisyCovariates(AreaLikelihood):
    def _effect_variance(self, chunk: Chunk) -> np.ndarray:
        errors = self.record.arrays["covariate_variance"][self.observed]
        return chunk["area_variance"][:, None] + chunk["beta"] ** 2 @ errors.T

    def log_ordinate(self, chunk: Chunk) -> np.ndarray:
        """β is in the variance, and so does not integrate out."""
        return self.log_density(chunk)


class _HeavyTails(AreaLikelihood):
    """An area's density has its local variance integrated out, for that is all but set by its own data."""

    quantities = (*AreaLikelihood.quantities, LOCAL)

    @cached_property
    def _lattice(self) -> tuple[np.ndarray, np.ndarray]:
        effect = effect_of(self.record.settings)
        assert effect is not None
        return effect.lattice()

    def _effect_variance(self, chunk: Chunk) -> np.ndarray:
        local = chunk[LOCAL][:, self.observed] if LOCAL in chunk else 1
        return chunk["area_variance"][:, None] * local

    def _components(
        self, residual: np.ndarray, variance: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """At each local variance: the precision of y, and its share in the density times √(2π)."""
        half_squares = -(residual**2) / 2
        for local, weight in zip(*self._lattice, strict=True):
            precision = 1 / (self.variance + local * variance)
            yield precision, weight * np.sqrt(precision) * np.exp(half_squares * precision)

    def log_density(self, chunk: Chunk) -> np.ndarray:
        parts = self._components(self.value - chunk["beta"] @ self.design.T, chunk["area_variance"][:, None])
        density = sum(share for _, share in parts) / np.sqrt(2 * np.pi)
        return self.log_jacobian + np.log(np.maximum(density, np.finfo(float).tiny))

    def log_ordinate(self, chunk: Chunk) -> np.ndarray:
        return self.log_density(chunk)

    def residuals(self) -> np.ndarray:
        """The normal scores of the direct estimates under their heavy-tailed distribution."""
        from scipy.special import ndtr, ndtri

        (locals_, weights), residual = self._lattice, self.value - self.regression()
        spreads = np.sqrt(self.variance + locals_[:, None] * self.estimate_of("area_variance"))
        return -np.sign(residual) * ndtri(weights @ ndtr(-abs(residual) / spreads))

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        """Each area keeps about its own local variance, or one far draw would decide a whole survey."""
        assert self.record.draws is not None
        draws = self.record.draws
        chosen = tuple(random.integers(length, size=count) for length in draws[LOCAL].shape[:2])
        variance = self._effect_variance({name: draws[name][chosen] for name in ("area_variance", LOCAL)})
        values = random.normal(self.regression(), np.sqrt(self.variance + variance))
        return values.clip(0, np.pi / 2) if self.scale == "arcsine" else values

    def predict(self, surveys: np.ndarray) -> Predicted:
        residual, sums = surveys - self.regression(), np.zeros((4, *surveys.shape))
        for precision, share in self._components(residual, self.estimate_of("area_variance")):
            kept = self.variance * precision
            mean = self._mean_of(surveys - kept * residual, self.variance * (1 - kept))
            sums += [
                share,
                share * mean,
                share * precision,
                share * (1 - kept) * (residual**2 * precision - 1),
            ]
        estimate, precision, score = sums[1:] / np.maximum(sums[0], np.finfo(float).tiny)
        scores = (precision * residual) @ self.design, score.sum(1, keepdims=True)
        return Predicted(back_transform(self.scale, surveys), estimate, *scores)
