"""From a table with a row for each area and period to the arrays of the time-series models."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of
from sae_jax.data.columns import quoted
from sae_jax.data.formulas import Design, build_design
from sae_jax.data.random_terms import grouping_columns
from sae_jax.data.tables import as_frame
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.mixed import running
from sae_jax.models.mixed.further import Further
from sae_jax.models.options import plain, stated_prior
from sae_jax.models.parameters import parameter_labels, read_parameters
from sae_jax.models.prepared import Prepared, Sampler, View, on_host, unchanged
from sae_jax.models.tails import Tails
from sae_jax.models.time_series import correlations, presets, propriety, sampling, structural
from sae_jax.models.time_series.levels import fixed_levels, fixed_starts
from sae_jax.models.time_series.options import TIME_SERIES
from sae_jax.models.time_series.panel import read_panel
from sae_jax.models.time_series.regression import read_regression
from sae_jax.models.time_series.survey import read_survey
from sae_jax.results.fit import Fit
from sae_jax.results.seasons import ADJUSTED, moments_without_seasons
from sae_kernels.core.model import Method, Sample
from sae_kernels.effects.seasonal import SEASONAL_EFFECT
from sae_kernels.mixed.structure import Structure
from sae_kernels.time_series import mixed
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.model import posterior
from sae_kernels.time_series.simulation import Parameters

_DIAGONAL = "covariance_diagonal"  # a study's column for the variances of a model that was given matrices
_MOST_CELLS_ON_HOST = 4000  # past which compiling an EBLUP takes less time than it saves


def _checked_settings(options: dict[str, Any]) -> dict[str, Any]:
    timed = options["time"] is not None
    for name in ("time_step", "lag_correlations", "keep_periods", "seasonal"):
        if options[name] is not None and not timed:
            raise InputError(f"{name} needs `time`, the column of periods.")
    chosen = presets.resolve(options["preset"], timed, **{name: options[name] for name in presets.OPTIONS})
    chosen["lag_correlations"] = correlations.read_lags(options["lag_correlations"])
    chosen["seasonal"] = structural.checked_cycle(options["seasonal"])
    return plain(**options | chosen | {"covariance": None if options["covariance"] is None else "given"})


class PreparedTimeSeries(Prepared):
    definition = TIME_SERIES

    def __init__(self, data: Any, options: dict[str, Any]) -> None:
        neighbours = options.pop("neighbours")
        self.settings = settings = _checked_settings(options)
        self.further = further = Further(settings, neighbours)
        form = structural.form_of(settings)
        self.needs_float64 = form.structural
        self.keeps_errors = settings["sampling_variance"] == "known" and settings["cv"] is None
        ids = options["area"], options["time"], *grouping_columns(settings["formula"])
        self.table = self.frame = frame = as_frame(data, ids=ids)
        self.panel = panel = read_panel(frame, options["area"], options["time"], options["time_step"])
        kept, settings["keep_periods"] = panel.rows_of(options["keep_periods"])
        design = build_design(further.fixed, frame, panel.labels, noun="row")
        further.read_terms(design, frame, slopes=False, area_effect=form.area_effect == "random")
        if form.area_effect == "fixed":
            further.refuse("A panel with fixed area effects", "Set area_effect='random'.")
        if form.structural:
            further.refuse(f"A panel with {structural.named(form)}", "Leave one of them out.")
        whole, layout, survey = read_survey(frame, design, panel, form, settings, options["covariance"])
        self.response, self.survey, self._direct_se = design.response_name, survey, np.sqrt(whole.variance)
        if form.structural:
            structural.check_series(form, panel, survey.observed)
            design = structural.with_starts(design, form, panel, survey.observed)
        self.regression = regression = read_regression(design, panel, survey.observed, form.area_effect)
        self.steady = self.keeps_errors and bool(survey.observed.all())
        settings["absorbed"] = regression.absorbed
        if covariates := [name for name in regression.absorbed if name != "Intercept"]:
            warn(
                f"Fixed area effects absorb the intercept and {quoted(covariates)}, which are constant "
                "within areas, so these are dropped. To estimate them, set area_effect='random'."
            )
        labels = parameter_labels(regression.names, *further.parameters(*reversed(form.parameters)))
        self.labels = {name: entries for name, entries in labels.items() if entries}
        self.layout = layout._replace(
            kept=None if len(kept) == len(frame) else kept,
            design=regression.whitened,
            to_coefficients=regression.to_coefficients,
            prior=stated_prior(settings["prior"]),
            structure=self._structure(design, form),
        )
        self.sample = self.layout.sample(*whole[:3])
        self.standardise()
        stretch = self.data.data.units.scale if form.link == "identity" else 1
        self.prior = self.data.data.prior.variance.rescaled(1 / stretch)
        rows = panel.keys.assign(direct=survey.value, direct_se=self._direct_se, in_sample=survey.observed)
        self.rows = rows.iloc[kept].reset_index(drop=True)
        self.arrays = {"observed": survey.observed, "value": survey.value, "correlation": layout.correlation}
        if survey.variance is None:
            self.arrays |= {"linear": survey.linear, "quadratic": survey.quadratic}
        else:
            self.arrays["variance"] = survey.variance
        self.arrays |= {"area_index": panel.area_index, "period_index": panel.periods.index}
        self.arrays |= {"design": regression.matrix, "kept": kept}

    def _structure(self, design: Design, form: Form) -> Structure | None:
        further, panel, observed = self.further, self.panel, self.survey.observed
        further.read_levels([self.table])
        further.read_areas(panel.areas)
        if not further:
            return None
        codes, (periods, areas) = further.codes(self.table), panel.grid.shape
        further.check_groupings(codes, panel.area_index, observed)
        placement, row = further.placement(design.matrix, codes), np.zeros((areas, periods), int)
        further.save(placement, panel.area_index, np.arange(len(codes)))
        row[panel.area_index, panel.periods.index] = np.arange(
            len(codes)
        )  # a cell without a row is never read
        cells = placement.take(row.ravel())._replace(columns=np.tile(np.eye(periods), (areas, 1)))
        return further.structure(cells, relative=form.link == "identity", periods=(form.effects, periods))

    def check_posterior(self) -> None:
        form, panel, survey, kind = self.layout.form, self.panel, self.survey, self.layout.errors.kind
        propriety.check_overall_level(survey, form.link)
        propriety.check_degrees(form, panel, survey.observed, self.regression, self.prior)
        propriety.check_levels(on_host(posterior, self.data, "float64", self._shared)[0], panel, kind)
        propriety.check_variances(survey, panel, form, self.settings, self.prior)
        propriety.check_zeros(survey, panel, form, kind)
        propriety.check_separation(form, panel, survey.observed)
        structural.warn_of_prior(form, self.settings["prior"])

    def tails(self) -> Tails:
        tails = propriety.tails(self.layout.form, self.panel, self.survey, self.regression, self.prior)
        kept = self.arrays["kept"]
        return replace(tails, rows=tails.rows[kept], logarithm=np.asarray(tails.logarithm)[kept])

    @property
    def samplers(self) -> tuple[str, ...]:
        return ("auto", "nuts") if self.layout.form.structural else self.definition.samplers

    def further_columns(self, draws: Mapping[str, np.ndarray]) -> dict[str, Any]:
        if SEASONAL_EFFECT not in draws:
            return {}
        return dict(zip(ADJUSTED, moments_without_seasons(draws, self.layout.form.link), strict=True))

    def sampler(self, name: str, dtype: str, varying: bool) -> Sampler:
        shared, lags = not varying and self._shared, None if self.further else self._lags
        own = sampling.sampler(self.data.data, self.layout.errors.kind, name, dtype, shared, lags)
        return running.sampler(self, name, dtype, own, mixed.of_posterior)

    @property
    def _shared(self) -> bool:
        return correlations.shared(self.layout.correlation, self.data.data.survey.observed)

    @property
    def _lags(self) -> int:
        return correlations.bandwidth(self.layout.correlation)

    @property
    def methods(self) -> tuple[str, ...]:
        normal = self.layout.form.link == "identity" and self.survey.variance is not None
        return self.definition.methods if normal and not self.further else ()

    @property
    def fits_on_host(self) -> bool:
        return self.data.data.offset.size <= _MOST_CELLS_ON_HOST

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        one_of(name, "method", self.definition.methods)
        self.further.refuse("A panel's EBLUP", "Use sample() (--method mcmc).")
        if not self.methods:
            raise InputError(
                "TimeSeries has a classical method only under link='identity', with sampling variances that "
                "are 'known' or 'smoothed-cv'. For this model call sample() (--method mcmc)."
            )
        form, observed = self.layout.form, self.survey.observed
        propriety.check_estimable(form, self.panel, observed, self.regression)
        return Method(name, str(self._lags)), {}

    def variance_degrees(self) -> dict[str, int]:
        return propriety.variance_degrees(self.layout.form, self.panel, self.survey.observed, self.regression)

    def view_of_areas(self, n: np.ndarray) -> View:
        if self.layout.kept is not None:
            raise InputError("A sample of units gives every period an estimate to score: drop keep_periods.")
        return View(unchanged, self.layout)

    def area_design(self) -> np.ndarray:
        return self.arrays["design"][self.arrays["kept"]]

    def parameters(self, given: Any, area_effects: Any = None) -> Parameters:
        values, form = read_parameters(given, self.labels), self.layout.form
        mean = self.regression.matrix @ values.pop("beta", np.zeros(0))
        if form.area_effect == "fixed":
            source = given if area_effects is None and isinstance(given, Fit) else area_effects
            if form.structural:
                mean += on_host(fixed_starts, given, self.panel, self.survey, mean, form)
            levels = on_host(fixed_levels, source, self.panel, self.survey, mean, form.link)
            mean += levels[self.panel.area_index]
        elif area_effects is not None:
            raise InputError("area_effects is for area_effect='fixed'. Random ones are drawn afresh.")
        if not -1 < float(values.get("autocorrelation", 0)) < 1:
            raise InputError("autocorrelation must be strictly between −1 and 1.")
        return Parameters(mean, self.further.values(values) or values, self.survey)

    def simulated(self, given: Any, seed: int, area_effects: Any = None) -> pd.DataFrame:
        """Every row gets its truth, whichever periods are kept."""
        sample = self.draw(self.layout._replace(kept=None), self.parameters(given, area_effects), seed)
        if (lost := self.panel.grid.counts(np.isnan(sample.truth)) > 0).any():
            raise InputError(
                f"These parameters keep putting the true values of area(s) {listing(self.panel.areas[lost])} "
                "outside the range that their sampling variance needs. Check that they are on the scale "
                "of the link."
            )
        return super().table_of(sample._replace(variance=None) if self.keeps_errors else sample)

    def table_of(self, sample: Sample) -> pd.DataFrame:
        if self.layout.kept is not None and sample.records is None:
            raise InputError(
                "With keep_periods the other periods are fitted too, so a sample needs `records`: an array "
                f"(2, {len(self.table)}) of the direct estimates and variances of all rows. Or drop "
                "keep_periods."
            )
        (direct, variance), truth = self.layout.all_rows(sample), np.full(len(self.table), np.nan)
        truth[self.arrays["kept"]] = sample.truth
        stated = np.where(self.layout.errors.by_cv & (direct == 0), np.nan, variance)
        table = super().table_of(Sample(truth, direct, stated))
        return table.assign(**{_DIAGONAL: variance}) if self.settings["covariance"] else table

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        if self.settings["covariance"] and "covariance" not in changes:
            raise InputError("A model with a `covariance` cannot be varied by options: give the other model.")
        own = super().keywords(changes) | {"trend": self.settings["trend"] or "none"}
        return {name: x for name, x in own.items() if "preset" not in changes or name not in presets.OPTIONS}

    def rebuilt(self, table: pd.DataFrame) -> Any:
        changes: dict[str, Any] = {"covariance": None}
        if self.settings["covariance"]:
            given = np.sqrt(table[_DIAGONAL].to_numpy()) if _DIAGONAL in table else self._direct_se
            se = self.panel.grid.spread(given).T
            matrices = se[:, :, None] * self.layout.correlation * se[:, None]
            changes["covariance"] = dict(zip(self.panel.areas, matrices, strict=True))
        return self.kind(**self.keywords(changes) | changes, data=table)

    def further_data(self) -> dict[str, Any]:
        given = {"correlation": self.layout.correlation, "standard errors": self._direct_se}
        return given if self.settings["covariance"] else {}
