"""A sample of units under the nested-error model: what it must have, its sampler, and its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models.classical import criteria, inference, variance_interval, warn_of_search
from sae_jax.models.options import is_flat
from sae_jax.models.prepared import Sampler
from sae_jax.models.tails import Tails
from sae_jax.models.unit_level import UnitLevel
from sae_kernels.nested_error import collapsed, gibbs
from sae_kernels.nested_error.data import Data
from sae_kernels.nested_error.eblup import Eblup
from sae_kernels.nested_error.model import posterior
from sae_kernels.nested_error.mse import Errors


class Nested(UnitLevel):
    def require_variances(self) -> None:
        """Standardise the sample, unless the two variances cannot be estimated from it."""
        if not self.standardise():
            self.refuse_response(self.layout, self.data.summary.degrees, self.data.summary.squares)
        self.spare = int(self.data.summary.spare)
        self._require_areas(1, "to estimate the area variance")
        self.prior = self.data.area_prior.rescaled(1 / self.data.units.scale)

    def _require_areas(self, spare: int, purpose: str, other_cure: str = "") -> None:
        if self.spare < spare:
            sampled = np.count_nonzero(self.count)
            raise InputError(
                f"Too few areas: {sampled} have a sample, and with {sampled - self.spare} coefficient(s) "
                f"that only differences between areas inform, it takes {sampled - self.spare + spare} "
                f"{purpose}. Add areas or drop area-level covariates{other_cure}."
            )

    def check_posterior(self) -> None:
        if is_flat(self.prior):
            cure = ", or set prior='half-normal'"
            self._require_areas(3, "for the posterior under the flat prior to be proper", cure)
        if self.settings["prior"] == "inverse-gamma" and self.data.area_prior.scale > 1e-4:
            warn(
                f"The inverse-gamma prior's scale, {self.prior.scale:g}, may not be small beside the area "
                "variance, and then it is informative. Set prior='flat' or 'inverse-gamma(shape, scale)'."
            )

    def tails(self) -> Tails:
        tails = Tails.of_areas(self.spare, self.prior, self.count == 0)
        # The area variance can grow with the unit variance, unless its prior holds it.
        power = (float(self.data.summary.degrees) + self.spare) / 2 - is_flat(self.prior)
        return replace(tails, variances={**tails.variances, "unit_variance": power})

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        kernel, warmup = (gibbs.kernel, 1000) if name == "gibbs" else (collapsed.kernel, 10)
        positive = frozenset({"area_variance", "unit_variance"})
        exact = np.flatnonzero(self.data.population.fraction == 1)
        job = Job(kernel, None, len(self.count), warmup, positive, tuple(exact))
        return Sampler(job, posterior, pad=None if name == "gibbs" else Data.padded)

    def inference(
        self, fitted: Eblup, errors: Errors, jacobian: float = 0, others: int = 0
    ) -> dict[str, Any]:
        """Fields of a Record. A transform has a log ``jacobian``, and so many ``others`` to estimate."""
        units, names, records = self.data.units, self.labels["beta"], self.count.sum()
        warn_of_search(fitted.converged)
        if fitted.area_variance == 0:
            warn(
                "The area variance is estimated as 0, so the estimates have no area effect and their errors "
                "may be too small. sample() (--method mcmc) allows for its uncertainty."
            )
        square = float(units.scale) ** 2
        area, unit = square * np.array([[fitted.area_variance, fitted.unit_variance], errors.variance_se]).T
        variances = {
            "area_variance": variance_interval(area[0], area[1], self.spare),
            "unit_variance": variance_interval(unit[0], unit[1], 2 * (unit[0] / unit[1]) ** 2),
        }
        beta = units.coefficients(fitted.beta)
        parts = inference(names, beta, errors.beta_se, errors.beta_degrees, variances, fitted.converged)
        log_likelihood = float(fitted.log_likelihood) - records * np.log(square) / 2 + jacobian
        if self.data.weighted is None:  # weighted coefficients maximise no likelihood
            parts["statistics"] = criteria(log_likelihood, len(names) + 2 + others, records)
        return parts
