"""``FayHerriot``, and its results under the user's names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.engine.convergence import Convergence
from sae_jax.errors import listing, warn
from sae_jax.models.base import Model
from sae_jax.models.classical import (
    columns_of,
    correlations,
    criteria,
    inference,
    variance_interval,
    warn_of_search,
)
from sae_jax.models.definition import Functions, Unstated
from sae_jax.models.fay_herriot import noisy, shared
from sae_jax.models.fay_herriot.likelihood import FayHerriotLikelihood
from sae_jax.models.fay_herriot.options import FAY_HERRIOT
from sae_jax.models.fay_herriot.prepare import PreparedFayHerriot
from sae_jax.models.mixed import running
from sae_jax.models.prepared import Results
from sae_jax.models.tails import steady_rows
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import parameter_frame
from sae_kernels.core.model import Estimates, Method
from sae_kernels.fay_herriot.model import fit, simulate, standardise

_REML = Unstated("reml")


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
        transform: ``"log"``, ``"logit"`` or ``"arcsine"``. Estimates come back on the original scale.
        deff: A design effect, or a column of them, for the arcsine variances deff/(4n).
        zero_variance: ``"predict"`` leaves areas with a variance of 0 out; ``"exact"`` trusts them.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
        sampling_variance: ``"known"``; ``"direct"``, which adds g4 to the EBLUP's MSE; ``"smoothed"``; or
            a model for them, ``"ycm"``, ``"yllm"`` or ``"stkm"`` (You 2022).
        smoothing: The ``method`` of ``smooth_variances`` and its own keywords, as a mapping.
        degrees: The degrees of freedom of the sampling variances, as a column or a number; by default n − 1.
        variance_prior: For the sampling variances of ``"ycm"``: ``"inverse-gamma(shape, scale)"``.
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, ``"sar"``, or ``"none"``.
        area_effect: ``"normal"``; or ``"student-t"`` or ``"horseshoe"``, whose heavy tails let a few areas
            lie far from the regression. Their estimates gain ``outlier_probability`` and ``stands_out``.
        effect_degrees: The degrees of freedom of ``"student-t"``; by default 4.
        covariate_variance: For each covariate that is measured with error, its column of variances.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(2)
           area  direct  estimate    se
        0     1    1.10      1.02  0.12
        1     2    1.08      1.05  0.07
        2     3    1.10      1.07  0.08
    """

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
        neighbours: Any = None,
        spatial: str | None = None,
        area_effect: str = "normal",
        effect_degrees: float | None = None,
        covariate_variance: Mapping[str, str] | None = None,
    ) -> None:
        self._prepare(FAY_HERRIOT, locals())

    def fit(
        self,
        method: str = _REML,
        *,
        mse: str = "analytic",
        replicates: int = 1000,
        seed: int = 0,
        information: str = "asymptotic",
    ) -> Fit:
        """Fit without MCMC.

        Args:
            method: The EBLUP with A by ``"reml"``, ``"ml"``, ``"moment"`` or ``"adjusted"`` likelihood; or
                ``"quadrature"``, the exact posterior. With ``covariate_variance`` it is ``"moment"``, with
                the jackknife MSE.
            mse: For an EBLUP, ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
            replicates: The number of bootstrap replicates.
            seed: The seed of the bootstrap.
            information: ``"exact"`` takes Var(Â) from the REML information ½tr(P²), as Dick (1995) does.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> model.fit("reml").parameters["estimate"].round(3).to_frame()
                                estimate
            parameter
            Intercept              0.968
            C(major_area)[T.2]     0.133
            C(major_area)[T.3]     0.227
            C(major_area)[T.4]    -0.241
            area_variance          0.019
        """
        if method is _REML:
            method = "moment" if self._prepared.remeasured else "reml"
        return self._fit_by(method, mse=mse, replicates=replicates, seed=seed, information=information)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new direct estimates drawn from the model, and the true values in ``truth``.

        ``"yllm"`` and ``"stkm"`` take their own parameters too. Sampling variances that are not known are
        drawn afresh. Areas with no sampling variance get no direct estimate. Covariates with error are taken
        as true, and are measured again.

        Args:
            parameters: A Fit, or a mapping with ``area_variance`` and either ``beta`` or each coefficient.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> milk = sae.datasets.milk()
            >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
            >>> new = model.simulate({"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}, seed=1)
            >>> list(new.columns)
            ['area', 'major_area', 'n', 'direct', 'se', 'truth']
        """
        return self._prepared.simulated(parameters, seed)


def _results(
    model: PreparedFayHerriot, method: Method, settings: Any, estimates: Estimates, found: Any
) -> Results:
    names, (areas, _, units) = model.labels["beta"], model.data.data
    if model.remeasured:
        return noisy.results(model, estimates, found)
    if model.further:
        coefficients = units.coefficient_origin, units.to_coefficients
        return running.results(
            model, estimates, found, coefficients, float(units.scale), int(areas.observed.sum()), True
        )
    if method.name == "quadrature":
        parameters = parameter_frame(
            [*names, "area_variance"], np.column_stack([found.beta, found.area_variance])
        )
        parts = {"parameters": parameters, "convergence": Convergence(_optimised=bool(estimates.converged))}
        limits = np.array(found.area_variance[2:]) / float(units.scale) ** 2
        if np.isfinite(limits).all():
            parts |= correlations(shared.of_posterior(model.data.data, *limits))
        return steady_rows(columns_of(estimates), None, model.tails(), model.rows), parts
    fitted, square, m, p = found.eblup, float(units.scale) ** 2, int(areas.observed.sum()), len(names)
    warn_of_search(fitted.converged)
    if fitted.area_variance < 1e-7:
        warn(
            "The area variance is estimated as 0, so the estimates are purely synthetic. For a positive "
            "value use method='adjusted', or the Bayesian method='quadrature' or sample() (--method mcmc)."
        )
    if fitted.uncorrected.any() and not method.replicates:
        warn(
            f"The MSE of area(s) {listing(model.rows['area'][fitted.uncorrected])} leaves out the correction "
            "for the bias of the area variance, which would make it impossibly small. mse='bootstrap' "
            "avoids this."
        )
    variance = variance_interval(square * fitted.area_variance, square * fitted.area_variance_se, m - p)
    beta = units.coefficients(fitted.beta)
    parts = inference(
        names, beta, found.beta_se, found.beta_degrees, {"area_variance": variance}, fitted.converged
    )
    if np.isfinite(fitted.area_variance):
        parts |= correlations(shared.of_eblup(model.data.data, float(fitted.area_variance), fitted.mse))
    log_likelihood = float(fitted.log_likelihood) - m * np.log(square) / 2
    return columns_of(estimates), parts | {"statistics": criteria(log_likelihood, p + 1, m)}


FUNCTIONS = Functions(
    FayHerriot, PreparedFayHerriot, simulate, standardise, fit, _results, FayHerriotLikelihood
)
