"""A panel whose area effect is spatial, or has further levels beside it.

The rows are the cells of the grid, area by area. An area's local coefficients are its effects r (T,).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.regression import inverse_root
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects, Rows
from sae_kernels.mixed.sites import Blocks
from sae_kernels.time_series import likelihood
from sae_kernels.time_series.approximation import first_mean
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.model import Standardised

_STEP = 1e-6  # of the differences that give the errors' slopes


def _on_grid(eta: Any, data: Data) -> Any:
    """η (..., T, m), from the rows' predictors (..., n)."""
    return data.offset + eta.reshape(*eta.shape[:-1], *data.offset.shape[::-1]).mT


def _blocks(data: Data, steepness: Any, extra: Any, centre: Any, slope: Any) -> Blocks:
    """From the standardised errors' slopes, a further precision, and a gradient at a centre; all (T, m)."""
    xp, (_, observed, precision, *_) = namespace(data), data.survey
    precision = precision if precision.ndim == 2 else xp.moveaxis(precision, 2, 0)
    precision = steepness.T[:, :, None] * precision * steepness.T[:, None]
    inverse = inverse_root(precision + xp.where(observed, extra, 1).T[:, :, None] * np.eye(len(observed)))
    root = dot(inverse, precision + (observed * extra).T[:, :, None] * np.eye(len(observed)))
    response = dot(root, (centre - data.offset).T[..., None]) + dot(inverse, (observed * slope).T[..., None])
    return Blocks(root, response[..., 0])


class Likelihood(NamedTuple):
    data: Data

    def log_density(self, eta: Any) -> Any:
        return likelihood.log_likelihood(
            self.data.form.to_theta(_on_grid(eta, self.data)), self.data.survey
        ).sum()

    def start(self) -> Any:
        return (first_mean(self.data) - self.data.offset).T.ravel()

    def sites(self, points: Any, weights: Any) -> Blocks:
        """The curvature is Fisher's information. The middle point is the centre, and bounds the others."""
        xp, data, middle = namespace(self, points), self.data, len(points) // 2
        survey, points = data.survey, _on_grid(points, data)
        possible = likelihood.possible(data.form.to_theta(points), survey)
        centre = xp.where(possible[middle], points[middle], first_mean(data))
        points = xp.where(possible & possible[middle], points, centre)
        (error, logs), ahead = (likelihood.errors(data.form.to_theta(points + x), survey) for x in (0, _STEP))
        steepness, growth = (ahead[0] - error) / _STEP, (ahead[1] - logs) / _STEP + 0 * error
        pull = xp.einsum(
            "st,ntm->nsm" if survey.precision.ndim == 2 else "stm,ntm->nsm", survey.precision, error
        )
        slope, usual = -pull * steepness - growth / 2, abs(steepness[middle]) + abs(growth[middle])
        most = 8 * usual + 2 * abs(slope[middle])
        parts = (
            xp.minimum(steepness**2, 9 * usual**2),
            xp.minimum(growth**2, 9 * usual**2),
            xp.clip(slope, -most, most),
        )
        squares, extra, slope = (xp.tensordot(weights, each, 1) for each in parts)
        return _blocks(data, xp.sqrt(squares), extra / 2 + 1e-100, centre, slope)


class Outcome(NamedTuple):
    data: Data
    rows: Rows

    def draws(self, key: Any, effects: Effects, parameters: dict[str, Any]) -> dict[str, Any]:
        eta = _on_grid(jax.vmap(self.rows.predict)(effects), self.data)
        return self.data.restore(eta, effects.shared[:, -len(self.data.design) :], {})


def of_posterior(panel: Standardised, data: Data) -> Problem:
    xp, (periods, areas), survey = namespace(data), data.offset.shape, data.survey
    area = xp.repeat(xp.arange(areas), periods)
    rows, stated = (
        Rows(data.design.T.reshape(areas * periods, -1), area, panel.structure.placement),
        Likelihood(data),
    )
    if data.form.link != "identity":
        return Problem.of(panel.structure, rows, stated, Outcome(data, rows))
    if survey.variance is not None:
        none = 0 * survey.direct
        stated = _blocks(data, survey.observed / xp.sqrt(survey.variance), none, survey.direct, none)  # type: ignore[assignment]
    return Problem.of(panel.structure, rows, stated, Outcome(data, rows), data.units.scale)
