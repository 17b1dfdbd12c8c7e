"""From a sample of units to the arrays of the nested-error model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.errors import InputError
from sae_jax.models.classical import mse_settings
from sae_jax.models.mixed import running
from sae_jax.models.nested.prepare import Nested
from sae_jax.models.nested_error.levels import read_structure
from sae_jax.models.nested_error.options import NESTED_ERROR
from sae_jax.models.parameters import read_parameters
from sae_jax.models.prepared import Sampler, View
from sae_kernels.core.model import Method
from sae_kernels.nested_error import mixed
from sae_kernels.nested_error.model import Parameters, of_units


class PreparedNestedError(Nested):
    definition = NESTED_ERROR
    pads_fit = True

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        super().__init__(sample, options)
        if self.settings["weights"] is not None:
            self.further.refuse(
                "The pseudo-EBLUP", "Put the design's variables in the formula, and leave `weights` out."
            )
        self.layout = self.layout._replace(structure=read_structure(self))
        self.require_variances()
        summary = self.data.summary
        areas = summary if self.data.weighted is None else self.data.weighted.areas
        rows = np.linalg.qr(np.vstack([summary.design, summary.root]))[0][: len(self.count)]
        self.arrays = {
            "design": self.sample_means(),
            "value": self.sample.direct,
            "variance": 1 / np.maximum(areas.n, 1),
            "leverage": (rows**2).sum(axis=1),
            "fraction": self.data.population.fraction,
        }

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        return running.sampler(self, name, dtype, super().sampler(name, dtype, varying), mixed.of_posterior)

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
