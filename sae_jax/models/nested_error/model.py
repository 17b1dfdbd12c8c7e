"""``NestedError``, and its results under the user's names."""

from typing import Any

import pandas as pd

from sae_jax.models.base import Model
from sae_jax.models.classical import (
    columns_of,
    correlations,
)
from sae_jax.models.definition import Functions
from sae_jax.models.mixed import running
from sae_jax.models.nested_error.likelihood import NestedErrorLikelihood
from sae_jax.models.nested_error.options import NESTED_ERROR
from sae_jax.models.nested_error.prepare import PreparedNestedError
from sae_jax.models.prepared import Results
from sae_jax.results.fit import Fit
from sae_kernels.core.model import Estimates, Method
from sae_kernels.nested_error.model import fit, simulate, standardise


class NestedError(Model):
    """Units y = x'β + v + e, with area effects v ~ N(0, A) and errors e ~ N(0, σ²). It estimates area means.

    Args:
        formula: The response and the covariates of a unit, such as ``"income ~ age + C(sex)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each sampled unit.
        area: The column of area ids, in both tables.
        population: A row of covariate means for each area, or the records of a census.
        population_size: Its column of numbers of units. With it the target is the finite population's
            mean, of which the sample is a known part; without it, X̄'β + v.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
            β and log σ² have flat priors.
        weights: The sample's column of survey weights. ``fit`` then gives the pseudo-EBLUP of You and Rao
            (2002), and ``sample`` their pseudo-hierarchical Bayes estimator (2003).
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.

    Examples:
        >>> import sae_jax as sae
        >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
        >>> model = sae.NestedError("corn ~ corn_pixels", corn, area="county", population=counties)
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(1)
           area  direct  estimate   se
        0     1   165.8     122.7  9.2
        1     2    96.3     123.7  9.2
        2     3    76.1     112.9  9.1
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
        weights: str | None = None,
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        self._prepare(NESTED_ERROR, locals())

    def fit(
        self, method: str = "reml", *, mse: str = "analytic", replicates: int = 1000, seed: int = 0
    ) -> Fit:
        """The EBLUP.

        Args:
            method: ``"reml"`` or ``"ml"``, for the two variances.
            mse: ``"analytic"`` (Prasad and Rao 1990), or ``"bootstrap"`` with ``replicates`` and ``seed``.
            replicates: The number of bootstrap replicates.
            seed: The seed of the bootstrap.

        Examples:
            >>> import sae_jax as sae
            >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
            >>> model = sae.NestedError("corn ~ corn_pixels", corn, area="county", population=counties)
            >>> model.fit("reml").parameters[["estimate"]].round(1)
                           estimate
            parameter
            Intercept           5.5
            corn_pixels         0.4
            area_variance      62.8
            unit_variance     290.4
        """
        return self._fit_by(method, mse=mse, replicates=replicates, seed=seed)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with a new response drawn from the model, and its area's true mean in ``truth``.

        Args:
            parameters: A Fit, or a mapping with ``area_variance``, ``unit_variance`` and either ``beta`` or
                each coefficient.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> corn, counties = sae.datasets.corn(), sae.datasets.corn_counties()
            >>> model = sae.NestedError("corn ~ corn_pixels", corn, area="county", population=counties)
            >>> new = model.simulate(model.fit(), seed=1)
            >>> new["truth"].nunique()  # one true mean for each county
            12
        """
        return self._prepared.simulated(parameters, seed)


def _results(
    model: PreparedNestedError, method: Method, settings: Any, estimates: Estimates, found: Any
) -> Results:
    units, records = model.data.units, model.count.sum()
    if model.further:
        coefficients = units.coefficient_origin, units.to_coefficients
        return running.results(model, estimates, found, coefficients, float(units.scale), int(records), True)
    fitted, errors = found
    return columns_of(estimates), model.inference(fitted, errors) | correlations(errors.shared)


FUNCTIONS = Functions(
    NestedError, PreparedNestedError, simulate, standardise, fit, _results, NestedErrorLikelihood
)
