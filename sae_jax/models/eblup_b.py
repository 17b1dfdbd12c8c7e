"""EBLUP-B (Ardilly, §7): a model of area means whose sampling variance comes from the unit records."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.data.whitening import whiten_matrix
from sae_jax.engine.convergence import Convergence
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, silence, warn
from sae_jax.models.base import named_values
from sae_jax.models.classical import coefficient_tests, criteria, search_warnings, variance_interval
from sae_jax.models.fay_herriot import FayHerriot
from sae_jax.models.linear_units import LinearUnitModel, normal_columns
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import parameter_frame
from sae_kernels.fay_herriot.eblup import eblup
from sae_kernels.nested_error.data import Summary
from sae_kernels.nested_error.eblup_b import between_areas, eblup_b


class EblupB(LinearUnitModel):
    """Sample means ȳ = X̄'β + v + e, with v ~ N(0, A) and e ~ N(0, σ²/n). The response may be 0 or 1.

    σ² is the pooled variance of the response within areas. ``sample()`` holds it fixed, which makes this a
    Fay-Herriot model, and uses that model's samplers.

    Args:
        formula: The response and the covariates of a unit, such as ``"unemployed ~ seeking"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each sampled unit.
        area: The column of area ids, in both tables.
        population: A row of covariate means for each area, or the records of a census.
        population_size: Its column of numbers of units. The paper's estimator has no finite-population
            correction, so this changes only ``direct_se``.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
    """

    def _build(self) -> None:
        count, matrix = self._count, self._means.matrix
        self._degrees, squares = int(count.sum() - np.count_nonzero(count)), float(count @ self._spread)
        self._require_spread(self._degrees, squares / float(self._units.scale) ** 2)
        self._unit_variance = squares / self._degrees
        del self._labels["unit_variance"]  # it is not drawn
        whiten_matrix(matrix, self._design.names, count > 0)  # refuses collinear means by their own names
        table = pd.DataFrame(matrix).add_prefix("x")
        formula = f"direct ~ 0 + {' + '.join(table.columns)}"
        table = table.assign(direct=self._rows["direct"], variance=self._unit_variance / np.maximum(count, 1))
        # It would warn of the areas without a sample, in terms of columns that the user never gave.
        with silence():
            self._aggregate = FayHerriot(formula, table, variance="variance", prior=self._settings["prior"])
        self._arrays = self._aggregate._arrays

    def _check_posterior(self) -> list[str]:
        return self._aggregate._check_posterior()

    def _tails(self) -> Tails:
        return self._aggregate._tails()

    def _job(self, sampler: str, dtype: str) -> Job:
        return self._aggregate._job(sampler, dtype)

    def _check_fit(self, method: str, coefficients: str) -> None:
        one_of(method, "method", ("ml", "reml"))
        if one_of(coefficients, "coefficients", ("population", "sample", "unit")) == "sample":
            means = self._area_means(self._design.matrix[self._answered])
            whiten_matrix(means, self._design.names, self._count > 0)

    def fit(self, method: str = "ml", *, coefficients: str = "population", seed: int = 0) -> Fit:
        """EBLUP-B, with the paper's MSE.

        Args:
            method: ``"ml"``, as in the paper, or ``"reml"``: for A in the model of the area means.
            coefficients: β is fitted by generalised least squares to the ``"unit"`` records (the paper's
                B₁), or to the area means on the covariates' ``"population"`` (B₂) or ``"sample"`` (B₃) means.
            seed: Accepted as by every model's ``fit``; nothing here is random.
        """
        self._check_fit(method, coefficients)
        units, (areas, _, area_units) = self._units, self._aggregate._data
        direct = np.nan_to_num((self._rows["direct"].to_numpy() - units.origin) / units.scale)
        source = evidence(coefficients, self._summary, direct, self._population_design)
        square = float(area_units.scale) ** 2
        with jax.enable_x64(True):
            aggregate = jax.device_get(eblup(areas, method, information="asymptotic", degrees=None))
            variances = np.array([square * aggregate.area_variance, self._unit_variance])
            standard = (direct, self._population_design, *variances / units.scale**2)
            fitted = jax.device_get(eblup_b(source, *standard, units.to_coefficients))
        names, m = self._labels["beta"], int(np.count_nonzero(self._count))
        beta = np.asarray(units.coefficient_origin + units.to_coefficients @ fitted.beta)
        table, tests = coefficient_tests(names, beta, fitted.beta_se, m - len(names))
        area = variance_interval(variances[0], square * aggregate.area_variance_se, m - len(names))
        unit = variance_interval(variances[1], variances[1] * np.sqrt(2 / self._degrees), self._degrees)
        precision = (self._count / (self._count * variances[0] + variances[1]))[self._count > 0]
        residual = (self._rows["direct"].to_numpy() - self._means.matrix @ beta)[self._count > 0]
        log_likelihood = (np.log(precision / (2 * np.pi)) - precision * residual**2).sum() / 2
        return self._fit(
            method,
            normal_columns(units, fitted.estimate, fitted.mse),
            {"coefficients": coefficients},
            _doubts(bool(aggregate.converged), float(aggregate.area_variance)),
            parameters=parameter_frame(
                [*names, "area_variance", "unit_variance"], np.column_stack([table, area, unit])
            ),
            tests=tests,
            statistics=criteria(log_likelihood, len(names) + 1, m),
            convergence=Convergence(_optimised=bool(aggregate.converged)),
        )

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with a new response, normal about its area's true mean X̄'β + v, which is in ``truth``.

        ``parameters`` is a Fit, or a mapping with ``area_variance`` and either ``beta`` or each coefficient.
        ``unit_variance`` is the sample's own unless it is given.
        """
        parameters, unit_variance = without_unit_variance(parameters, self._unit_variance)
        values, rng = self._read_parameters(parameters), np.random.default_rng(checked_seed(seed))
        effect = np.sqrt(values["area_variance"]) * rng.normal(size=len(self._count))
        truth = self._means.matrix @ values["beta"] + effect
        return self._simulated(rng.normal(truth[self._position], np.sqrt(unit_variance)), truth)


def evidence(coefficients: str, summary: Summary, direct: Any, population: Any) -> Summary:
    """What β is fitted to."""
    if coefficients == "population":
        summary = summary._replace(mean=direct, design=population)
    return summary if coefficients == "unit" else between_areas(summary)


def _doubts(converged: bool, standard_area_variance: float) -> list[str]:
    warnings = search_warnings(converged)
    if standard_area_variance < 1e-7:
        message = (
            "The area variance is estimated as 0, so the estimates are purely synthetic and their errors "
            "may be too small. sample() (--method mcmc) allows for its uncertainty."
        )
        warnings.append(warn(message))
    return warnings


def without_unit_variance(parameters: Any, default: float) -> tuple[Any, float]:
    rest = named_values(parameters)
    value = pd.to_numeric(np.ravel(rest.pop("unit_variance", default)), errors="coerce")
    if value.size != 1 or not 0 <= value[0] < np.inf:
        raise InputError("unit_variance must be a finite number that is not negative.")
    return rest, float(value[0])
