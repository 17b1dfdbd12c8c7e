"""From a sample of units to the arrays of the nested-error model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models.classical import mse_settings
from sae_jax.models.mixed import running
from sae_jax.models.nested_error.levels import read_structure
from sae_jax.models.nested_error.options import NESTED_ERROR
from sae_jax.models.options import is_flat
from sae_jax.models.parameters import read_parameters
from sae_jax.models.prepared import Sampler, View
from sae_jax.models.tails import Tails
from sae_jax.models.unit_level import UnitLevel
from sae_kernels.core.model import Method
from sae_kernels.nested_error import collapsed, gibbs, mixed
from sae_kernels.nested_error.data import Data
from sae_kernels.nested_error.model import Parameters, of_units, posterior


class PreparedNestedError(UnitLevel):
    definition = NESTED_ERROR
    pads_fit = True

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        super().__init__(sample, options)
        if self.settings["weights"] is not None:
            self.further.refuse(
                "The pseudo-EBLUP", "Put the design's variables in the formula, and leave `weights` out."
            )
        self.layout = self.layout._replace(structure=read_structure(self))
        if not self.standardise():
            self.refuse_response(self.layout, self.data.summary.degrees, self.data.summary.squares)
        summary = self.data.summary
        self.spare = int(summary.spare)
        self._require_areas(1, "to estimate the area variance")
        self.prior = self.data.area_prior.rescaled(1 / self.data.units.scale)
        areas = summary if self.data.weighted is None else self.data.weighted.areas
        rows = np.linalg.qr(np.vstack([summary.design, summary.root]))[0][: len(self.count)]
        self.arrays = {
            "design": self.sample_means(),
            "value": self.sample.direct,
            "variance": 1 / np.maximum(areas.n, 1),
            "leverage": (rows**2).sum(axis=1),
            "fraction": self.data.population.fraction,
        }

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
        exact = np.flatnonzero(self.arrays["fraction"] == 1)
        job = Job(kernel, None, len(self.count), warmup, positive, tuple(exact))
        own = Sampler(job, posterior, pad=None if name == "gibbs" else Data.padded)
        return running.sampler(self, name, dtype, own, mixed.of_posterior)

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        one_of(name, "method", self.methods)
        settings = mse_settings(options)
        running.check_method(self, name, options)
        if "replicates" in settings and self.data.weighted is not None:
            raise InputError(
                "The bootstrap draws from the model, in which the weights play no part. With weights, use "
                "mse='analytic' or sample()."
            )
        return Method(name, replicates=settings.get("replicates")), settings

    def view_of_units(self, units: pd.DataFrame) -> View:
        return View(of_units, self.frame_of(units, self.layout))

    def parameters(self, given: Any) -> Parameters:
        values = read_parameters(given, self.labels)
        means = np.where(self.arrays["fraction"][:, None] == 1, self.arrays["design"], self.means.matrix)
        record_mean = self.design.matrix[self.answered] @ values["beta"]
        variances = values["area_variance"], values["unit_variance"], self.further.values(values)
        return Parameters(record_mean, means @ values["beta"], *variances)
