"""Checks of y ~ N(θ, R) and θ ~ N(Xβ, G). An observation is one response of one area, given its others."""

from functools import cached_property

import numpy as np
import pandas as pd

from sae_jax.models.likelihood import Chunk, Likelihood, Predicted
from sae_jax.results.indicators import chosen_in
from sae_jax.results.record import Record


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...ab,...b->...a", matrices, vectors)


class MultivariateLikelihood(Likelihood):
    """The record may hold the rows of only some responses. Its arrays always hold all."""

    arrays = ("design", "value", "variance", "correlation")
    quantities = ("beta", "area_variance", "area_correlation")

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        self.design, value, variance, correlation = (record.arrays[name] for name in self.arrays)
        self.seen, chosen = ~np.isnan(value), chosen_in(record.settings)
        self.value, self.both = np.nan_to_num(value), self.seen[:, :, None] & self.seen[:, None]
        spread = np.sqrt(np.where(self.seen, variance, 1))
        self.errors = spread[:, :, None] * correlation * spread[:, None]
        self.wanted = np.isin(
            record.settings["responses"], chosen[1] if chosen else record.rows["response"].unique()
        )
        self.cells = self.seen & self.wanted

    def _covariance(self, chunk: Chunk) -> np.ndarray:
        """G (draw, 1, k, k)."""
        spread, (rows, columns) = np.sqrt(chunk["area_variance"]), np.triu_indices(self.seen.shape[1], 1)
        correlation = np.tile(np.eye(spread.shape[1]), (len(spread), 1, 1))
        correlation[:, rows, columns] = correlation[:, columns, rows] = chunk.get("area_correlation", 0)
        return (spread[:, :, None] * correlation * spread[:, None])[:, None]

    def _parts(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """Xβ (draw, m, k), and the precision of the observed y (draw, m, k, k)."""
        precision = np.linalg.inv(self.errors + self.both * self._covariance(chunk)) * self.both
        return np.tensordot(chunk["beta"], self.design, (1, 2)), precision

    def _given_the_others(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        """(draw, observation): the standardised residuals, and their precisions."""
        mean, precision = self._parts(chunk)
        own = np.diagonal(precision, axis1=2, axis2=3)[:, self.cells]
        return _times(precision, self.value - mean)[:, self.cells] / np.sqrt(own), own

    def log_density(self, chunk: Chunk) -> np.ndarray:
        residual, precision = self._given_the_others(chunk)
        return (np.log(precision / (2 * np.pi)) - residual**2) / 2

    def without_ordinate(self) -> np.ndarray:
        """A cell of leverage 1 alone determines a coefficient, so the others predict nothing of it."""
        design = self.design[self.seen]
        leverage = (np.linalg.qr(design / abs(design).max(0))[0] ** 2).sum(1)
        return leverage[self.cells[self.seen]] > 1 - 1e-9

    def _new_errors(self, random: np.random.Generator, count: int) -> np.ndarray:
        return _times(np.linalg.cholesky(self.errors), random.standard_normal((count, *self.value.shape)))

    def _new_truths(
        self, chunk: Chunk, mean: np.ndarray, random: np.random.Generator, count: int
    ) -> np.ndarray:
        spread = np.sqrt(np.where(chunk["area_variance"] > 0, chunk["area_variance"], 1))[:, None]
        values, axes = np.linalg.eigh(self._covariance(chunk) / spread[..., None] / spread[..., None, :])
        return mean + spread * _times(
            axes, np.sqrt(values.clip(0)) * random.standard_normal((count, *self.value.shape))
        )

    def _own_errors(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """y − θ (draw, m, k), for θ drawn again given the parameters."""
        (mean, precision), count = self._parts(chunk), len(chunk["beta"])
        errors = self._new_errors(random, count)
        gap = self.value - self._new_truths(chunk, mean, random, count) - errors
        return errors + _times(self.errors, _times(precision, gap))

    def tail_probability(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        from scipy.special import chdtrc

        both, errors = self.cells[:, :, None] & self.cells[:, None], self._own_errors(chunk, random)
        precision = np.linalg.inv(np.where(both, self.errors, np.eye(len(self.wanted)))) * both
        return chdtrc(self.cells.sum(), (errors * _times(precision, errors)).sum((1, 2)))

    def replicate(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        errors = self._own_errors(chunk, random)
        return (self.value - errors + self._new_errors(random, len(errors)))[:, self.cells]

    @cached_property
    def _centre(self) -> Chunk:
        return {name: self.estimate_of(name)[None] for name in self.quantities if name in self.record.labels}

    def regression(self) -> np.ndarray:
        return self.design[self.cells] @ self.estimate_of("beta")

    def residuals(self) -> np.ndarray:
        return self._given_the_others(self._centre)[0][0]

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """For a record of one response."""
        residual, precision = (each[0] for each in self._given_the_others(self._centre))
        design = self.design[self.cells] * np.sqrt(precision)[:, None]
        return pd.Index(self.record.rows["area"][self.observed]), residual, design[:, design.any(0)]

    def survey(self) -> np.ndarray:
        return self.value[None]

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        mean = self._parts(self._centre)[0]
        return self._new_truths(self._centre, mean, random, count) + self._new_errors(random, count)

    def predict(self, surveys: np.ndarray) -> Predicted:
        mean, precision = self._parts(self._centre)
        pull, (rows, columns) = _times(precision, surveys - mean), np.triu_indices(len(self.wanted))
        estimate, free = (
            mean + _times(self._covariance(self._centre), pull),
            (rows == columns) | self.record.settings["correlated"],
        )
        scores = np.tensordot(pull, self.design, 2), (pull[..., rows[free]] * pull[..., columns[free]]).sum(1)
        return Predicted(surveys[:, self.cells], estimate[:, self.cells], *scores)
