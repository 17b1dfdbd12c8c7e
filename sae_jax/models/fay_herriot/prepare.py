"""From a table with a row for each area to the arrays of the Fay-Herriot model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, listing
from sae_jax.models.area_level import posterior as area_level
from sae_jax.models.classical import mse_settings
from sae_jax.models.fay_herriot import noisy, robust, variance_models
from sae_jax.models.fay_herriot.options import FAY_HERRIOT
from sae_jax.models.fay_herriot.survey import Reading, checked_settings, sizing, ycm_prior
from sae_jax.models.mixed import running
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import plain, stated_prior
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Prepared, Sampler, View, on_host, rows_of
from sae_jax.models.tails import Tails
from sae_kernels.core.model import Method, Sample
from sae_kernels.effects.heavy_tailed import LOCAL
from sae_kernels.fay_herriot import mixed
from sae_kernels.fay_herriot.model import Parameters, posterior
from sae_kernels.fay_herriot.survey import MODELLED, POOLED, on_model_scale, resized


class PreparedFayHerriot(Prepared):
    definition = FAY_HERRIOT
    pads_fit = True

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        one_of(options["transform"], "transform", (None, "log", "logit", "arcsine"))
        one_of(options["zero_variance"], "zero_variance", ("predict", "exact"))
        neighbours = options.pop("neighbours")
        self.settings = settings = robust.checked_settings(checked_settings(plain(**options)))
        self.further = further = Further(settings, neighbours, ("bym2", "sar"))
        self.variances = kind = settings["sampling_variance"]
        self.keeps_errors = kind == "known" and settings["transform"] is None and settings["cv"] is None
        own_prior = ycm_prior(settings["variance_prior"]) if kind == "ycm" else None
        ids, design = self.read_areas(data)
        further.read_terms(design, self.table, slopes=False)
        self._refuse_combinations()
        reading = Reading(self.table, design, labels := ids.to_numpy(), settings)
        self.sample, self.survey = reading.sample, reading.survey
        observed = self.survey.observed
        self.steady = self.keeps_errors and bool(observed.all())
        area_level.require_areas(observed.sum(), len(design.names), 1, "to estimate the area variance")
        whitened = whiten(design, observed, labels)
        self.effect, errors = robust.effect_of(settings), None
        if (given := settings["covariate_variance"]) not in (None, {}):
            errors = noisy.read_variances(given, self.table, design, labels)
            noisy.check_signal(errors, design, observed, whitened.to_coefficients)
            settings["covariate_variance"], self.remeasured = dict(given), tuple(given)
        places = tuple(design.names.index(name) for name in self.remeasured)
        self.layout = reading.layout._replace(
            form=replace(reading.layout.form, effect=self.effect, noisy=places),
            covariate_variance=None if errors is None else errors[:, places],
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
        arrays |= {"n": reading.size, "degrees": self.survey.degrees, "covariate_variance": errors}
        self.arrays = {name: values for name, values in arrays.items() if values is not None}

    def _refuse_combinations(self) -> None:
        """Each of these has a sampler of its own."""
        settings, kind = self.settings, self.variances
        wanted = {
            f"sampling_variance={kind!r}": kind in MODELLED,
            f"area_effect={settings['area_effect']!r}": settings["area_effect"] != "normal",
            "covariate_variance": settings["covariate_variance"] not in (None, {}),
        }
        chosen = [name for name, given in wanted.items() if given]
        cure = "Use 'smoothed' or 'direct'." if kind in MODELLED else "Leave one of them out."
        if len(chosen) > 1:
            raise InputError(f"A model with {chosen[0]} cannot have {chosen[1]} too. {cure}")
        if chosen:
            self.further.refuse(f"A model with {chosen[0]}", cure)

    def check_posterior(self) -> None:
        area_level.check(self.data.data, self.settings["prior"], self.rows["area"])
        if self.variances in MODELLED:
            variance_models.check(self.variances, self.data, self.rows["area"])

    def tails(self) -> Tails:
        tails = variance_models.with_own_tails(area_level.tails(self.data.data), self.variances, self.data)
        return robust.with_own_tails(tails, self.effect) if self.effect else tails

    @property
    def samplers(self) -> tuple[str, ...]:
        return ("auto", "nuts") if self.effect or self.remeasured else self.definition.samplers

    def further_columns(self, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        return robust.outliers(self.effect, draws[LOCAL]) if self.effect else {}

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        if self.effect:
            return robust.sampler(self.data.data, self.effect)
        if self.remeasured:
            return noisy.sampler(self.data.data)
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

    def view_of_covariates(self, base: Prepared, order: np.ndarray) -> View | None:
        return None if self.further else noisy.view(self, base.remeasured, order)

    @property
    def methods(self) -> tuple[str, ...]:
        if self.variances in MODELLED or self.effect:
            return ()
        return ("moment",) if self.remeasured else self.definition.methods

    @property
    def fits_on_host(self) -> bool:
        return bool(self.remeasured) or super().fits_on_host

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        kind, mse, information = self.variances, options["mse"], options["information"]
        if kind in MODELLED:
            raise InputError(
                f"sampling_variance={kind!r} needs sample() (--method mcmc). To fit without MCMC, use "
                "sampling_variance='smoothed' or 'direct'."
            )
        if self.effect:
            raise InputError(f"area_effect={self.settings['area_effect']!r} needs sample() (--method mcmc).")
        if self.remeasured:
            if name != "moment" or mse not in ("analytic", "jackknife") or information != "asymptotic":
                raise InputError(
                    "With covariate_variance the only fit is method='moment', with the jackknife MSE. Drop "
                    "the options of fit, or use sample() (--method mcmc)."
                )
            return Method(name), {"mse": "jackknife"}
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

    def table_of(self, sample: Sample) -> pd.DataFrame:
        table = super().table_of(sample)
        if not self.remeasured or sample.records is None:
            return table
        if derived := [name for name in self.remeasured if name not in table]:
            raise InputError(
                f"simulate needs a plain column for a covariate with error, not {listing(derived)}."
            )
        covariates = self.arrays["design"][:, self.layout.form.noisy] + sample.records
        return table.assign(**dict(zip(self.remeasured, covariates.T, strict=True)))

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        dropped = {"smoothing", "variance_prior"} if "sampling_variance" in changes else set()
        dropped |= {"degrees"} if changes.get("sampling_variance") in ("known", "smoothed") else set()
        dropped |= {"effect_degrees"} if "area_effect" in changes else set()
        return {name: value for name, value in super().keywords(changes).items() if name not in dropped}
