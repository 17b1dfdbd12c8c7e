"""Checks of y_i ~ N(θ_i, Σ_i), link(θ_it) = x_it'β + a_i + u_it + w_it.

An observation is one area in one period. Its density is given the parameters and the θ and y of the area's
other observed periods, and given any seasonal component, with its own θ integrated out. The harmonic mean of
that over the posterior is the density of y_it given all other direct estimates.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.likelihood import Chunk, Likelihood, Predicted
from sae_jax.models.time_series import ordinates
from sae_jax.models.time_series.new_surveys import Group, effect_covariances
from sae_jax.models.time_series.smoother import Effects, given_the_others
from sae_jax.models.time_series.structural import form_of
from sae_jax.results.record import Record
from sae_kernels.core.arrays import segment_sum
from sae_kernels.effects.seasonal import SEASONAL_EFFECT
from sae_kernels.time_series.data import Form

_BLOCK = 2**13  # cells integrated at once: few enough to stay in the processor's cache


class TimeSeriesLikelihood(Likelihood):
    arrays = ("area_index", "period_index", "design", "value", "correlation")
    quantities = (
        "theta",
        "beta",
        SEASONAL_EFFECT,
        *Form("identity", "random", "local-linear", True, 2).parameters,
        "autocorrelation",
    )

    def __init__(self, record: Record) -> None:
        super().__init__(record)
        arrays = record.arrays
        if len(arrays["value"]) != len(record.rows):
            raise InputError(
                "This check needs the draws of every period, and the fit was made with keep_periods: sample "
                "again without it. Checks of the estimates alone, such as bias_regression, still work."
            )
        self.area, self.period, self.design, self.value = (arrays[k][self.observed] for k in self.arrays[:4])
        self.link = self.scale = record.settings["link"]
        self.form, self.fixed = form_of(record.settings), record.settings["area_effect"] == "fixed"
        # σ itself where it is known; else the coefficients in σ² = linear·θ + quadratic·θ².
        if "variance" in arrays:
            self.linear, self.quadratic = np.sqrt(arrays["variance"][self.observed]), None
        else:
            self.linear, self.quadratic = arrays["linear"][self.area], arrays["quadratic"][self.area]

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The cells (area, period) of areas that share a correlation matrix, and that matrix."""
        correlation = self.record.arrays["correlation"]
        order = np.lexsort((self.period, self.area))
        found: dict[object, list[np.ndarray]] = {}
        for cells in np.split(order, np.flatnonzero(np.diff(self.area[order])) + 1):
            key = self.period[cells].tobytes() if correlation.ndim == 2 else cells[0]
            found.setdefault(key, []).append(cells)
        groups = []
        for members in found.values():
            area, periods = self.area[members[0][0]], self.period[members[0]]
            whole = correlation if correlation.ndim == 2 else correlation[area]
            groups.append((np.stack(members), whole[np.ix_(periods, periods)]))
        return groups

    @cached_property
    def _precisions(self) -> list[np.ndarray]:
        return [np.linalg.inv(matrix) for _, matrix in self._groups]

    @cached_property
    def _roots(self) -> list[np.ndarray]:
        return [np.linalg.cholesky(matrix).T for _, matrix in self._groups]

    @cached_property
    def _spare(self) -> np.ndarray:
        """The share of each error's variance that the area's other errors leave."""
        spare = np.empty(len(self.value))
        for (cells, _), precision in zip(self._groups, self._precisions, strict=True):
            spare[cells] = 1 / np.diag(precision)
        return spare

    def _times(self, values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        """Each area's part of ``values`` (draw, cell) times its group's matrix."""
        product = np.empty(values.shape)
        for (cells, _), matrix in zip(self._groups, matrices, strict=True):
            flat = cells.ravel()
            part = values.take(flat, axis=1).reshape(-1, len(matrix))
            product[:, flat] = (part @ matrix).reshape(len(values), -1)
        return product

    def _theta_and_sd(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
        theta = chunk["theta"].compress(self.observed, axis=1)
        if self.quadratic is None:
            return theta, self.linear
        return theta, np.sqrt(theta * (self.linear + self.quadratic * theta))

    def _effects(self, chunk: Chunk) -> Effects:
        drawn = {name: chunk[name].ravel() for name in self.quantities[3:] if name in chunk}
        step, persistence = drawn.get("trend_variance", 0.0), drawn.get("autocorrelation", 1.0)
        first = step / (1 - persistence**2) if "autocorrelation" in drawn else step
        level_precision = (
            1 / drawn["area_variance"] if "area_variance" in drawn else 0 if self.fixed else np.inf
        )
        slope = (
            (0 if self.fixed else 1 / drawn["area_slope_variance"], drawn["slope_variance"])
            if self.form.sloped
            else None
        )
        return Effects(level_precision, first, step, persistence, drawn.get("irregular_variance", 0.0), slope)

    def _over_cells(
        self, chunk: Chunk, *functions: Callable[[ordinates.Cells, str], np.ndarray]
    ) -> np.ndarray:
        """(output, draw, cell): the outputs of functions of each cell's distribution given the others."""
        theta, sd = self._theta_and_sd(chunk)
        error, eta = (self.value - theta) / sd, ordinates.linked(self.link, theta)
        pull = error - self._times(error, self._precisions) * self._spare
        design = self.design if self.fixed else self.design * ~self.form.of_seasons(self.design.shape[1])
        effect = eta - chunk["beta"] @ design.T if "beta" in chunk else eta
        if self.form.seasonal:
            effect = effect - chunk[SEASONAL_EFFECT][:, self.observed]
        if self.offsets:
            effect = effect - chunk["offset"][:, self.observed]
        offset, spread = given_the_others(effect, self.area, self.period, self._effects(chunk))
        parts = self.value, eta - offset, spread, offset, pull, self._spare, self.linear, self.quadratic
        cells = ordinates.Cells._make(
            p if p is None else np.broadcast_to(p, theta.shape).ravel() for p in parts
        )
        blocks = (cells.take(slice(start, start + _BLOCK)) for start in range(0, theta.size, _BLOCK))
        outputs = [np.vstack([function(block, self.link) for function in functions]) for block in blocks]
        return np.hstack(outputs).reshape(-1, *theta.shape)

    def log_density(self, chunk: Chunk) -> np.ndarray:
        return self._over_cells(chunk, ordinates.log_density)[0]

    @cached_property
    def _flat(self) -> np.ndarray:
        return self.form.flat(self.period.max() + 1)

    def without_ordinate(self) -> np.ndarray:
        """A cell of leverage 1 alone determines a coefficient or a fixed effect, so nothing predicts it."""
        design, leverage = self.design.astype(float), np.zeros(len(self.value))
        if self.fixed:
            for cells, _ in self._groups:
                basis = np.linalg.qr(self._flat[self.period[cells[0]]])[0]
                leverage[cells] = (basis**2).sum(1)
                design[cells] -= basis @ (basis.T @ design[cells])
        return leverage + (np.linalg.qr(design)[0] ** 2).sum(axis=1) > 1 - 1e-9

    def tail_probability(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        """A replicate's discrepancy is χ² whatever θ is, even where Σ depends on it."""
        from scipy.special import chdtrc

        theta, sd = self._theta_and_sd(chunk)
        error = (self.value - theta) / sd
        return chdtrc(len(self.value), (error * self._times(error, self._precisions)).sum(axis=1))

    def replicate(self, chunk: Chunk, random: np.random.Generator) -> np.ndarray:
        theta, sd = self._theta_and_sd(chunk)
        return theta + sd * self._times(random.standard_normal(theta.shape), self._roots)

    def residuals(self) -> np.ndarray:
        """Deletion residuals: y less its mean given all other direct estimates, in standard deviations.

        Weighting each draw by the inverse of the cell's density takes the cell out of the posterior.
        """
        if self.record.draws is None:
            return self._residuals_of_eblup()
        top, sums = np.full(len(self.value), -np.inf), np.zeros((3, len(self.value)))
        for chunk in self.chunks():
            log_density, mean, square = self._over_cells(
                chunk, ordinates.log_density, ordinates.error_moments
            )
            previous, top = top, np.maximum(top, -log_density.min(axis=0))
            weight = np.exp(-log_density - top)
            sums *= np.exp(previous - top)
            sums += [weight.sum(axis=0), (weight * mean).sum(axis=0), (weight * square).sum(axis=0)]
        mean, square = sums[1:] / sums[0]
        return np.where(self.without_ordinate(), np.nan, mean / np.sqrt(square - mean**2))

    def _residuals_of_eblup(self) -> np.ndarray:
        """The same, at the estimates of the parameters."""
        residuals = np.empty(len(self.value))
        for cells, group in self._simulators:
            residuals[cells] = group.deletion_residuals(self.value[cells])
        return np.where(self.without_ordinate(), np.nan, residuals)

    def regression(self) -> np.ndarray:
        return self.design @ (self.estimate_of("beta") if "beta" in self.record.labels else np.zeros(0))

    def area_residuals(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The mean of an area's linked estimates, less the regression and any further effects."""
        rows, counts = self.record.rows[self.observed], np.bincount(self.area)
        seen, first = np.unique(self.area, return_index=True)
        gaps = ordinates.linked(self.link, rows["estimate"].to_numpy()) - self.regression()
        columns = np.column_stack([gaps, np.ones(len(gaps)), self.design])
        means = segment_sum(columns, self.area, len(counts))[seen] / counts[seen, None]
        residuals = self.record.arrays["deletion_residuals"][seen] if self.offsets else means[:, 0]
        return pd.Index(rows["area"].iloc[first]), residuals, means[:, 1:]

    def survey(self) -> np.ndarray:
        return self.value[None]

    def new_surveys(self, random: np.random.Generator, count: int) -> np.ndarray:
        surveys = np.empty((count, len(self.value)))
        for cells, group in self._simulators:
            surveys[:, cells] = group.draw(random, count)
        return surveys

    def predict(self, surveys: np.ndarray) -> Predicted:
        estimate, parts = np.empty(surveys.shape), []
        for cells, group in self._simulators:
            parts.append(group.predict(surveys[:, cells], self.design[cells]))
            estimate[:, cells] = parts[-1].estimate
        return Predicted(surveys, estimate, *(np.sum([part[k] for part in parts], axis=0) for k in (2, 3)))

    @cached_property
    def _simulators(self) -> list[tuple[np.ndarray, Group]]:
        rows, centre = self.record.rows, self.regression()
        values = {name: self.estimate_of(name).item() for name in self.form.parameters}
        theta = rows.get("unadjusted", rows["estimate"]).to_numpy()[self.observed]
        effects, groups = ordinates.linked(self.link, theta) - centre, []
        for cells, correlation in self._groups:
            flat = self._flat[self.period[cells[0]]]
            level = effects[cells] @ (flat @ np.linalg.pinv(flat))
            covariances = effect_covariances(self.form, self.period[cells[0]], values)
            error_sd = partial(self._error_sd, cells, theta[cells])
            group = Group(self.link, flat, centre[cells] + level, covariances, correlation, error_sd)
            groups.append((cells, group))
        return groups

    def _error_sd(self, cells: np.ndarray, fitted: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """A simulated θ can leave the range in which its variance is positive, unlike a ``fitted`` one."""
        if self.quadratic is None:
            return self.linear[cells]
        new, old = (x * (self.linear[cells] + self.quadratic[cells] * x) for x in (theta, fitted))
        return np.sqrt(np.maximum(new, 1e-3 * old))
