"""``Logistic``, and its results under the user's names."""

from typing import Any

import pandas as pd

from sae_jax.models.base import Model
from sae_jax.models.counts.results import results
from sae_jax.models.definition import Functions
from sae_jax.models.logistic.likelihood import LogisticLikelihood
from sae_jax.models.logistic.options import LOGISTIC
from sae_jax.models.logistic.prepare import PreparedLogistic
from sae_jax.models.prepared import Results
from sae_jax.results.fit import Fit
from sae_kernels.core.model import Estimates, Method
from sae_kernels.counts.logistic import fit, simulate, standardise


class Logistic(Model):
    """Responses y ~ Bernoulli(p), with logit p = x'β + v and v ~ N(0, A) in each area.

    An area's estimate is the share of its population with the outcome, and its ``total`` their number.

    Args:
        formula: The response, 0 or 1, and the covariates, such as ``"unemployed ~ sex + C(age)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each respondent.
        area: The column of ids, in the sample and in the population.
        population: Records or cells with the covariates: a frame, a Parquet file or folder, or a CSV.
        weights: The sample's column of survey weights. They multiply the log likelihood.
        population_weights: The population's column of weights, or of counts if its rows are cells.
        area_effect: False leaves v out.
        weight_scaling: ``"scaled"`` makes the weights sum to the sample size: in each area with an area
            effect, and overall without. ``"raw"`` takes them as they are.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
        errors: ``"population"`` gives the errors of the share of the area's people who have the outcome,
            and ``sample`` draws that share. ``"model"`` gives those of the mean of p, which are smaller.
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> survey["poor"] = survey["income"] < 5000
        >>> model = sae.Logistic("poor ~ schooling + urban", survey, area="district", population=census)
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(2)
           area  direct  estimate    se
        0     1     0.0      0.05  0.02
        1     2     NaN      0.06  0.03
        2     3     0.1      0.09  0.03
    """

    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        population: Any,
        weights: str | None = None,
        population_weights: str | None = None,
        area_effect: bool = True,
        weight_scaling: str = "scaled",
        prior: str = "flat",
        errors: str = "population",
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        self._prepare(LOGISTIC, locals())

    def fit(self, method: str = "pql", *, mse: str = "analytic", replicates: int = 200, seed: int = 0) -> Fit:
        """Fit without MCMC.

        Args:
            method: ``"pql"``, restricted pseudo-likelihood, or ``"laplace"``, maximum likelihood by the
                Laplace approximation. Without an area effect both give the ordinary logistic regression.
            mse: ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
            replicates: The number of bootstrap replicates.
            seed: The seed of the bootstrap.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> census = sae.datasets.simulated_household_census()
            >>> survey["poor"] = survey["income"] < 5000
            >>> model = sae.Logistic("poor ~ schooling + urban", survey, area="district", population=census)
            >>> model.fit("pql").parameters[["estimate", "se"]].round(2)
                           estimate    se
            parameter
            Intercept          0.93  0.23
            schooling         -0.26  0.03
            urban             -1.41  0.20
            area_variance      0.23  0.11
        """
        return self._fit_by(method, mse=mse, replicates=replicates, seed=seed)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with new responses, and the mean of p over each record's area in ``truth``.

        Args:
            parameters: A Fit, or a mapping with ``beta`` or each coefficient, and any ``area_variance``.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> census = sae.datasets.simulated_household_census()
            >>> survey["poor"] = survey["income"] < 5000
            >>> model = sae.Logistic("poor ~ schooling + urban", survey, area="district", population=census)
            >>> new = model.simulate({"beta": [1.0, -0.2, -1.0], "area_variance": 0.3}, seed=1)
            >>> len(new) == len(survey), "truth" in new
            (True, True)
        """
        return self._prepared.simulated(parameters, seed)


def _results(
    model: PreparedLogistic, method: Method, settings: Any, estimates: Estimates, found: Any
) -> Results:
    columns, parts = results(model, method, settings, estimates, found)
    if not model.holds_population:  # the fit saw only points that stand for the population
        columns["estimate"] = model.proportions(found.fitted.beta, found.fitted.effects)
    return columns, parts


FUNCTIONS = Functions(Logistic, PreparedLogistic, simulate, standardise, fit, _results, LogisticLikelihood)
