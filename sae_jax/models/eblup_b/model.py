"""``EblupB``, and its results under the user's names."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import warn
from sae_jax.models.base import Model
from sae_jax.models.classical import (
    columns_of,
    correlations,
    criteria,
    inference,
    variance_interval,
    warn_of_search,
)
from sae_jax.models.definition import Functions
from sae_jax.models.eblup_b.likelihood import EblupBLikelihood
from sae_jax.models.eblup_b.options import EBLUP_B
from sae_jax.models.eblup_b.prepare import PreparedEblupB
from sae_jax.models.prepared import Results
from sae_jax.results.fit import Fit
from sae_kernels.core.model import Estimates, Method, Shared
from sae_kernels.eblup_b.model import fit, simulate, standardise


class EblupB(Model):
    """Sample means ȳ = X̄'β + v + e, with v ~ N(0, A) and e ~ N(0, σ²/n). The response may be 0 or 1.

    σ² is the pooled variance of the response within areas. ``sample()`` holds it fixed, which makes this a
    Fay-Herriot model, and uses that model's samplers.

    Args:
        formula: The response and the covariates of a unit, such as ``"unemployed ~ seeking"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each sampled unit.
        area: The column of area ids, in both tables.
        population: A row of covariate means for each area, or the records of a census.
        population_size: Its column of numbers of units. The paper's estimator has no finite-population
            correction, so this changes only ``direct_se``.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.

    Examples:
        >>> import sae_jax as sae
        >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
        >>> model = sae.EblupB("corn ~ corn_pixels", corn, area="county", population=counties)
        >>> fit = model.fit()
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(1)
           area  direct  estimate   se
        0     1   165.8     121.8  9.6
        1     2    96.3     120.2  9.6
        2     3    76.1     117.4  9.8
    """

    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        population: Any,
        population_size: str | None = None,
        prior: str = "flat",
    ) -> None:
        self._prepare(EBLUP_B, locals())

    def fit(self, method: str = "ml", *, coefficients: str = "population", seed: int = 0) -> Fit:
        """EBLUP-B, with the paper's MSE.

        Args:
            method: ``"ml"``, as in the paper, or ``"reml"``: for A in the model of the area means.
            coefficients: β is fitted by generalised least squares to the ``"unit"`` records (the paper's
                B₁), or to the area means on the covariates' ``"population"`` (B₂) or ``"sample"`` (B₃) means.
            seed: Accepted as by every model's ``fit``; nothing here is random.

        Examples:
            >>> import sae_jax as sae
            >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
            >>> model = sae.EblupB("corn ~ corn_pixels", corn, area="county", population=counties)
            >>> model.fit(coefficients="unit").parameters[["estimate"]].round(1)
                           estimate
            parameter
            Intercept           6.5
            corn_pixels         0.4
            area_variance      35.5
            unit_variance     923.2
        """
        return self._fit_by(method, coefficients=coefficients)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with a new response, normal about its area's true mean X̄'β + v, which is in ``truth``.

        ``unit_variance`` is the sample's own unless it is given.

        Args:
            parameters: A Fit, or a mapping with ``area_variance`` and either ``beta`` or each coefficient.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
            >>> model = sae.EblupB("corn ~ corn_pixels", corn, area="county", population=counties)
            >>> new = model.simulate({"beta": [5.0, 0.4], "area_variance": 60.0}, seed=1)
            >>> new["truth"].nunique()  # one true mean for each county
            12
        """
        return self._prepared.simulated(parameters, seed)


def _results(
    model: PreparedEblupB, method: Method, settings: Any, estimates: Estimates, found: Any
) -> Results:
    (of_means, fitted), data, names, sampled = found, model.data, model.labels["beta"], model.count > 0
    warn_of_search(of_means.converged)
    if of_means.area_variance < 1e-7:
        warn(
            "The area variance is estimated as 0, so the estimates are purely synthetic and their errors "
            "may be too small. sample() (--method mcmc) allows for its uncertainty."
        )
    square, m, unit = float(data.means.data.units.scale) ** 2, int(sampled.sum()), float(data.unit_variance)
    area, beta = square * of_means.area_variance, data.units.units.coefficients(fitted.beta)
    variances = {
        "area_variance": variance_interval(area, square * of_means.area_variance_se, m - len(names)),
        "unit_variance": variance_interval(unit, unit * np.sqrt(2 / data.degrees), data.degrees),
    }
    parts = inference(names, beta, fitted.beta_se, m - len(names), variances, of_means.converged)
    total = (area + model.arrays["variance"])[sampled]
    residual = (model.sample.direct - model.means.matrix @ beta)[sampled]
    log_likelihood = -(np.log(2 * np.pi * total) + residual**2 / total).sum() / 2
    parts |= correlations(Shared(fitted.gradient, np.eye(len(names)), fitted.mse))
    return columns_of(estimates), parts | {"statistics": criteria(log_likelihood, len(names) + 1, m)}


FUNCTIONS = Functions(EblupB, PreparedEblupB, simulate, standardise, fit, _results, EblupBLikelihood)
