"""What the study forms of the linear unit-level models share. A sample's ``records`` are its responses."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.models import options
from sae_jax.models.base import Model
from sae_jax.models.batched._pieces import rebuild, responses
from sae_jax.models.batched.protocol import Batched, Estimates, Sample
from sae_jax.models.linear_units import LinearUnitModel
from sae_jax.results.summaries import NORMAL_QUANTILE
from sae_kernels.core.units import Units
from sae_kernels.nested_error.data import Summary


class Records(NamedTuple):
    """Where the answered records lie."""

    position: Any  # (records,)
    count: Any  # (areas,)
    fraction: Any  # (areas,)

    def means(self, values: Array) -> Array:
        """0 for an area without records."""
        return jax.ops.segment_sum(values, self.position, len(self.count)) / jnp.maximum(self.count, 1)

    def moments(self, values: Array) -> tuple[Array, Array]:
        """Each area's mean, and its mean squared deviation."""
        mean = self.means(values)
        return mean, self.means((values - mean[self.position]) ** 2)

    def sample(self, truth: Array, values: Array) -> Sample:
        mean, spread = self.moments(values)
        variance = (1 - self.fraction) * spread / jnp.maximum(self.count - 1, 1)
        known = (self.count > 1) | (self.fraction == 1)
        return Sample(
            truth, jnp.where(self.count > 0, mean, jnp.nan), jnp.where(known, variance, jnp.nan), values
        )


class Regression(NamedTuple):
    """All that turns responses into sufficient statistics."""

    records: Records
    matrix: Any  # (records, p), whitened
    within: Any  # (records, p): an orthonormal basis of the covariates' deviations from their area's means
    target: Any  # (areas, p): the whitened covariates at which θ is estimated
    rotation: Any  # (p, p), to the user's coefficients
    summary: Summary

    def standardised(self, sample: Sample) -> tuple[Summary, Units]:
        value, records = responses(sample, len(self.matrix)), self.records
        least_squares = value @ self.matrix / len(value)
        residual = value - self.matrix @ least_squares
        scale = jnp.sqrt(jnp.mean(residual**2))
        mean = records.means(residual / scale)
        deviations = residual / scale - mean[records.position]
        contrast = deviations @ self.within
        squares = ((deviations - self.within @ contrast) ** 2).sum()
        scale = jnp.where(scale > 1e-13 * jnp.abs(value).max(), scale, jnp.nan)
        units = Units(
            self.target @ least_squares, scale, scale * self.rotation, self.rotation @ least_squares
        )
        return self.summary._replace(mean=mean, contrast=contrast, squares=squares), units


def unless_refused(usable: Array, units: Units) -> Units:
    """Units that make every estimate NaN where the model would refuse the sample."""
    return replace(units, scale=jnp.where(usable, units.scale, jnp.nan))


def normal_estimates(units: Units, estimate: Array, mse: Array, converged: Array) -> Estimates:
    centre, se = units.origin + units.scale * estimate, units.scale * jnp.sqrt(mse)
    margin = NORMAL_QUANTILE * se
    return Estimates(centre, se, centre - margin, centre + margin, converged & jnp.isfinite(units.scale))


class BatchedRecords(Batched):
    model: LinearUnitModel

    def _records(self) -> Records:
        model = self.model
        return options.cast(Records(model._position, model._count, model._fraction), "float64")

    def _regression(self, target: np.ndarray) -> Regression:
        model, summary = self.model, self.model._summary
        matrix, root = model._whitened.matrix[model._answered], np.asarray(summary.root)
        lengths = (root**2).sum(1)
        within = (matrix - summary.design[model._position]) @ root.T / np.where(lengths > 0, lengths, 1)
        return Regression(self._records(), matrix, within, target, model._whitened.to_coefficients, summary)

    def frame(self, sample: Sample) -> pd.DataFrame:
        values = np.asarray(responses(sample, len(self.model._position)))
        return self.model._simulated(values, np.asarray(sample.truth))

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        return rebuild(self.model, frame, population=self.model._population_source)
