"""Checks of y ~ N(θ, ψ), θ ~ N(x'β, A), where ψ is known or drawn."""

from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.likelihood import Chunk, Likelihood, Predicted
from sae_jax.results.record import Record
from sae_kernels.core.transforms import back_transform, logit_moments, squared_slope
from sae_kernels.mixed.structure import SPATIAL_EFFECT


class AreaLikelihood(Likelihood):
    arrays = ("design", "value", "variance")
    quantities: ClassVar[tuple[str, ...]] = ("beta", "area_variance", "sampling_variance")

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.design, self.value, self.variance = (record.arrays[name][self.observed] for name in self.arrays)
        self.scale = record.settings.get("transform")
        slope = squared_slope(self.scale, record.rows["direct"].to_numpy(float)[self.observed])
        # The arcsine's Jacobian is infinite at 0 and 1, so there the density stays on the model's scale.
        self.at_bound = slope == 0
        self.log_jacobian = -np.log(np.where(self.at_bound, 1, slope)) / 2

    def _parts(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y − x'β, A and ψ, which broadcast to (draw, area)."""
        residual = self.value - chunk["beta"] @ self.design.T
        if self.offsets:
            residual -= chunk["offset"][:, self.observed]
        return residual, self._effect_variance(chunk), chunk.get("sampling_variance", self.variance)

    def _effect_variance(self, chunk: Chunk) -> np.ndarray:
        """That of θ about x'β."""
        return chunk["area_variance"][:, None]

    def log_density(self, chunk: Chunk) -> np.ndarray:
        residual, area_variance, variance = self._parts(chunk)
        if SPATIAL_EFFECT in chunk:
            return self._log_normal(
                *self.offsets.released(chunk, self.observed, residual, area_variance + variance)
            )
        return self._log_normal(residual, area_variance + variance)

    def _log_normal(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self.log_jacobian - (np.log(2 * np.pi * variance) + residual**2 / variance) / 2

    @cached_property
    def _basis(self) -> np.ndarray:
        return np.linalg.qr(self.design)[0]

    def log_ordinate(self, chunk: Chunk) -> np.ndarray:
        """Of each area given the others and the variances. Integrating out β too steadies the outliers.

        With leverage h, the residual from the weighted fit to the other areas is the full fit's over
        1 − h, and so is its variance.
        """
        if SPATIAL_EFFECT in chunk:
            return self.log_density(chunk)
        residual, area_variance, variance = self._parts(chunk)
        basis, weight = self._basis, 1 / (area_variance + variance)
        covariance = np.linalg.inv(np.stack([(weight * column) @ basis for column in basis.T], axis=1))
        residual -= np.einsum("sjk,sk->sj", covariance, (weight * residual) @ basis) @ basis.T
        spread = sum(column * (covariance[:, j] @ basis.T) for j, column in enumerate(basis.T))
        spare = np.maximum(1 - weight * spread, np.finfo(float).eps)
        return self._log_normal(residual / spare, 1 / (weight * spare))

    def without_ordinate(self) -> np.ndarray:
        """An area of leverage 1 alone determines a coefficient, so the others predict nothing of it."""
        leverage = (self._basis**2).sum(axis=1)
        return self.at_bound | (leverage > 1 - 1e-9)

    def _errors(self, chunk: Chunk, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(y − θ)/√ψ and √ψ. θ is drawn again given the rest, since a clipped draw cannot be undone."""
        residual, area_variance, variance = self._parts(chunk)
        total, sd = np.maximum(area_variance + variance, np.finfo(float).tiny), np.sqrt(variance)
        noise = random.standard_normal(residual.shape)
        return residual * sd / total + np.sqrt(area_variance / total) * noise, sd

    def tail_probability(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """A replicate's discrepancy is χ² whatever θ is. Exact areas have no error to count."""
        from scipy.special import chdtrc

        errors, sd = self._errors(chunk, random)
        noisy = np.broadcast_to(sd > 0, errors.shape)
        if not noisy.any():
            raise InputError("Every direct estimate is exact, so there is no sampling error to check.")
        return chdtrc(noisy.sum(axis=1), (errors**2 * noisy).sum(axis=1))

    def replicate(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        errors, sd = self._errors(chunk, random)
        value = self.value + sd * (random.standard_normal(errors.shape) - errors)
        return np.asarray(back_transform(self.scale, value))

    def error_variances(self) -> np.ndarray:
        """The estimate of ψ."""
        drawn = "sampling_variance" in (self.record.draws or {})
        return self.estimate_of("sampling_variance") if drawn else self.variance

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """The estimates of ψ and of A + ψ."""
        if not np.isfinite(area_variance := self.estimate_of("area_variance")).all():
            raise InputError("The area variance has no posterior mean: set prior='half-normal'.")
        centre = {"area_variance": np.ravel(area_variance), "beta": self.estimate_of("beta")[None]}
        return (variance := self.error_variances()), self._effect_variance(centre)[0] + variance

    def regression(self) -> np.ndarray:
        return self.design @ self.estimate_of("beta")

    def residuals(self) -> np.ndarray:
        if self.offsets:
            return self.record.arrays["deletion_residuals"][self.observed]
        return (self.value - self.regression()) / np.sqrt(self._variances[1])

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        areas, total = pd.Index(self.record.rows["area"][self.observed]), self._variances[1]
        return areas, self.residuals(), self.design / np.sqrt(np.where(total > 0, total, np.inf))[:, None]

    def survey(self) -> np.ndarray:
        return self.value[None]

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        values = random.normal(self.regression(), np.sqrt(self._variances[1]), (count, len(self.value)))
        return values.clip(0, np.pi / 2) if self.scale == "arcsine" else values

    def predict(self, surveys: np.ndarray) -> Predicted:
        variance, total = self._variances
        total = np.where(total > 0, total, np.inf)
        pull = (surveys - self.regression()) / total
        estimate, spread = surveys - variance * pull, variance * (1 - variance / total)
        scores = pull @ self.design, (pull**2).sum(1, keepdims=True)
        return Predicted(back_transform(self.scale, surveys), self._mean_of(estimate, spread), *scores)

    def _mean_of(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean on the original scale, of a normal on the model's."""
        if self.scale == "log":
            return np.exp(mean + variance / 2)
        if self.scale == "arcsine":
            return (1 - np.cos(2 * mean) * np.exp(-2 * variance)) / 2
        return logit_moments(mean, variance)[0] if self.scale == "logit" else mean
