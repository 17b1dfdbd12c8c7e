"""``PovertyMap``, and its results under the user's names."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.engine import devices
from sae_jax.engine.settings import Settings
from sae_jax.engine.tasks import Runner
from sae_jax.errors import collecting
from sae_jax.models.base import Model
from sae_jax.models.definition import Functions
from sae_jax.models.poverty import prediction, regions
from sae_jax.models.poverty.bootstrap import refits
from sae_jax.models.poverty.estimation import ESTIMATED
from sae_jax.models.poverty.likelihood import PovertyLikelihood
from sae_jax.models.poverty.options import POVERTY_MAP
from sae_jax.models.poverty.prepare import PreparedPovertyMap
from sae_jax.models.prepared import Results
from sae_jax.results.correlations import Correlations
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels.nested_error.model import fit, simulate, standardise


class PovertyMap(Model):
    """Poverty and inequality by area, from a survey with incomes and a census without them.

    Transformed incomes follow the nested-error model. The census is simulated under it, and its indicators
    are averaged (Molina and Rao 2010). The estimates have a row for each area and indicator.

    Args:
        formula: The income and the covariates of a household, such as ``"income ~ rooms + C(tenure)"``.
        sample: A pandas or Polars frame, an Arrow table or a path, with a row for each sampled household.
        area: The column of area ids, in both tables.
        population: The census, with a row for each household in any order: a frame, a file, or a folder of
            Parquet files.
        poverty_line: In the units of the incomes. By default 60% of the survey's median.
        transform: ``"log"``, ``"box-cox"``, ``"log-shift"`` or ``"none"``. Box-Cox's ``lambda`` and the
            ``shift`` are estimated.
        indicators: A list among ``mean``, ``headcount``, ``gap``, ``severity``, ``gini``, ``quintile_share``,
            ``median``, ``q10``, ``q25``, ``q75`` and ``q90``; by default all. It may also hold JAX functions
            of one area's (incomes, weights), and mappings from a name to such a function.
        weights: The sample's column of survey weights (Guadarrama, Molina and Rao 2018).
        population_weights: The census's column of household sizes, to make the indicators those of people.
        prior: For the area variance in ``sample``, as in ``NestedError``.

    Examples:
        >>> import sae_jax as sae
        >>> survey = sae.datasets.simulated_household_survey()
        >>> census = sae.datasets.simulated_household_census()
        >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
        >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
        >>> fit = model.fit(bootstrap=0)  # without errors
        >>> fit.estimates[["area", "indicator", "direct", "estimate"]].head(3).round(2)
           area  indicator  direct  estimate
        0     1  headcount     0.0      0.05
        1     2  headcount     NaN      0.08
        2     3  headcount     0.1      0.11
    """

    _prepared: PreparedPovertyMap

    def __init__(
        self,
        formula: str,
        sample: Any,
        *,
        area: str,
        population: Any,
        poverty_line: float | None = None,
        transform: str = "log",
        indicators: Any = None,
        weights: str | None = None,
        population_weights: str | None = None,
        prior: str = "flat",
    ) -> None:
        self._prepare(POVERTY_MAP, locals())

    def fit(
        self,
        method: str = "reml",
        *,
        simulations: int = 200,
        bootstrap: int = 200,
        seed: int = 0,
        progress: bool | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: float = Settings.checkpoint_every,
        device: str | None = None,
    ) -> Fit:
        """The empirical best predictor, with errors by the parametric bootstrap.

        Args:
            method: ``"reml"``.
            simulations: Censuses to simulate, for the indicators that have no closed form.
            bootstrap: Replicates; 0 gives no errors.
            seed, progress, checkpoint, checkpoint_every, device: As in ``sample``.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> census = sae.datasets.simulated_household_census()
            >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
            >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
            >>> fit = model.fit(bootstrap=20, seed=1)
            >>> bool((fit.estimates["se"] > 0).all())  # districts with no sample have errors too
            True
        """
        model = self._prepared
        settings = model.method(method, {"simulations": simulations, "bootstrap": bootstrap, "seed": seed})[1]
        running = Settings(
            progress=progress, checkpoint=checkpoint, checkpoint_every=checkpoint_every, device=device
        )
        devices.find(device)
        with collecting() as warnings:
            runner = Runner(running, lambda: model.identity().with_options(settings))
            columns, parts = _results(model, runner, **settings)
        return model.named(method, columns, settings, warnings, **parts)

    def simulate(self, parameters: Any, seed: int = 0) -> pd.DataFrame:
        """The sample with new incomes from the model. ``truth`` is its area's mean in a census drawn with it.

        Args:
            parameters: A Fit, or a mapping with ``area_variance``, ``unit_variance``, either ``beta`` or each
                coefficient, and any ``lambda`` or ``shift``.
            seed: The same seed gives the same table.

        Examples:
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> census = sae.datasets.simulated_household_census()
            >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
            >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
            >>> new = model.simulate(model.fit(bootstrap=0), seed=1)
            >>> new["truth"].nunique()  # one true mean for each sampled district
            70
        """
        return self._prepared.simulated(parameters, seed)

    def numpyro_model(self) -> Callable[[], None]:
        """The model of the survey's transformed incomes, as a NumPyro model of no arguments.

        It has a deterministic site for each of a Fit's draws but ``theta``, which takes the census.

        Examples:
            >>> from numpyro.infer import MCMC, NUTS
            >>> import sae_jax as sae
            >>> survey = sae.datasets.simulated_household_survey()
            >>> census = sae.datasets.simulated_household_census()
            >>> options = {"area": "district", "poverty_line": 5000, "indicators": ["headcount"]}
            >>> model = sae.PovertyMap("income ~ schooling + size", survey, population=census, **options)
            >>> mcmc = MCMC(NUTS(model.numpyro_model()), num_warmup=500, num_samples=500)  # ready to run
        """
        self._prepared.check_sampling()
        return replace(self._prepared.twin(), options=("area_effect",)).bound()


def _results(
    model: PreparedPovertyMap, runner: Runner, simulations: int, bootstrap: int, seed: int
) -> Results:
    jacobian = model.transform.log_slope(model.estimator.family, model.incomes).sum()
    parts = model.inference(*model.reml[2:], jacobian, int(model.estimator.kind in ESTIMATED))
    fitted = model.reml.predictor(model.transform)
    replicates = refits(model, fitted, bootstrap, seed, runner) if bootstrap else None
    parts = model.with_own_parts(parts | {"arrays": {}}, None)
    found = prediction.predict(model.census(), fitted, replicates, simulations, seed, runner)
    model.warn_of_undefined((found.estimate + found.se if bootstrap else found.estimate).ravel())
    loadings = found.loadings.reshape(len(model.rows), -1)
    parts["arrays"] |= Correlations(loadings, np.arange(len(loadings))).arrays()
    if "census_cells" in parts["arrays"]:
        parts["arrays"] |= regions.of_bootstrap(fitted, replicates)
    return {name: values.ravel() for name, values in zip(SUMMARY_COLUMNS, found, strict=False)}, parts


FUNCTIONS = Functions(
    PovertyMap, PreparedPovertyMap, simulate, standardise, fit, None, PovertyLikelihood, regions.regions
)
