"""Areas over time: the models of You (2008) and of Bonnéry, Cheng and Lahiri."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed
from sae_jax.data.columns import quoted
from sae_jax.data.formulas import build_design
from sae_jax.data.tables import as_frame
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, warn
from sae_jax.models import options
from sae_jax.models.base import Model, keeping_warnings, refuse_reserved_names
from sae_jax.models.panel import correlations, guards, presets, simulation, standardised
from sae_jax.models.panel.layout import read_layout
from sae_jax.models.panel.regression import read_regression
from sae_jax.models.panel.survey import bounds, read_survey
from sae_jax.models.simulated import with_direct
from sae_jax.models.tails import Tails
from sae_jax.results.fit import Fit
from sae_kernels.time_series import gibbs, tuned
from sae_kernels.time_series.data import Data, Form


class TimeSeries(Model):
    """link(θ) = x'β + a + u + w in each area and period, and direct estimates y ~ N(θ, Σ) in each area.

    Args:
        formula: The direct estimate and the covariates, such as ``"direct ~ x"``.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area and period.
        area: The column of area ids.
        time: The column of periods: integers, dates, ``2005-01`` or ``2005Q1``. Without it there is one.
        time_step: The length of a period, such as ``5``, ``"month"`` or ``"2 weeks"``, where it is in doubt.
        variance, se, moe, cv: The column of sampling errors, in one of these four forms.
        moe_level: The confidence level of ``moe``.
        lag_correlations: The correlations of the sampling errors at lags 1, 2, ...; zero beyond them.
        covariance: Whole matrices in place of the errors and the lags: a mapping from area to a matrix over
            its rows in time order or a frame labelled by period, or an array (areas, periods, periods).
        preset: ``"you-rao-gambino"``, ``"you-chen-gambino"``, ``"you-2008"`` or ``"bonnery"``. It sets the
            next six options, unless they are given.
        link: ``"identity"`` (the default), ``"log"`` or ``"logit"``.
        area_effect: a is ``"random"`` (the default) or ``"fixed"``.
        trend: u is a ``"random-walk"`` (the default), a stationary ``"ar1"``, or ``"none"``.
        irregular: Whether there is an independent term w; by default there is not.
        sampling_variance: ``"known"`` (the default), ``"smoothed-cv"``, ``"constant-cv"`` or
            ``"constant-deff"``.
        prior: For each variance: ``"flat"`` (the default), ``"inverse-gamma"``,
            ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for its square root.
        keep_periods: All the data are fitted, but the Fit holds the rows and draws of these periods only.
    """

    @keeping_warnings
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        time: str | None = None,
        time_step: float | str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        cv: str | None = None,
        lag_correlations: Sequence[float] | None = None,
        covariance: Any = None,
        preset: str | None = None,
        link: str | None = None,
        area_effect: str | None = None,
        trend: str | bool | None = None,
        irregular: bool | None = None,
        sampling_variance: str | None = None,
        prior: str | None = None,
        keep_periods: Any = None,
    ) -> None:
        if time is None:
            _refuse_untimed(time_step=time_step, lag_correlations=lag_correlations, keep_periods=keep_periods)
        chosen = presets.resolve(
            preset,
            time is not None,
            link=link,
            area_effect=area_effect,
            trend=trend,
            irregular=irregular,
            sampling_variance=sampling_variance,
            prior=prior,
        )
        self._settings = options.plain(
            formula=formula,
            area=area,
            time=time,
            time_step=time_step,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            cv=cv,
            lag_correlations=correlations.read_lags(lag_correlations),
            covariance=None if covariance is None else "given",
            preset=preset,
            **chosen,
        )
        self._frame = frame = as_frame(data, ids=(area, time))
        self._layout = layout = read_layout(frame, area, time, time_step)
        kept, self._settings["keep_periods"] = layout.rows_of(keep_periods)
        design = build_design(formula, frame, layout.labels, noun="row")
        self._response_name = design.response_name
        self._survey = survey = read_survey(frame, design, layout, self._settings, covariance)
        self._regression = read_regression(design, layout, survey.observed, chosen["area_effect"])
        self._assemble(Form(*(chosen[key] for key in ("link", "area_effect", "trend", "irregular"))), kept)

    def _assemble(self, form: Form, kept: np.ndarray) -> None:
        """Name the output and build the arrays."""
        layout, survey, regression = self._layout, self._survey, self._regression
        self._settings["absorbed"] = regression.absorbed
        if covariates := [name for name in regression.absorbed if name != "Intercept"]:
            warn(
                f"Fixed area effects absorb the intercept and {quoted(covariates)}, which are constant "
                "within areas, so these are dropped. To estimate them, set area_effect='random'."
            )
        labels = {"beta": regression.names} | {name: [name] for name in reversed(form.parameters)}
        refuse_reserved_names(labels)
        self._labels = {name: entries for name, entries in labels.items() if entries}
        rows = layout.keys.assign(direct=survey.value, direct_se=survey.direct_se, in_sample=survey.observed)
        self._rows = rows.iloc[kept].reset_index(drop=True)
        self._arrays = survey.arrays() | {
            "area_index": layout.area_index,
            "period_index": layout.periods.index,
            "design": regression.matrix,
            "kept": kept,
        }
        spread = 1.0
        if form.link == "identity":
            spread = (
                survey.value[survey.observed].std() or standardised.typical_variance(survey, layout) ** 0.5
            )
        self._prior = options.variance_prior(self._settings["prior"], default_scale=spread)
        self._data = standardised.build(form, layout, survey, regression, self._prior, kept)

    def _check_posterior(self) -> list[str]:
        form, layout, observed = self._data.form, self._layout, self._survey.observed
        guards.check_overall_level(self._survey, form.link)
        guards.check_degrees(form, layout, observed, self._regression, self._prior)
        return [
            *guards.check_levels(self._data, layout, self._settings["sampling_variance"]),
            *guards.check_variances(self._survey, layout, form, self._settings, self._prior),
            *guards.check_zeros(self._survey, layout, form, self._settings["sampling_variance"]),
            *guards.check_separation(form, layout, observed),
        ]

    def _tails(self) -> Tails:
        tails = guards.tails(self._data.form, self._layout, self._survey, self._regression, self._prior)
        kept = self._arrays["kept"]
        return replace(tails, rows=tails.rows[kept], logarithm=np.asarray(tails.logarithm)[kept])

    def _job(self, sampler: str, dtype: str) -> Job:
        kernel, warmup = (gibbs.kernel, 1000) if sampler == "gibbs" else (tuned.kernel, 100)
        form, survey, design, offset, prior, units = self._data
        return Job(
            kernel,
            Data(form, *options.cast((survey, design, offset, prior), dtype), units),
            width=2 * offset.size,
            warmup=warmup,
            positive=frozenset(name for name in form.parameters if name.endswith("_variance")),
        )

    def fit(self, method: str | None = None, **_: Any) -> NoReturn:
        """This model has no fit without MCMC: use :meth:`sample`."""
        raise InputError("TimeSeries has no classical method: call sample() (--method mcmc).")

    def simulate(
        self, parameters: Any, seed: int = 0, *, area_effects: Mapping[Any, float] | None = None
    ) -> pd.DataFrame:
        """The data with new direct estimates drawn from the model, and the true values in ``truth``.

        ``parameters`` is a Fit, or a mapping with the names of its ``parameters``. Fixed area effects come
        from ``area_effects``, by area and on the scale of the link; else from the Fit; else from the data.
        Rows outside the fit get no direct estimate, and those that fall outside their range are put on its
        edge. Sampling variances that are not known follow the new direct estimates.
        """
        values, mean = self._true_values(parameters, area_effects)
        form, layout, survey, settings = self._data.form, self._layout, self._survey, self._settings
        rng = np.random.default_rng(checked_seed(seed))
        truth = simulation.draw_truth(rng, form, values, mean, layout, survey)
        direct = np.clip(simulation.draw_direct(rng, truth, layout, survey), *bounds(settings))
        variance = None
        if settings["sampling_variance"] != "known":
            variance = np.maximum(survey.variance_at(direct, layout.area_index), 0)
        elif settings["cv"] is not None:
            variance = np.where(direct == 0, np.nan, survey.direct_se**2)
        return with_direct(self._frame, self._response_name, settings, truth, direct, variance)

    def _true_values(self, parameters: Any, area_effects: Any = None) -> tuple[dict[str, Any], np.ndarray]:
        """The parameters of a simulation, and each row's mean of η."""
        values, form = self._read_parameters(parameters), self._data.form
        layout, survey = self._layout, self._survey
        mean = self._regression.matrix @ values.get("beta", np.zeros(0))
        if form.area_effect == "fixed":
            source = parameters if area_effects is None and isinstance(parameters, Fit) else area_effects
            mean += simulation.fixed_levels(source, layout, survey, mean, form.link)[layout.area_index]
        elif area_effects is not None:
            raise InputError("area_effects is for area_effect='fixed'. Random ones are drawn afresh.")
        return values, mean


def _refuse_untimed(**given: Any) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{name} needs `time`, the column of periods.")
