"""From a table with a row for each area to the arrays of the Fay-Herriot model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sae_jax.arguments import one_of
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError
from sae_jax.models.area_level import posterior as area_level
from sae_jax.models.classical import mse_settings
from sae_jax.models.fay_herriot import variance_models
from sae_jax.models.fay_herriot.options import FAY_HERRIOT
from sae_jax.models.fay_herriot.survey import Reading, checked_settings, sizing, ycm_prior
from sae_jax.models.mixed import running
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import plain, stated_prior
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Prepared, Sampler, View, on_host, rows_of
from sae_jax.models.tails import Tails
from sae_kernels.core.model import Method
from sae_kernels.fay_herriot import mixed
from sae_kernels.fay_herriot.model import Parameters, posterior
from sae_kernels.fay_herriot.survey import MODELLED, POOLED, on_model_scale, resized


class PreparedFayHerriot(Prepared):
    definition = FAY_HERRIOT
    pads_fit = True

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        one_of(options["transform"], "transform", (None, "log", "arcsine"))
        one_of(options["zero_variance"], "zero_variance", ("predict", "exact"))
        neighbours = options.pop("neighbours")
        self.settings = settings = checked_settings(plain(**options))
        self.further = further = Further(settings, neighbours, ("bym2", "sar"))
        self.variances = kind = settings["sampling_variance"]
        self.keeps_errors = kind == "known" and settings["transform"] is None and settings["cv"] is None
        own_prior = ycm_prior(settings["variance_prior"]) if kind == "ycm" else None
        ids, design = self.read_areas(data)
        further.read_terms(design, self.table, slopes=False)
        if kind in MODELLED:
            further.refuse(f"A model with sampling_variance={kind!r}", "Use 'smoothed' or 'direct'.")
        reading = Reading(self.table, design, labels := ids.to_numpy(), settings)
        self.sample, self.survey = reading.sample, reading.survey
        observed = self.survey.observed
        self.steady = self.keeps_errors and bool(observed.all())
        area_level.require_areas(observed.sum(), len(design.names), 1, "to estimate the area variance")
        whitened = whiten(design, observed, labels)
        self.layout = reading.layout._replace(
            design=whitened.matrix,
            to_coefficients=whitened.to_coefficients,
            prior=stated_prior(settings["prior"]),
            variance_prior=own_prior,
            structure=further.of_areas(design, self.table, ids, observed, relative=True),
        )
        if not self.standardise():
            raise InputError(f"Column {self.response!r} has no variation that can be modelled.")
        self.prior = area_level.prior_of(self.data.data)
        self.labels = parameter_labels(
            design.names, *further.parameters("area_variance"), **variance_models.labels(kind, self.data)
        )
        self.rows = rows_of(ids, design.response, reading.direct_se, observed)
        arrays = {"design": design.matrix, "value": self.survey.value, "variance": self.survey.variance}
        arrays |= {"n": reading.size, "degrees": self.survey.degrees}
        self.arrays = {name: values for name, values in arrays.items() if values is not None}

    def check_posterior(self) -> None:
        area_level.check(self.data.data, self.settings["prior"], self.rows["area"])
        if self.variances in MODELLED:
            variance_models.check(self.variances, self.data, self.rows["area"])

    def tails(self) -> Tails:
        return variance_models.with_own_tails(area_level.tails(self.data.data), self.variances, self.data)

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        if self.variances in MODELLED:
            return variance_models.sampler(self.variances, self.data, name)
        own = area_level.sampler(self.data.data, name, posterior, dtype == "float64" and not varying)
        return running.sampler(self, name, dtype, own, mixed.of_posterior)

    def view_of_areas(self, n: np.ndarray) -> View:
        def sampler(name: str, dtype: str) -> Sampler:
            if self.variances in MODELLED:
                return variance_models.sampler(self.variances, self.data, name, n)
            return self.sampler(name, dtype, varying=True)

        arrays = sizing(self.layout, self.table, self.rows["area"].to_numpy(), self.settings)
        return View(resized, arrays, sampler)

    @property
    def methods(self) -> tuple[str, ...]:
        return () if self.variances in MODELLED else self.definition.methods

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        kind, mse, information = self.variances, options["mse"], options["information"]
        if kind in MODELLED:
            raise InputError(
                f"sampling_variance={kind!r} needs sample() (--method mcmc). To fit without MCMC, use "
                "sampling_variance='smoothed' or 'direct'."
            )
        if kind == "direct" and mse == "bootstrap":
            raise InputError(
                "The bootstrap holds the sampling variances fixed, so it lacks the g4 term of "
                "sampling_variance='direct'. Use mse='analytic', or sampling_variance='known'."
            )
        exact = one_of(name, "method", self.methods) == "quadrature"
        running.check_method(self, name, options)
        one_of(mse, "mse", ("analytic",) if exact else ("analytic", "bootstrap"))
        has_information = not exact and name != "moment" and not self.further
        one_of(information, "information", ("asymptotic", "exact") if has_information else ("asymptotic",))
        if exact:
            self.check_sampling()
            return Method(name), {}
        if name == "adjusted":
            m, p = self.survey.observed.sum(), len(self.labels["beta"])
            area_level.require_areas(m, p, 3, "for the adjusted likelihood to have a maximum")
        settings = {"mse": mse, "information": information} | mse_settings(options)
        return Method(name, information, settings.get("replicates")), settings

    def parameters(self, given: Any) -> Parameters:
        """Sampling variances that the model does not draw are the table's own."""
        values, survey = read_parameters(given, self.labels), self.survey
        mean = self.arrays["design"] @ values["beta"]
        own = Parameters(mean, values["area_variance"], survey.variance, degrees=survey.degrees)
        own = own._replace(others=self.further.values(values))
        if survey.line is not None:
            estimated = on_host(on_model_scale, self.settings["transform"], *self.sample[1:3])
            scatter = np.where(estimated > 0, survey.line.residual_variance, np.nan)
            # You's smoothed variance is the mean of s², and Dick's its median.
            shift = scatter / 2 if self.settings["smoothing"]["method"] == "you" else 0.0
            return own._replace(scatter=np.sqrt(scatter), shift=shift)
        if self.variances not in POOLED:
            return own
        size = np.where(survey.observed, self.arrays["n"], np.nan)
        if self.variances == "yllm":
            median = np.exp(np.polyval(values["delta"][::-1], np.log(size)))
            return own._replace(variance=median, log_sd=np.sqrt(values["scatter_variance"]))
        if not values["variance_scale"] > 0:
            raise InputError("variance_scale must be positive.")
        return own._replace(variance=values["variance_scale"] / size)

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        dropped = {"smoothing", "variance_prior"} if "sampling_variance" in changes else set()
        dropped |= {"degrees"} if changes.get("sampling_variance") in ("known", "smoothed") else set()
        return {name: value for name, value in super().keywords(changes).items() if name not in dropped}
