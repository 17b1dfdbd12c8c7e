"""The transform and the nested-error model's parameters, from the survey or from a bootstrap's copy of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sae_jax.engine.compiled import Effort, call
from sae_jax.engine.effort import short_fit
from sae_jax.models.prepared import on_host
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import NORMAL_QUANTILE, Estimates, Method, Sample
from sae_kernels.core.padding import cropped
from sae_kernels.nested_error import model as nested
from sae_kernels.nested_error.data import Data
from sae_kernels.nested_error.eblup import Eblup
from sae_kernels.nested_error.mse import Errors
from sae_kernels.poverty.transforms import Transform
from sae_kernels.poverty.worlds import Fitted

#: The name of the parameter that a transform estimates.
ESTIMATED = {"box-cox": "lambda", "log-shift": "shift"}
_POWERS = -1.0, 2.0
_NEAREST, _FURTHEST = 1e-3, 10  # of a shifted least income, over the median's and the greatest's excess
_GRID, _STEP = 25, 0.01
_SEARCHED = 10  # about as many fits as it takes to choose a transform anew


def family_of(transform: str) -> str:
    return "log" if transform == "log-shift" else transform


def _reml(data: Data) -> Any:
    return nested.fit(None, data, Method("reml"))  # type: ignore[arg-type]


class Reml(NamedTuple):
    """The estimates are the area effects."""

    data: Data
    estimates: Estimates
    fitted: Eblup
    errors: Errors

    def predictor(self, transform: Transform) -> Fitted:
        data, (area_variance, unit_variance) = self.data, self.fitted[:2]
        count, scale = (data.summary if data.weighted is None else data.weighted.areas).n, data.units.scale
        left = area_variance * unit_variance / (count * area_variance + unit_variance)
        beta, scalars = data.units.coefficients(self.fitted.beta), (*transform, scale * unit_variance**0.5)
        return Fitted._make(
            np.reshape(x, (1, -1)) * 1.0 for x in (beta, *scalars, self.estimates.estimate, scale * left**0.5)
        )


class Choice(NamedTuple):
    """An estimated transform."""

    transform: Transform
    #: The estimate of its parameter, its se and its limits. The last three are NaN at an end of the search.
    summary: np.ndarray
    #: (2, points): values of the parameter, and the restricted log likelihood less its greatest.
    profile: np.ndarray


class Estimator:
    """For any incomes of the records in a layout. ``shift`` is that of a transform which estimates none."""

    def __init__(self, layout: nested.Layout, transform: str, shift: float) -> None:
        self._layout, self._basis = cast(layout, "float64"), nested.Basis.of(layout)
        self.kind, self.family, self.fixed = transform, family_of(transform), Transform(0.0, shift)

    def reml(self, values: np.ndarray, replicates: int = 0) -> Reml:
        """From values on the transformed scale. A bootstrap of many ``replicates`` repays exact shapes."""
        data = on_host(nested.summarise, Sample(None, None, None, values), self._layout, self._basis)[0]
        data = cast(data, "float64")
        areas, p = data.summary.design.shape
        real = short_fit(data, areas, p, replicates * (_SEARCHED if self.kind in ESTIMATED else 1))
        result = call(_reml, (), data.padded() if real else data, effort=Effort.BRISK)
        estimates, found = cropped(result, real)
        return Reml(data, estimates, *found)

    def _deviance(self, incomes: np.ndarray, transform: Transform, replicates: int = 0) -> float:
        """The restricted one, of values scaled so that the Jacobian is 1 (Rojas-Perilla et al. 2020)."""
        data, _, fitted, _ = self.reml(transform.forward(self.family, incomes), replicates)
        records, p = self._basis.design.shape
        stretch = np.log(data.units.scale) - transform.log_slope(self.family, incomes).mean()
        of_beta = 2 * np.log(np.diag(fitted.factor)).sum() - p * np.log(fitted.unit_variance)
        deviance = -2 * fitted.log_likelihood + of_beta + 2 * (records - p) * stretch
        return float(deviance) if np.isfinite(deviance) else np.inf

    def _candidates(self, incomes: np.ndarray) -> tuple[Callable[[Any], Transform], tuple[float, float]]:
        """The transforms by a number, on whose scale the likelihood is about normal, and its range."""
        if self.kind == "box-cox":
            return lambda power: self.fixed._replace(power=power), _POWERS
        least, span = incomes.min(), np.ptp(incomes)
        lowest = least if least > 0 else _NEAREST * (np.median(incomes) - least or span)
        ends = np.log([lowest, lowest + _FURTHEST * span])
        return lambda x: Transform(0.0, lowest * np.expm1(x - ends[0]) + lowest - least), tuple(ends)

    def _best(self, deviance: Callable[[float], float], ends: Any, tolerance: float) -> float:
        from scipy import optimize

        with np.errstate(all="ignore"):
            return float(optimize.minimize_scalar(deviance, bounds=ends, options={"xatol": tolerance}).x)

    @np.errstate(all="ignore")
    def choose(self, incomes: np.ndarray) -> Choice:
        """A grid finds the highest peak of the likelihood, and Brent's method its top."""
        at, ends = self._candidates(incomes)

        def deviance(x: float) -> float:
            return self._deviance(incomes, at(x))

        def parameter(x: Any) -> Any:
            return at(x).power if self.kind == "box-cox" else at(x).shift

        grid = np.linspace(*ends, _GRID)
        values = np.array([deviance(x) for x in grid])
        nearest = int(values.argmin())
        best = self._best(deviance, grid[np.clip([nearest - 1, nearest + 1], 0, _GRID - 1)], 1e-5)
        least, se = deviance(best), np.nan
        if least >= values[nearest] and nearest in (0, _GRID - 1):
            best, least = grid[nearest], values[nearest]
        else:
            se = _STEP * np.sqrt(2 / (deviance(best - _STEP) + deviance(best + _STEP) - 2 * least))
        low, high = parameter(np.clip(best + NORMAL_QUANTILE * se * np.array([-1, 1]), *ends))
        slope = (parameter(best + _STEP) - parameter(best - _STEP)) / (2 * _STEP)
        place = np.searchsorted(grid, best)
        profile = [parameter(np.insert(grid, place, best)), (least - np.insert(values, place, least)) / 2]
        return Choice(at(best), np.array([parameter(best), slope * se, low, high]), np.array(profile))

    def refitted(
        self, values: np.ndarray, transform: Transform, limits: tuple[float, float], replicates: int
    ) -> Fitted:
        """From values on the scale of ``transform``, which is chosen anew if it was estimated.

        Box-Cox gives some values no income. They get one of the ``limits``.
        """
        if self.kind in ESTIMATED:
            incomes = self.incomes(values, transform, limits)
            at, ends = self._candidates(incomes)
            transform = at(self._best(lambda x: self._deviance(incomes, at(x), replicates), ends, 1e-3))
            values = transform.forward(self.family, incomes)
        return self.reml(values, replicates).predictor(transform)

    def incomes(self, values: np.ndarray, transform: Transform, limits: tuple[float, float]) -> np.ndarray:
        """Of a simulated survey, which the same transform can take again."""
        incomes = on_host(transform.inverse, self.family, values, limits[1])
        return np.asarray(np.maximum(incomes, limits[0]) if self.family == "box-cox" else incomes)
