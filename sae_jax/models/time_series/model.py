"""``TimeSeries``. It has no fit without MCMC."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import pandas as pd

from sae_jax.errors import InputError
from sae_jax.models.base import Model
from sae_jax.models.definition import Functions
from sae_jax.models.time_series.likelihood import TimeSeriesLikelihood
from sae_jax.models.time_series.options import TIME_SERIES
from sae_jax.models.time_series.prepare import PreparedTimeSeries
from sae_kernels.time_series.model import standardise
from sae_kernels.time_series.simulation import simulate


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
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.
    """

    _prepared: PreparedTimeSeries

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
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        self._prepare(TIME_SERIES, locals())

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
        return self._prepared.simulated(parameters, seed, area_effects)


FUNCTIONS = Functions(TimeSeries, PreparedTimeSeries, simulate, standardise, likelihood=TimeSeriesLikelihood)
