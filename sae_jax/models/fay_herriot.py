"""The area-level model of Fay and Herriot (1979)."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of
from sae_jax.data import limits
from sae_jax.data.checked import area_ids
from sae_jax.data.formulas import build_design
from sae_jax.data.tables import as_frame
from sae_jax.data.whitening import whiten
from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, listing, warn
from sae_jax.models import fay_herriot_fits, options, sampling_variances, variance_models
from sae_jax.models.area_survey import squared_slope
from sae_jax.models.base import Model, keeping_warnings, refuse_reserved_names
from sae_jax.models.classical import mse_settings
from sae_jax.models.sampling_variances import MODELLED
from sae_jax.models.simulated import draw_areas, variance_law, with_direct
from sae_jax.models.tails import Tails, steady_rows
from sae_jax.results.fit import Fit
from sae_kernels.core.priors import Prior
from sae_kernels.core.transforms import back_transform
from sae_kernels.core.units import Units
from sae_kernels.fay_herriot import collapsed, condensed, gibbs
from sae_kernels.fay_herriot.data import Areas, Data

METHODS = ("reml", "ml", "moment", "adjusted", "quadrature")


class FayHerriot(Model):
    """Direct estimates y ~ N(θ, ψ), and true values θ ~ N(x'β, A).

    Args:
        formula: The direct estimate and the covariates, such as ``"direct ~ x + C(region)"``.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area.
        area: The column of ids; by default the rows are numbered from 0.
        variance, se, moe, cv: The column of sampling errors, in one of these four forms.
        moe_level: The confidence level of ``moe``.
        n: The column of sample sizes.
        min_n: Areas with a smaller sample stay out of the fit, and are predicted.
        transform: ``"log"`` or ``"arcsine"``. Estimates come back on the original scale.
        deff: A design effect, or a column of them, for the arcsine variances deff/(4n).
        zero_variance: ``"predict"`` leaves areas with a variance of 0 out; ``"exact"`` trusts them.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
        sampling_variance: ``"known"``; ``"direct"``, which adds g4 to the EBLUP's MSE; ``"smoothed"``; or
            a model for them, ``"ycm"``, ``"yllm"`` or ``"stkm"`` (You 2022).
        smoothing: The ``method`` of :func:`smooth_variances` and its own keywords, as a mapping.
        degrees: The degrees of freedom of the sampling variances, as a column or a number; by default n − 1.
        variance_prior: For the sampling variances of ``"ycm"``: ``"inverse-gamma(shape, scale)"``.
    """

    @keeping_warnings
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.90,
        cv: str | None = None,
        n: str | None = None,
        min_n: float | None = None,
        transform: str | None = None,
        deff: float | str | None = None,
        zero_variance: str = "predict",
        prior: str = "flat",
        sampling_variance: str = "known",
        smoothing: str | Mapping[str, Any] | None = None,
        degrees: float | str | None = None,
        variance_prior: str | None = None,
    ) -> None:
        settings = options.plain(
            formula=formula,
            area=area,
            variance=variance,
            se=se,
            moe=moe,
            moe_level=moe_level,
            cv=cv,
            n=n,
            min_n=min_n,
            transform=one_of(transform, "transform", (None, "log", "arcsine")),
            deff=deff,
            zero_variance=one_of(zero_variance, "zero_variance", ("predict", "exact")),
            prior=prior,
            sampling_variance=sampling_variance,
            smoothing=smoothing,
            degrees=degrees,
            variance_prior=variance_prior,
        )
        self._settings = sampling_variances.checked_settings(settings)
        self._variance_prior = (
            sampling_variances.ycm_prior(variance_prior) if sampling_variance == "ycm" else None
        )
        self._frame = frame = as_frame(data, ids=() if area is None else (area,))
        limits.check_areas(len(frame))
        ids = area_ids(frame, area)
        labels = ids.to_numpy()
        self._design = design = build_design(formula, frame, labels)
        self._survey = survey = sampling_variances.read_survey(
            frame, design.response, design.response_name, labels, self._settings
        )
        self._labels = {"beta": list(design.names), "area_variance": ["area_variance"]}
        if sampling_variance in MODELLED:
            sizes: Any = None if survey.size is None else survey.size[survey.observed]
            self._labels |= variance_models.labels(sampling_variance, sizes)
        refuse_reserved_names(self._labels)
        self._require_areas(1, "to estimate the area variance")
        self._rows = pd.DataFrame(
            {
                "area": ids,
                "direct": design.response,
                "direct_se": survey.direct_se,
                "in_sample": survey.observed,
            }
        )
        self._standardise(labels)
        self._arrays = {"design": design.matrix, "value": survey.value, "variance": survey.variance}
        if survey.size is not None:
            self._arrays["n"] = survey.size
        if survey.degrees is not None:
            self._arrays["degrees"] = survey.degrees

    def _standardise(self, labels: np.ndarray) -> None:
        """Take out the least squares fit and divide by the spread, so no kernel sees the user's units."""
        survey, observed = self._survey, self._survey.observed
        whitened = whiten(self._design, observed, labels)
        value, variance = survey.value[observed], survey.variance[observed]
        least_squares = value @ whitened.matrix[observed] / len(value)
        origin = whitened.matrix @ least_squares
        squares = (value - origin[observed]) ** 2
        scale = float(np.sqrt(np.median(squares + variance) or np.mean(squares + variance)))
        if not 0 < scale < np.inf:
            raise InputError(f"Column {self._design.response_name!r} has no variation that can be modelled.")
        # These stay NumPy values, which the kernels accept, so that building a model touches no device.
        area_fields: tuple[Any, ...] = (
            np.where(observed, (survey.value - origin) / scale, 0),
            np.where(observed, survey.variance / scale**2, 1),
            whitened.matrix,
            observed,
        )
        to_coefficients = whitened.to_coefficients
        unit_fields: tuple[Any, ...] = (
            origin,
            scale,
            scale * to_coefficients,
            to_coefficients @ least_squares,
            self._settings["transform"],
        )
        areas, units = Areas(*area_fields), Units(*unit_fields)
        self._prior = options.variance_prior(self._settings["prior"], default_scale=value.std() or scale)
        self._data = options.cast(Data(areas, Prior(options.rescaled(self._prior, scale)), units), "float64")

    def _require_areas(self, spare: int, purpose: str, other_cure: str = "") -> None:
        m, p = int(self._survey.observed.sum()), len(self._design.names)
        if m < p + spare:
            raise InputError(
                f"Too few areas: {m} are in the fit, and with {p} coefficient(s) it takes {p + spare} "
                f"{purpose}. Add areas or drop covariates{other_cure}."
            )

    def _check_posterior(self) -> list[str]:
        areas, _, units = self._data
        warnings = []
        if options.is_flat(self._prior):
            cure = ", or set prior='half-normal'"
            self._require_areas(3, "for the posterior under the flat prior to be proper", cure)
        if self._prior.scale > 0.01 * units.scale**2 and self._settings["prior"] == "inverse-gamma":
            message = (
                f"The inverse-gamma prior's scale, {self._prior.scale:g}, is not small beside the data's "
                f"variance, {units.scale**2:.3g}, so it is informative. Set prior='flat' or "
                "'inverse-gamma(shape, scale)'."
            )
            warnings.append(warn(message))
        exact = areas.observed & (areas.variance == 0)
        if exact.sum() > 1 and self._prior.scale == 0:
            beta, _, rank, _ = np.linalg.lstsq(areas.design[exact], areas.direct[exact])
            on_plane = np.abs(areas.direct[exact] - areas.design[exact] @ beta).max() < 1e-9
            if on_plane and exact.sum() - rank >= -2 * self._prior.shape:
                raise InputError(
                    f"The exact areas {listing(self._rows['area'][exact])} lie exactly on one regression, "
                    "which makes the posterior improper. Use zero_variance='predict'."
                )
        if (kind := self._settings["sampling_variance"]) in MODELLED:
            warnings += sampling_variances.check_posterior(
                kind,
                self._survey,
                self._rows["area"],
                areas.design.shape[1],
                self._prior,
                self._variance_prior,
            )
        return warnings

    def _tails(self) -> Tails:
        observed, transform = self._survey.observed, self._settings["transform"]
        contrasts, free = observed.sum() - len(self._design.names), ~observed & (transform != "arcsine")
        tails = Tails.of_areas(contrasts, self._prior, free, transform == "log")
        kind = self._settings["sampling_variance"]
        return sampling_variances.with_own_tails(tails, kind, self._survey, contrasts, self._prior)

    def _job(self, sampler: str, dtype: str) -> Job:
        if (kind := self._settings["sampling_variance"]) in MODELLED:
            given: tuple[Any, ...] = (self._survey.degrees, self._survey.size, self._variance_prior)
            return variance_models.job(kind, sampler, dtype, self._data, *given)
        areas, prior, units = self._data
        areas, prior = options.cast((areas, prior), dtype)
        fastest = collapsed.condensed_kernel if condensed.suits(areas) else collapsed.kernel
        kernel, warmup = (gibbs.kernel, 1000) if sampler == "gibbs" else (fastest, 10)
        return Job(
            kernel,
            Data(areas, prior, units),
            width=len(areas.direct),
            warmup=warmup,
            positive=frozenset({"area_variance"}),
            exact=tuple(np.flatnonzero(areas.variance == 0)),
        )

    def fit(
        self,
        method: str = "reml",
        *,
        mse: str = "analytic",
        replicates: int = 1000,
        seed: int = 0,
        information: str = "asymptotic",
    ) -> Fit:
        """Fit without MCMC.

        Args:
            method: The EBLUP with A by ``"reml"``, ``"ml"``, ``"moment"`` or ``"adjusted"`` likelihood; or
                ``"quadrature"``, the exact posterior.
            mse: For an EBLUP, ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
            information: ``"exact"`` takes Var(Â) from the REML information ½tr(P²), as Dick (1995) does.
        """
        settings, warnings = self._check_fit(method, mse, replicates, seed, information)
        if method == "quadrature":
            columns, parts = fay_herriot_fits.by_quadrature(self._data, self._labels["beta"])
            columns, unsteady = steady_rows(columns, None, self._tails(), self._rows)
            warnings += unsteady
        else:
            columns, warnings, parts = fay_herriot_fits.by_eblup(
                self._data, self._labels["beta"], self._rows["area"], method, settings, self._survey.degrees
            )
        return self._fit(method, columns, settings, warnings, **parts)

    def _check_fit(
        self, method: str, mse: str, replicates: int, seed: int, information: str
    ) -> tuple[dict[str, Any], list[str]]:
        """The settings of a fit, and the warnings given about them."""
        if (kind := self._settings["sampling_variance"]) in MODELLED:
            raise InputError(
                f"sampling_variance={kind!r} needs sample() (--method mcmc). To fit without MCMC, use "
                "sampling_variance='smoothed' or 'direct'."
            )
        if kind == "direct" and mse == "bootstrap":
            raise InputError(
                "The bootstrap holds the sampling variances fixed, so it lacks the g4 term of "
                "sampling_variance='direct'. Use mse='analytic', or sampling_variance='known'."
            )
        one_of(method, "method", METHODS)
        one_of(mse, "mse", ("analytic",) if method == "quadrature" else ("analytic", "bootstrap"))
        likelihood = method not in ("moment", "quadrature")
        one_of(information, "information", ("asymptotic", "exact") if likelihood else ("asymptotic",))
        if method == "quadrature":
            return {}, self._vet_posterior()
        if method == "adjusted":
            self._require_areas(3, "for the adjusted likelihood to have a maximum")
        return {"mse": mse, "information": information} | mse_settings(mse, replicates, seed), []

    def _law(self, parameters: Any) -> dict[str, Any]:
        """The distribution of a new survey, for ``draw_areas``."""
        values = self._read_parameters(parameters)
        linking = {"mean": self._design.matrix @ values["beta"], "sd": np.sqrt(values["area_variance"])}
        return linking | variance_law(self._survey, self._settings, values)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new direct estimates drawn from the model, and the true values in ``truth``.

        ``parameters`` is a Fit, or a mapping with ``area_variance`` and either ``beta`` or each coefficient.
        ``"yllm"`` and ``"stkm"`` take their own parameters too. Sampling variances that are not known are
        drawn afresh. Areas with no sampling variance get no direct estimate.
        """
        law, transform = self._law(parameters), self._settings["transform"]
        theta, value, reported = draw_areas(np.random.default_rng(checked_seed(seed)), law)
        with jax.enable_x64(True):
            truth, direct = np.array(back_transform(transform, np.stack([theta, value])))
        known = self._settings["sampling_variance"] == "known"
        unchanged = known and transform is None and self._settings["cv"] is None
        variance = None if unchanged else reported * squared_slope(direct, transform)
        return with_direct(self._frame, self._design.response_name, self._settings, truth, direct, variance)
