"""From a sample of units to the arrays of EBLUP-B."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data import limits
from sae_jax.data.whitening import whiten_matrix
from sae_jax.errors import InputError
from sae_jax.models.area_level import posterior as area_level
from sae_jax.models.eblup_b.options import EBLUP_B
from sae_jax.models.parameters import named_values, read_parameters
from sae_jax.models.prepared import Sampler, View
from sae_jax.models.tails import Tails
from sae_jax.models.unit_level import UnitLevel
from sae_kernels.core.model import Method
from sae_kernels.eblup_b.model import Layout, Parameters, of_units, posterior
from sae_kernels.fay_herriot import survey


class PreparedEblupB(UnitLevel):
    definition = EBLUP_B
    pads_fit = True

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        super().__init__(sample, options)
        self.further.refuse("EBLUP-B", "Use NestedError.")
        del self.labels["unit_variance"]  # it is not drawn
        units, sampled, names = self.layout, self.count > 0, self.design.names
        limits.check_areas(len(sampled))
        whitened = whiten_matrix(self.means.matrix, names, sampled)
        area_level.require_areas(sampled.sum(), len(names), 1, "to estimate the area variance")
        means = survey.Layout(
            survey.Form(), units.records.present, whitened.matrix, whitened.to_coefficients, units.prior
        )
        self.layout = Layout(units, means)
        if not self.standardise():
            with np.errstate(all="ignore"):
                squares = self.data.degrees * self.data.unit_variance / self.data.units.units.scale**2
            self.refuse_response(units, self.data.degrees, squares)
            raise InputError(f"The means of {self.response!r} have no variation that can be modelled.")
        self.prior = area_level.prior_of(self.data.means.data)
        variance = np.where(sampled, self.data.unit_variance / np.maximum(self.count, 1), np.nan)
        self.arrays = {"design": self.means.matrix, "value": self.sample.direct, "variance": variance}

    def check_posterior(self) -> None:
        area_level.check(self.data.means.data, self.settings["prior"], self.rows["area"])

    def tails(self) -> Tails:
        return area_level.tails(self.data.means.data)

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        return area_level.sampler(self.data.means.data, name, posterior, dtype == "float64" and not varying)

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        one_of(name, "method", self.methods)
        source = one_of(options["coefficients"], "coefficients", ("population", "sample", "unit"))
        if source == "sample":
            whiten_matrix(self.sample_means(), self.design.names, self.count > 0)
        return Method(name, source), {"coefficients": source}

    def view_of_units(self, units: pd.DataFrame) -> View:
        return View(of_units, self.layout._replace(units=self.frame_of(units, self.layout.units)))

    def parameters(self, given: Any) -> Parameters:
        rest = named_values(given)
        variance = pd.to_numeric(
            np.ravel(rest.pop("unit_variance", self.data.unit_variance)), errors="coerce"
        )
        if variance.size != 1 or not 0 <= variance[0] < np.inf:
            raise InputError("unit_variance must be a finite number that is not negative.")
        values = read_parameters(rest, self.labels)
        return Parameters(self.means.matrix @ values["beta"], values["area_variance"], float(variance[0]))
