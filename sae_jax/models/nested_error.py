"""The unit-level model of Battese, Harter and Fuller (1988)."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.engine.convergence import Convergence
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models import options
from sae_jax.models.classical import (
    coefficient_tests,
    criteria,
    mse_settings,
    search_warnings,
    variance_interval,
)
from sae_jax.models.linear_units import LinearUnitModel, normal_columns
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import parameter_frame
from sae_kernels.core.priors import VariancePrior
from sae_kernels.nested_error import collapsed, gibbs
from sae_kernels.nested_error.data import Data, Population
from sae_kernels.nested_error.eblup import Eblup, bootstrap_mse, eblup
from sae_kernels.nested_error.mse import Errors, errors


class NestedError(LinearUnitModel):
    """Units y = x'β + v + e, with area effects v ~ N(0, A) and errors e ~ N(0, σ²). It estimates area means.

    Args:
        formula: The response and the covariates of a unit, such as ``"income ~ age + C(sex)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each sampled unit.
        area: The column of area ids, in both tables.
        population: A row of covariate means for each area, or the records of a census.
        population_size: Its column of numbers of units. With it the target is the finite population's
            mean, of which the sample is a known part; without it, X̄'β + v.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
            β and log σ² have flat priors.
    """

    def _build(self) -> None:
        summary, fraction, size = self._summary, self._fraction, self._means.size
        self._require_spread(float(summary.degrees), float(summary.squares))
        area_level = int((~summary.root.any(axis=1)).sum())
        self._spare = int(np.count_nonzero(self._count)) - area_level
        self._require_areas(1, "to estimate the area variance")
        # An area that was sampled whole has its sample's means, whatever rounding the table has.
        design = np.where(fraction[:, None] == 1, summary.design, self._population_design)
        units = replace(self._units, origin=design @ self._least_squares)
        remainder = 0 * fraction if size is None else (1 - fraction) / size
        fields: tuple[Any, ...] = (fraction, design - fraction[:, None] * summary.design, remainder)
        spread = float(np.nanstd(self._design.response))
        self._prior = options.variance_prior(self._settings["prior"], default_scale=spread)
        priors = options.rescaled(self._prior, float(units.scale)), VariancePrior(0.0)
        self._data = options.cast(Data(summary, Population(*fields), *priors, units), "float64")
        rows = np.linalg.qr(np.vstack([summary.design, summary.root]))[0][: len(fraction)]
        self._arrays = {
            "design": self._area_means(self._design.matrix[self._answered]),
            "value": self._rows["direct"].to_numpy(),
            "variance": 1 / np.maximum(self._count, 1),
            "leverage": (rows**2).sum(axis=1),
        }

    def _further_arrays(self) -> dict[str, np.ndarray]:
        return {"fraction": self._fraction}

    def _require_areas(self, spare: int, purpose: str, other_cure: str = "") -> None:
        if self._spare < spare:
            sampled = np.count_nonzero(self._count)
            raise InputError(
                f"Too few areas: {sampled} have a sample, and with {sampled - self._spare} coefficient(s) "
                f"that only differences between areas inform, it takes {sampled - self._spare + spare} "
                f"{purpose}. Add areas or drop area-level covariates{other_cure}."
            )

    def _check_posterior(self) -> list[str]:
        if options.is_flat(self._prior):
            cure = ", or set prior='half-normal'"
            self._require_areas(3, "for the posterior under the flat prior to be proper", cure)
        if self._settings["prior"] == "inverse-gamma" and np.greater(self._data.area_prior.scale, 1e-4):
            message = (
                f"The inverse-gamma prior's scale, {self._prior.scale:g}, may not be small beside the area "
                "variance, and then it is informative. Set prior='flat' or 'inverse-gamma(shape, scale)'."
            )
            return [warn(message)]
        return []

    def _tails(self) -> Tails:
        tails = Tails.of_areas(self._spare, self._prior, self._count == 0)
        # The area variance can grow with the unit variance, unless its prior holds it.
        power = (float(self._summary.degrees) + self._spare) / 2 - options.is_flat(self._prior)
        return replace(tails, variances={**tails.variances, "unit_variance": power})

    def _job(self, sampler: str, dtype: str) -> Job:
        kernel, warmup = (gibbs.kernel, 1000) if sampler == "gibbs" else (collapsed.kernel, 10)
        return Job(
            kernel,
            options.cast(self._data, dtype)._replace(units=self._data.units),
            width=len(self._count),
            warmup=warmup,
            positive=frozenset({"area_variance", "unit_variance"}),
            exact=tuple(np.flatnonzero(self._fraction == 1)),
        )

    def fit(
        self, method: str = "reml", *, mse: str = "analytic", replicates: int = 1000, seed: int = 0
    ) -> Fit:
        """The EBLUP.

        Args:
            method: ``"reml"`` or ``"ml"``, for the two variances.
            mse: ``"analytic"`` (Prasad and Rao 1990), or ``"bootstrap"`` with ``replicates`` and ``seed``.
        """
        one_of(method, "method", ("reml", "ml"))
        settings = mse_settings(mse, replicates, seed)
        summary, population, _, _, units = self._data
        with jax.enable_x64(True):
            fitted = jax.device_get(eblup(summary, population, method))
            found = jax.device_get(errors(summary, population, fitted, units.to_coefficients, method))
            if mse == "bootstrap":
                key, count = jax.random.key(settings["seed"]), settings["replicates"]
                found = found._replace(mse=bootstrap_mse(key, summary, population, fitted, method, count))
            columns = normal_columns(units, fitted.estimate, found.mse)
        warnings = search_warnings(fitted.converged)
        if fitted.area_variance == 0:
            message = (
                "The area variance is estimated as 0, so the estimates have no area effect and their errors "
                "may be too small. sample() (--method mcmc) allows for its uncertainty."
            )
            warnings.append(warn(message))
        return self._fit(method, columns, settings, warnings, **self._inference(fitted, found))

    def _inference(self, fitted: Eblup, found: Errors) -> dict[str, Any]:
        units, names, records = self._data.units, self._labels["beta"], int(self._count.sum())
        beta = np.asarray(units.coefficient_origin + units.to_coefficients @ fitted.beta)
        coefficients, tests = coefficient_tests(names, beta, np.asarray(found.beta_se), found.beta_degrees)
        square = float(units.scale) ** 2
        area, unit = square * np.array([[fitted.area_variance, fitted.unit_variance], found.variance_se]).T
        variances = (
            variance_interval(area[0], area[1], self._spare),
            variance_interval(unit[0], unit[1], 2 * (unit[0] / unit[1]) ** 2),
        )
        log_likelihood = float(fitted.log_likelihood) - records * np.log(square) / 2
        return {
            "parameters": parameter_frame(
                [*names, "area_variance", "unit_variance"], np.column_stack([coefficients, *variances])
            ),
            "tests": tests,
            "statistics": criteria(log_likelihood, len(names) + 2, records),
            "convergence": Convergence(_optimised=bool(fitted.converged)),
        }

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with a new response drawn from the model, and its area's true mean in ``truth``.

        ``parameters`` is a Fit, or a mapping with ``area_variance``, ``unit_variance`` and either ``beta``
        or each coefficient.
        """
        values, rng = self._read_parameters(parameters), np.random.default_rng(checked_seed(seed))
        beta, sd, fraction = values["beta"], np.sqrt(values["unit_variance"]), self._fraction
        effect = np.sqrt(values["area_variance"]) * rng.normal(size=len(fraction))
        error = sd * rng.normal(size=len(self._position))
        unseen = sd * np.sqrt(self._data.population.remainder) * rng.normal(size=len(fraction))
        design = np.where(fraction[:, None] == 1, self._arrays["design"], self._means.matrix)
        truth = design @ beta + effect + fraction * self._area_means(error) + unseen
        response = self._design.matrix[self._answered] @ beta + effect[self._position] + error
        return self._simulated(response, truth)
