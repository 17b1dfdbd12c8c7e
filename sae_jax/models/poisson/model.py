"""``Poisson``, and its results under the user's names."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.errors import warn
from sae_jax.models.base import Model
from sae_jax.models.counts.results import results
from sae_jax.models.definition import Functions
from sae_jax.models.poisson.likelihood import PoissonLikelihood
from sae_jax.models.poisson.options import POISSON
from sae_jax.models.poisson.prepare import PreparedPoisson
from sae_jax.models.prepared import Results
from sae_jax.results.fit import Fit
from sae_kernels.core.model import Estimates, Method
from sae_kernels.counts.poisson import fit, simulate, standardise


class Poisson(Model):
    """Counts y ~ Poisson(θ), with log θ = log exposure + x'β + v and v ~ N(0, A). The estimates are counts.

    Args:
        formula: The count, which need not be whole, and the covariates. A missing count is predicted.
        data: A pandas or Polars frame, an Arrow table or a path, with a row for each area.
        area: The column of ids; by default the rows are numbered from 0.
        exposure: The column of population sizes; by default 1.
        area_effect: False leaves v out.
        overdispersion: Let the variance be φθ, as it is for weighted counts. ``sample`` then draws from the
            quasi-posterior, in which the log likelihood is divided by the pql estimate of φ.
        prior: For A: ``"flat"``, ``"inverse-gamma(shape, scale)"``, or ``"half-normal(scale)"`` for √A.
        neighbours: A table of pairs of ids, a GAL file, a libpysal graph or a map, for a spatial effect.
        spatial: ``"bym2"``, the default with ``neighbours``, or ``"none"``.

    Examples:
        >>> import sae_jax as sae
        >>> census = sae.datasets.simulated_household_census()
        >>> districts = census.assign(rare=census["income"] < 2500).groupby("district", as_index=False)
        >>> table = districts.agg(cases=("rare", "sum"), homes=("rare", "size"), urban=("urban", "mean"))
        >>> model = sae.Poisson("cases ~ urban", table, area="district", exposure="homes")
        >>> fit = model.fit()  # or model.sample(seed=1)
        >>> fit.estimates[["area", "direct", "estimate", "se"]].head(3).round(1)
           area  direct  estimate   se
        0     1     0.0       0.5  0.3
        1     2     0.0       0.4  0.3
        2     3     2.0       1.8  0.9
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        area: str | None = None,
        exposure: str | None = None,
        area_effect: bool = True,
        overdispersion: bool = False,
        prior: str = "flat",
        neighbours: Any = None,
        spatial: str | None = None,
    ) -> None:
        self._prepare(POISSON, locals())

    def fit(self, method: str = "pql", *, mse: str = "analytic", replicates: int = 200, seed: int = 0) -> Fit:
        """Fit without MCMC.

        Args:
            method: ``"pql"``, restricted pseudo-likelihood, or ``"laplace"``, maximum likelihood by the
                Laplace approximation. Without an area effect both give the GLM.
            mse: ``"analytic"``, or ``"bootstrap"`` with ``replicates`` and ``seed``.
            replicates: The number of bootstrap replicates.
            seed: The seed of the bootstrap.

        Examples:
            >>> import sae_jax as sae
            >>> census = sae.datasets.simulated_household_census()
            >>> districts = census.assign(rare=census["income"] < 2500).groupby("district", as_index=False)
            >>> table = districts.agg(cases=("rare", "sum"), homes=("rare", "size"), urban=("urban", "mean"))
            >>> model = sae.Poisson("cases ~ urban", table, area="district", exposure="homes")
            >>> model.fit("pql").parameters[["estimate", "se"]].round(2)
                           estimate    se
            parameter
            Intercept         -3.23  0.21
            urban             -4.27  0.58
            area_variance      0.43  0.11
        """
        return self._fit_by(method, mse=mse, replicates=replicates, seed=seed)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The data with new counts drawn from the model, and their means θ in ``truth``.

        With overdispersion a count is φ·Poisson(θ/φ), where φ is ``dispersion`` or else this model's
        estimate. Missing counts stay missing.

        Args:
            parameters: A Fit, or a mapping with ``beta`` or each coefficient, and any ``area_variance``.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> census = sae.datasets.simulated_household_census()
            >>> districts = census.assign(rare=census["income"] < 2500).groupby("district", as_index=False)
            >>> table = districts.agg(cases=("rare", "sum"), homes=("rare", "size"), urban=("urban", "mean"))
            >>> model = sae.Poisson("cases ~ urban", table, area="district", exposure="homes")
            >>> new = model.simulate({"beta": [-4.0, -2.0], "area_variance": 0.1}, seed=1)
            >>> list(new.columns)
            ['district', 'cases', 'homes', 'urban', 'truth']
        """
        return self._prepared.simulated(parameters, seed)


def _results(
    model: PreparedPoisson, method: Method, settings: Any, estimates: Estimates, found: Any
) -> Results:
    """It warns where nothing in the model allows for counts that are far more variable than Poisson's."""
    named, form = results(model, method, settings, estimates, found), model.layout.form
    means = estimates.estimate
    degrees = model.rows["in_sample"].sum() - len(model.labels["beta"])
    if not form.area_effect and not form.overdispersion and degrees:
        with np.errstate(all="ignore"):
            spread = np.nansum((model.sample.direct - means) ** 2 / means) / degrees
        if not spread < 2 + 4 * np.sqrt(2 / degrees):
            warn(
                f"The counts vary {spread:.3g} times as much as Poisson counts would, so the errors are too "
                "small. Set overdispersion=True or area_effect=True."
            )
    return named


FUNCTIONS = Functions(Poisson, PreparedPoisson, simulate, standardise, fit, _results, PoissonLikelihood)
