"""``Binomial``, and its results under the user's names."""

from typing import Any

import pandas as pd

from sae_jax.models.base import Model
from sae_jax.models.binomial.likelihood import BinomialLikelihood
from sae_jax.models.binomial.options import BINOMIAL
from sae_jax.models.binomial.prepare import PreparedBinomial
from sae_jax.models.counts.results import results
from sae_jax.models.definition import Functions
from sae_jax.results.fit import Fit
from sae_kernels.counts.binomial import fit, simulate, standardise


class Binomial(Model):
    """Direct proportions y, with ñy ~ Binomial(ñ, p), logit p = x'β + v and v ~ N(0, A).

    ñ is an area's effective sample size. Proportions of 0 and 1 count like any others.

    Args:
        formula: The direct proportion and the covariates. A missing proportion is predicted.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area, such as the table
            of ``direct``.
        area: The column of ids; by default the rows are numbered from 0.
        n: The column of the numbers of respondents.
        variance, se, moe, cv: The column of sampling errors, in one of these forms. They give one design
            effect for all areas, and ñ is n over that. They may be 0 or missing. A table of ``direct`` has
            the column ``design_n``, which allows for its weights and clusters, and then stands in for n.
        moe_level: The confidence level of ``moe``.
        effective_n: The column of ñ, in place of the sampling errors.
        population_size: The column of the numbers of people. With it the estimates are the share of those
            people who have the outcome. Without it they are p, whose intervals are too narrow for that share.
        prior: For A: ``"half-normal(scale)"`` for √A, ``"inverse-gamma(shape, scale)"`` or ``"flat"``.
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> table = sae.direct("I(income < 8000)", survey, area="district", weights="weight")
        >>> model = sae.Binomial("direct ~ 1", table, area="area", n="n", se="se")
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(2)
           area  direct  estimate    se
        0     1    0.20      0.34  0.08
        1     3    0.45      0.48  0.08
        2     4    0.35      0.42  0.08
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        n: str | None = None,
        variance: str | None = None,
        se: str | None = None,
        moe: str | None = None,
        moe_level: float = 0.9,
        cv: str | None = None,
        effective_n: str | None = None,
        population_size: str | None = None,
        prior: str = "half-normal(1)",
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        self._prepare(BINOMIAL, locals())

    def fit(self, method: str = "pql", *, mse: str = "analytic", replicates: int = 200, seed: int = 0) -> Fit:
        """Fit without MCMC. The errors allow for the area variance being unknown.

        Args:
            method: ``"pql"``, restricted pseudo-likelihood, or ``"laplace"``, maximum likelihood by the
                Laplace approximation.
            mse: ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
            replicates: The number of bootstrap replicates.
            seed: The seed of the bootstrap.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> table = sae.direct("I(income < 8000)", survey, area="district", weights="weight")
            >>> model = sae.Binomial("direct ~ 1", table, area="area", n="n", se="se")
            >>> model.fit("pql").parameters[["estimate", "se"]].round(2)
                           estimate    se
            parameter
            Intercept          0.06  0.08
            area_variance      0.26  0.08
        """
        return self._fit_by(method, mse=mse, replicates=replicates, seed=seed)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new proportions and their errors, and what the model estimates in ``truth``.

        Each proportion is of ñ trials, rounded to a whole number. Missing ones stay missing.

        Args:
            parameters: A Fit, or a mapping with ``beta`` or each coefficient, and ``area_variance``.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> table = sae.direct("I(income < 8000)", survey, area="district", weights="weight")
            >>> model = sae.Binomial("direct ~ 1", table, area="area", n="n", se="se")
            >>> new = model.simulate({"beta": [-1.0], "area_variance": 0.3}, seed=1)
            >>> bool(new["truth"].between(0, 1).all())
            True
        """
        return self._prepared.simulated(parameters, seed)


FUNCTIONS = Functions(Binomial, PreparedBinomial, simulate, standardise, fit, results, BinomialLikelihood)
