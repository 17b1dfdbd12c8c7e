"""The time-series models in a study.

With ``keep_periods`` a sample's vectors cover the kept rows, and its ``records`` (2, rows) hold the direct
estimates and variances of all rows.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array, lax

from sae_jax.engine.settings import Job
from sae_jax.models import options
from sae_jax.models.base import Model
from sae_jax.models.batched._panel import Panel, all_rows, kernel_data
from sae_jax.models.batched._pieces import Bound, follows_data, rebuild
from sae_jax.models.batched.protocol import Batched, Program, Sample
from sae_jax.models.panel import simulation
from sae_jax.models.panel.presets import FROM_THETA
from sae_jax.models.panel.survey import bounds
from sae_jax.models.simulated import with_direct
from sae_jax.models.time_series import TimeSeries
from sae_kernels.core.random import Source
from sae_kernels.time_series.data import Form

_DIAGONAL = "covariance_diagonal"  # the column for the variances of a model that was given whole matrices


class _Truth(NamedTuple):
    """Arrays over (T, m), unless they say otherwise."""

    form: Form
    mean: Any  # of η
    effects: Any  # (T, k): a root of the covariance of a + u + w
    errors: Any  # (1, T, T) or (m, T, T): a root of the correlation
    observed: Any
    variance: Any  # if it is known; else None
    linear: Any  # (m,)
    quadratic: Any  # (m,)
    cells: Any  # (rows,)
    kept: Any

    def variance_at(self, theta: Array) -> Any:
        return theta * (self.linear + self.quadratic * theta) if self.variance is None else self.variance


def _draw_truth(key: Array, arrays: _Truth) -> Array:
    """An area is drawn again while its θ leaves σ² no positive value, and is NaN if it always does."""

    def again(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, theta, pending = carry
        normals = Source(key, "float64").normal((arrays.effects.shape[1], len(pending)), tries + 1)
        theta = jnp.where(pending, arrays.form.to_theta(arrays.mean + arrays.effects @ normals), theta)
        possible = jnp.isfinite(theta)
        if arrays.variance is None:
            possible &= (theta > 0) & (arrays.variance_at(theta) > 0)
        return tries + 1, theta, (arrays.observed & ~possible).any(0)

    start = jnp.array(0), jnp.asarray(arrays.mean), jnp.ones(arrays.mean.shape[1], bool)
    _, theta, pending = lax.while_loop(lambda c: c[2].any() & (c[0] < simulation.MOST_TRIES), again, start)
    return jnp.where(pending, jnp.nan, theta)


def _simulate(limits: tuple[float, float], by_cv: bool, key: Array, arrays: _Truth) -> Sample:
    theta = _draw_truth(key, arrays)
    errors = (arrays.errors * Source(key, "float64").normal(theta.shape).T[:, None]).sum(-1).T
    direct = jnp.clip(theta + jnp.sqrt(arrays.variance_at(theta)) * errors, *limits)
    variance = jnp.where(by_cv & (direct == 0), jnp.nan, jnp.maximum(arrays.variance_at(direct), 0))
    rows = jnp.where(arrays.observed, jnp.stack([direct, variance]), jnp.nan).reshape(2, -1)[:, arrays.cells]
    records = None if len(arrays.kept) == len(arrays.cells) else rows
    return Sample(
        theta.ravel()[arrays.cells[arrays.kept]], rows[0, arrays.kept], rows[1, arrays.kept], records
    )


class BatchedTimeSeries(Batched):
    model: TimeSeries

    @property
    def _by_cv(self) -> bool:
        return self.model._settings["cv"] is not None

    def simulator(self, parameters: Any) -> Program:
        model, layout, survey = self.model, self.model._layout, self.model._survey
        (values, mean), form, periods = model._true_values(parameters), model._data.form, layout.shape[0]
        known = model._settings["sampling_variance"] == "known"
        arrays = _Truth(
            form,
            layout.on_grid(mean),
            simulation.effects(form, values, np.eye(2 * periods + 1)),
            np.linalg.cholesky(survey.correlation).reshape(-1, periods, periods),
            layout.on_grid(survey.observed),
            layout.on_grid(survey.direct_se**2) if known else None,
            survey.linear,
            survey.quadratic,
            layout.cells,
            model._arrays["kept"],
        )
        return Program(
            Bound(_simulate, (bounds(model._settings), self._by_cv)), options.cast(arrays, "float64")
        )

    def posterior(self, sampler: str) -> tuple[Job, Program] | None:
        model, settings, layout = self.model, self.model._settings, self.model._layout
        kind = settings["sampling_variance"]
        if sampler == "nuts" or (settings["link"] == "identity" and follows_data(settings["prior"])):
            return None
        if settings["covariance"] and kind in FROM_THETA:  # a variance of 0 then changes the correlations
            return None
        job = model._job(sampler, self.dtype)
        survey, (periods, areas) = job.data.survey, layout.shape
        precision = np.broadcast_to(np.atleast_3d(survey.precision), (periods, periods, areas)).copy()
        data = job.data._replace(survey=survey._replace(precision=precision))
        rotation, prior = model._regression.to_coefficients, options.cast(model._prior, "float64")
        panel = Panel(layout.cells, model._survey.correlation, model._data.design, rotation, prior, data)
        return replace(job, data=data), Program(Bound(kernel_data, (kind, self._by_cv)), panel)

    def frame(self, sample: Sample) -> pd.DataFrame:
        model, rows = self.model, len(self.model._frame)
        (direct, variance), truth = all_rows(sample, rows, self._by_cv, np), np.full(rows, np.nan)
        truth[model._arrays["kept"]] = sample.truth
        frame = with_direct(model._frame, model._response_name, model._settings, truth, direct, variance)
        return frame.assign(**{_DIAGONAL: variance}) if model._settings["covariance"] else frame

    def rebuilt(self, frame: pd.DataFrame) -> Model:
        model, layout, covariance = self.model, self.model._layout, None
        if model._settings["covariance"]:
            se = np.sqrt(frame[_DIAGONAL].to_numpy()) if _DIAGONAL in frame else model._survey.direct_se
            se = layout.on_grid(se).T
            covariance = dict(
                zip(layout.areas, se[:, :, None] * model._survey.correlation * se[:, None], strict=True)
            )
        return rebuild(model, frame, covariance=covariance, trend=model._settings["trend"] or "none")


batched = BatchedTimeSeries
