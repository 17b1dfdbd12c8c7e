"""What the linear models of unit records share: their input, and its sufficient statistics."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.area_means import read_area_means
from sae_jax.data.columns import identifiers, naming, quoted
from sae_jax.data.formulas import build_design
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, warn
from sae_jax.models import options
from sae_jax.models.base import Model, keeping_warnings, refuse_reserved_names
from sae_jax.models.simulated import require_writable
from sae_jax.results.summaries import NORMAL_QUANTILE, SUMMARY_COLUMNS
from sae_kernels.core.units import Units
from sae_kernels.nested_error.data import Summary

_CONSTANT = 1e-7  # a whitened direction whose standard deviation within areas is below this has none


class LinearUnitModel(Model):
    """A sample of units, and the means of its covariates over the areas of a population."""

    @keeping_warnings
    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        population: Any,
        population_size: str | None = None,
        prior: str = "flat",
    ) -> None:
        self._settings = options.plain(
            formula=formula, area=area, population_size=population_size, prior=prior
        )
        self._sample = frame = as_frame(sample, ids=(area,))
        labels = identifiers(frame, area, "area").to_numpy()
        self._design = design = build_design(formula, frame, labels)
        self._answered = answered = ~np.isnan(design.response)
        if not answered.all():
            warn(
                f"{(~answered).sum():,} record(s), in area(s) {quoted(labels[~answered])}, have no value of "
                f"{design.response_name!r} and are left out."
            )
        self._means = read_area_means(population, design, frame, area=area, population_size=population_size)
        self._frame, self._population_source = self._means.frame, population
        self._labels = {"beta": list(design.names)} | {n: [n] for n in ("area_variance", "unit_variance")}
        refuse_reserved_names(self._labels)
        self._position = self._means.position[answered]
        self._count = np.bincount(self._position, minlength=len(self._frame))
        self._standardise(labels)
        self._describe_areas()
        self._doubt_far_means()
        self._build()

    @abstractmethod
    def _build(self) -> None:
        """The rest of the model's own set-up."""

    def _area_means(self, values: np.ndarray) -> np.ndarray:
        """Of the answered records' values (records, ...); 0 for an area without any."""
        if values.ndim == 2:
            return np.column_stack([self._area_means(column) for column in values.T])
        return np.bincount(self._position, values, len(self._count)) / np.maximum(self._count, 1)

    def _standardise(self, labels: np.ndarray) -> None:
        """Take out the least squares fit and divide by the spread, so no kernel sees the user's units."""
        self._whitened = whitened = whiten(self._design, self._answered, labels, noun="record")
        matrix, value = whitened.matrix[self._answered], self._design.response[self._answered]
        least_squares = value @ matrix / len(value)
        residual = value - matrix @ least_squares
        scale = float(np.sqrt(np.mean(residual**2)))
        if not 1e-13 * np.abs(value).max() < scale < np.inf:
            raise InputError(
                f"Column {self._design.response_name!r} is constant, or the covariates give it exactly, so "
                "it has no variation that can be modelled."
            )
        self._summary = self._summarise(matrix, residual / scale)
        self._population_design = whitened.apply(self._means.matrix)
        self._least_squares = least_squares
        rotation, origin = whitened.to_coefficients, self._population_design @ least_squares
        fields: tuple[Any, ...] = (origin, scale, scale * rotation, rotation @ least_squares)
        self._units = options.cast(Units(*fields), "float64")

    def _summarise(self, matrix: np.ndarray, value: np.ndarray) -> Summary:
        design, mean = self._area_means(matrix), self._area_means(value)
        deviations = value - mean[self._position]
        left, singular, right = np.linalg.svd(matrix - design[self._position], full_matrices=False)
        varies = singular > _CONSTANT * np.sqrt(len(value))
        contrast = varies * (deviations @ left)
        squares = ((deviations - left @ contrast) ** 2).sum()
        degrees = len(value) - np.count_nonzero(self._count) - varies.sum()
        fields = (self._count, mean, design, (varies * singular)[:, None] * right, contrast, squares, degrees)
        arrays: list[Any] = [np.asarray(field, float) for field in fields]
        return Summary(*arrays)

    def _describe_areas(self) -> None:
        """The direct estimate is the sample mean, with the standard error of a simple random sample."""
        count, size, value = self._count, self._means.size, self._design.response[self._answered]
        mean = self._area_means(value)
        self._spread = self._area_means((value - mean[self._position]) ** 2)
        self._fraction = np.zeros(len(count)) if size is None else count / size
        variance = (1 - self._fraction) * self._spread / np.maximum(count - 1, 1)
        self._rows = pd.DataFrame(
            {
                "area": self._means.ids,
                "direct": np.where(count > 0, mean, np.nan),
                "direct_se": np.where((count > 1) | (self._fraction == 1), np.sqrt(variance), np.nan),
                "in_sample": count > 0,
                "n": count,
            }
        )

    def _doubt_far_means(self) -> None:
        """Totals or percentages in place of means would give wrong estimates from a sound fit."""
        low, high = self._design.matrix.min(axis=0), self._design.matrix.max(axis=0)
        far = (np.abs(self._means.matrix - (low + high) / 2) > 1.5 * (high - low)) & (high > low)
        if far.any():
            warn(
                f"The population means of {quoted(np.array(self._design.names)[far.any(axis=0)])} lie far "
                f"outside the sample's range for {naming(self._means.ids.to_numpy(), far.any(axis=1))}. "
                "Check that they are means, not totals, and in the sample's units."
            )

    def _require_spread(self, degrees: float, squares: float) -> None:
        """Refuse a sample that says nothing of the unit variance. ``squares`` is in standard units."""
        if degrees < 1:
            raise InputError(
                f"Too few areas of {self._settings['area']!r} have two or more records to tell the unit "
                "variance from the area variance. For a table with a row per area, use FayHerriot."
            )
        if squares <= 1e-12 * degrees:
            raise InputError(
                f"Column {self._design.response_name!r} has no unexplained variation within areas, so the "
                "unit variance is 0. For values of whole areas, use FayHerriot."
            )

    def _simulated(self, response: np.ndarray, truth: np.ndarray) -> pd.DataFrame:
        """The sample with a new response for its answered records, and each area's truth."""
        name = self._design.response_name
        require_writable(self._sample, name, self._settings)
        result, values = self._sample.copy(), self._design.response.copy()
        values[self._answered] = response
        result[name], result["truth"] = values, truth[self._means.position]
        return result


def normal_columns(units: Units, estimate: Any, mse: Any) -> dict[str, np.ndarray]:
    """Estimates, standard errors and 95% normal intervals, from standard units."""
    centre, se = units.origin + units.scale * np.asarray(estimate), units.scale * np.sqrt(np.asarray(mse))
    values = (centre, se, centre - NORMAL_QUANTILE * se, centre + NORMAL_QUANTILE * se)
    return dict(zip(SUMMARY_COLUMNS, map(np.asarray, values), strict=True))
