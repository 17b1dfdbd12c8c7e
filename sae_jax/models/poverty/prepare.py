"""From a survey and a census to the nested-error model of transformed incomes, and the rows of the map."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_jax.arguments import checked_seed, one_of, size_in_bytes, whole_number
from sae_jax.data.area_matching import as_text, match_areas
from sae_jax.data.area_means import AreaMeans
from sae_jax.data.columns import naming, numbers, quoted
from sae_jax.data.formulas import Design
from sae_jax.data.households import Households, read_households
from sae_jax.data.uncounted import check_against_sample
from sae_jax.engine import driver
from sae_jax.engine.identity import Identity
from sae_jax.engine.settings import Job, Settings
from sae_jax.engine.tasks import Runner
from sae_jax.errors import InputError, listing, warn
from sae_jax.indicators.survey import direct_by_area
from sae_jax.indicators.wanted import Indicators, read_indicators
from sae_jax.models.nested.prepare import Nested
from sae_jax.models.parameters import named_values, parameter_labels, read_parameters
from sae_jax.models.poverty import diagnosis, prediction, regions
from sae_jax.models.poverty.census import Census
from sae_jax.models.poverty.estimation import ESTIMATED, Estimator, Reml
from sae_jax.models.poverty.options import POVERTY_MAP
from sae_jax.models.prepared import rows_of
from sae_jax.models.tails import Tails
from sae_jax.results.summaries import parameter_frame, summarise_parameters
from sae_kernels.core.model import Method
from sae_kernels.nested_error.model import Parameters
from sae_kernels.poverty.indicators import ADDITIVE, LEVELS
from sae_kernels.poverty.transforms import Transform
from sae_kernels.poverty.worlds import Worlds

_TRANSFORMS = ("log", "box-cox", "log-shift", "none")
_CEILING = 10  # times the greatest income of the survey, or the line


class _Known(NamedTuple):
    """A census that has been read, with the design by which it was encoded."""

    areas: pd.Series
    households: Households
    design: Design


class PreparedPovertyMap(Nested):
    """The nested-error kernels are given population means of 0, so that their θ is the area effect."""

    definition = POVERTY_MAP
    vmappable = False

    def __init__(self, sample: Any, options: dict[str, Any]) -> None:
        indicators, kind = options.pop("indicators"), one_of(options["transform"], "transform", _TRANSFORMS)
        self.read_sample(sample, options)
        self.further.refuse("A poverty map", "The effect of `area` is its only one: take the others out.")
        if not self.answered.any():
            raise InputError(f"The response {self.response!r} is missing in every record.")
        self.incomes, self.people = self.design.response[self.answered], self._people()
        self.indicators = read_indicators(indicators, options["poverty_line"], self.incomes, self.people)
        reads_line = options["poverty_line"] is not None or set(ADDITIVE[1:]) & set(self.indicators.names)
        self.settings["poverty_line"] = self.indicators.line if reads_line else None
        self.settings["indicators"], shift = list(self.indicators.names), self._shift(kind)
        self._read_census()
        self.estimator = Estimator(self.layout, kind, shift)
        #: The least income of a simulated survey under Box-Cox, and the greatest of any simulation if λ < 0.
        self.limits = (
            (self.incomes.min() - shift) / 2,
            _CEILING * max(abs(self.incomes).max(), self.indicators.line),
        )
        self.require_variances()
        self._choose_transform(kind)
        self.sample = self.records.sample(self.sample.truth, self.modelled[self.answered])
        self.require_variances()
        self._name_rows()

    def _people(self) -> np.ndarray:
        """The respondents' weights for direct estimates of what the census's weights count."""
        name, weights = self.settings["population_weights"], self.weights[self.answered]
        if not isinstance(name, str) or name == self.settings["weights"]:
            return weights
        if name not in self.table:
            warn(
                f"The sample has no column {name!r}, so its direct estimates are not weighted by it, as the "
                "model's are. If it holds household sizes, add it to the sample to make the two comparable."
            )
            return weights
        labels = self.record_areas[self.answered]
        sizes = numbers(self.table[self.answered], name, "population_weights", labels)
        if (bad := ~(sizes > 0)).any():
            raise InputError(
                f"Column {name!r} (`population_weights`) of the sample is missing or not positive for "
                f"{naming(labels, bad)}. Correct it, or take the column out of the sample."
            )
        return weights * sizes

    def _shift(self, kind: str) -> float:
        if kind not in ("log", "box-cox") or not (low := self.incomes <= 0).any():
            return 0.0
        shift = float(1 - self.incomes.min())
        warn(
            f"{low.sum():,} income(s), in {naming(self.record_areas[self.answered], low)}, are 0 or less, "
            f"which transform={kind!r} cannot take. So {shift:,.6g} is added to every income first, and "
            "taken off again after. The results can depend much on that number: transform='log-shift' "
            "estimates it. If these are codes for no answer, leave them empty."
        )
        return shift

    def _read_census(self) -> None:
        area, weights, known = self.settings["area"], self.settings["population_weights"], self.population
        if isinstance(known, _Known):
            matrix = known.design.matrix_for(self.table, self.record_areas)
            self.design = replace(known.design, response=self.design.response, matrix=matrix, categories={})
        else:
            known = _Known(*read_households(known, self.design, self.table, area, weights), self.design)
        self._known, (areas, self.households, _) = known, known
        position = match_areas(self.record_areas, areas, area)
        if (self.households.count == 1).all():
            raise InputError(
                "The population has one row for each area. A poverty map needs the census's own records, a "
                "row for each household. For mean incomes from the areas' means, use NestedError."
            )
        if weights is None:
            check_against_sample(areas, self.households.size, position, self.design.matrix)
        frame = pd.DataFrame({area: areas, "population_size": self.households.size})
        self.lay_out(AreaMeans(areas, np.zeros(self.households.totals.shape), None, position, frame))
        if (unsampled := self.count == 0).any():
            warn(
                f"{unsampled.sum():,} of the census's {len(areas):,} areas have no respondent: "
                f"{listing(areas[unsampled])}. They are predicted from their covariates alone, and in_sample "
                "is false for them."
            )
        self._warn_of_absent_levels()
        matrix = self.design.matrix[self.answered]
        self.arrays = {"design": self.records.means(matrix), "respondents": self.count}
        self.arrays |= diagnosis.of_covariates(
            matrix, self.people, self.records.area, self.households, self.design.names
        )

    def _warn_of_absent_levels(self) -> None:
        """The census's share of each level follows from its means of the factor's columns."""
        size, totals = self.households.size.sum(), self.households.totals.sum(axis=0)
        for name, values in self.design.categories.items():
            columns = list(self.design.terms.get(name, ()))
            first = np.unique(values.astype(str), return_index=True)[1]
            coding = np.column_stack([np.ones(len(first)), self.design.matrix[first][:, columns]])
            shares = np.linalg.lstsq(coding.T, np.append(1, totals[columns] / size))[0]
            if columns and (absent := abs(shares) < 1e-11).any():
                warn(
                    f"{name} has the level(s) {quoted(map(as_text, values[first][absent]))} in the sample, "
                    "but not in the census. Their respondents stay in the fit. Check that both files code "
                    "it alike."
                )

    def _choose_transform(self, kind: str) -> None:
        self.transform, self._chosen = self.estimator.fixed, None
        if (name := ESTIMATED.get(kind)) is not None:
            parameter_labels(self.design.names, name)
            self.transform, summary, self.arrays["profile"] = self.estimator.choose(self.incomes)
            self._chosen = parameter_frame([name], summary[:, None])
            if np.isnan(summary[1]) and (name, summary[0]) != ("shift", 0):
                warn(
                    f"The best {name} lies at an end of the range that is searched, {summary[0]:,.4g}, so no "
                    f"{kind} transform may make these incomes normal. See plots.transform and "
                    "plots.normality."
                )
        if self.transform.power < 0:
            warn(
                f"With lambda = {self.transform.power:.3g}, below 0, the model's incomes have no mean. "
                f"Simulated ones stop at {self.limits[1]:,.6g}, {_CEILING} times the survey's greatest, "
                "which bears on mean, gini and quintile_share alone. Compare them with those of "
                "transform='log'."
            )
        self.arrays["transform"] = np.array([*self.transform, self.limits[1]])

    @property
    def modelled(self) -> np.ndarray:
        values = np.full(len(self.table), np.nan)
        values[self.answered] = self.transform.forward(self.estimator.family, self.incomes)
        return values

    def _name_rows(self) -> None:
        direct, variance = direct_by_area(
            self.indicators, self.incomes, self.people, self.records.area, len(self.count)
        )
        areas = rows_of(
            self.means.ids, 0, 0, self.count > 0, n=self.count, population_size=self.households.size
        )
        self.rows = self.indicators.keyed(areas).assign(
            direct=direct.ravel(), direct_se=np.sqrt(variance.ravel())
        )

    def census(self, wanted: Indicators | None = None) -> Census:
        return Census(self.households, wanted or self.indicators, self.estimator.family, self.limits[1])

    @cached_property
    def reml(self) -> Reml:
        return self.estimator.reml(self.sample.records)

    def with_own_parts(self, parts: dict[str, Any], draws: Mapping[str, np.ndarray] | None) -> dict[str, Any]:
        """The residuals and the stand-in for the census are those at the REML estimates, for any method."""
        fitted, parameters = self.reml.predictor(self.transform), parts["parameters"]
        variances = self.data.units.scale**2 * np.array(self.reml.fitted[:2])
        gaps = self.sample.records - self.design.matrix[self.answered] @ fitted.beta[0]
        arrays = parts["arrays"] | diagnosis.of_residuals(gaps, self.records.area, len(self.count), variances)
        if not set(self.indicators.names) <= set(ADDITIVE):
            arrays |= regions.stand_in(self.households, fitted.beta[0], variances[1] ** 0.5)
        if draws is not None:
            arrays["area_effect_levels"] = np.array([str(area) for area in self.means.ids], object)
        if self._chosen is not None:
            parameters = summarise_parameters(draws or {}, self.labels) if parameters is None else parameters
            parameters = pd.concat([parameters, self._chosen])
        return parts | {"arrays": arrays, "parameters": parameters, "functions": self.indicators.own}

    def warn_of_undefined(self, values: np.ndarray) -> None:
        """Of rows whose ``values`` are not finite."""
        for name, rows in self.rows[~np.isfinite(values)].groupby("indicator", sort=False):
            warn(
                f"{name} is infinite or undefined in some simulation of area(s) {listing(rows['area'])}, so "
                "it lacks an estimate or an error there. The usual cause is an area with few households, or "
                "with incomes of 0 or less."
            )

    # Sampling

    def tails_of_rows(self) -> Tails:
        """Only the indicators in the incomes' units have no bound."""
        tails, unbounded = self.tails(), np.isin(self.indicators.names, ["mean", *LEVELS])
        rows = np.where(unbounded, tails.rows[:, None], np.nan).ravel()
        return replace(tails, rows=rows, logarithm=self.estimator.family == "log")

    def job(self, name: str, dtype: str) -> Job:
        job = super().job(name, dtype)
        return (
            replace(job, reported={**job.reported, "theta": np.arange(len(self.count))})
            if job.padded
            else job
        )

    def run(self, job: Job, settings: Settings, identify: Callable[[], Identity]) -> driver.Run:
        """The census is simulated once for each draw (Molina, Nandram and Rao 2014)."""
        run = driver.run(job, settings, identify)
        draws, screens = (
            {"area_effect" if k == "theta" else k: x for k, x in each.items()}
            for each in (run.draws, run.convergence._screen)
        )
        verdict, stated = replace(run.convergence, _draws=draws, _screen=screens, _ranked={}), run.settings
        needed = 8 * draws["unit_variance"].size * len(self.rows) / size_in_bytes(settings.max_memory, "")
        if (stride := min(math.ceil(needed), draws["unit_variance"].shape[1] // 4)) > 1:
            warn(
                f"The indicators' draws would not fit in max_memory={settings.max_memory}, so the census is "
                f"simulated for one draw in {stride}. The estimates rest on those."
            )
            draws = {name: values[:, ::stride] for name, values in draws.items()}
            verdict = replace(verdict, _draws=draws, _thinned=True)
            stated = stated | {"memory_thin": stride * stated["memory_thin"]}
        runner = Runner(settings, lambda: identify().with_options({"seed": settings.seed}))
        worlds = regions.posterior_worlds(draws, self.transform)
        theta = prediction.realise(self.census(), worlds, settings.seed, prediction.DRAWS, runner)
        theta = theta.reshape(*draws["unit_variance"].shape, -1)
        theta.flags.writeable = False
        with np.errstate(all="ignore"):
            moments = theta.mean((0, 1)), theta.std((0, 1), ddof=1)
        self.warn_of_undefined(moments[1])
        return replace(
            run, draws={"theta": theta, **draws}, theta_moments=moments, convergence=verdict, settings=stated
        )

    # Fitting without MCMC

    def method(self, name: str, options: Mapping[str, Any]) -> tuple[Method, dict[str, Any]]:
        one_of(name, "method", self.methods)
        replicates = whole_number(options["bootstrap"], "bootstrap", 0)
        if replicates == 1:
            raise InputError("bootstrap must be 0, for no errors, or at least 2; not 1.")
        simulations = whole_number(options["simulations"], "simulations", 1)
        return Method(name), {
            "simulations": simulations,
            "bootstrap": replicates,
            "seed": checked_seed(options["seed"]),
        }

    # New samples

    def parameters(self, given: Any) -> Parameters:
        """Without ``lambda`` or ``shift``, the transform is the one that was estimated."""
        given, name, transform = named_values(given), ESTIMATED.get(self.estimator.kind), self.transform
        labels = self.labels | ({name: [name]} if name and name in given else {})
        values = read_parameters(given, labels)
        transform = Transform(values.get("lambda", transform.power), values.get("shift", transform.shift))
        if self.estimator.family != "none" and self.indicators.line + transform.shift <= 0:
            raise InputError("shift must be above minus the poverty line.")
        means = self.design.matrix[self.answered] @ values["beta"], np.zeros(len(self.count))
        return Parameters(
            *means, values["area_variance"], values["unit_variance"], (values["beta"], transform)
        )

    def _simulated(self, given: Any, seed: int, wanted: Indicators) -> tuple[pd.DataFrame, np.ndarray]:
        parameters = self.parameters(given)
        (beta, transform), sample = parameters.others, self.draw(self.layout, parameters, seed)
        world = Worlds.of(beta, transform, sample.truth[None], np.sqrt(parameters.unit_variance))
        runner = Runner(Settings(progress=False))
        truth = prediction.realise(self.census(wanted), world, seed, prediction.TRUTH, runner)[0]
        incomes = self.estimator.incomes(sample.records, transform, self.limits)
        return self.table_of(sample._replace(truth=truth[:, 0], records=incomes)), truth.ravel()

    def simulated(self, given: Any, seed: int) -> pd.DataFrame:
        return self._simulated(given, seed, Indicators(("mean",), self.indicators.line))[0]

    def simulated_with_truth(self, given: Any, seed: int) -> tuple[pd.DataFrame, np.ndarray]:
        return self._simulated(given, seed, self.indicators)

    def population_sizes(self) -> np.ndarray:
        return np.asarray(self.rows["population_size"])

    def keywords(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        wanted = [self.indicators.own.get(name, name) for name in self.indicators.names]
        return super().keywords(changes) | {"indicators": wanted}

    def rebuilt(self, table: pd.DataFrame) -> Any:
        return self.kind(**self.keywords({}) | {"population": self._known}, sample=table)

    def further_data(self) -> dict[str, Any]:
        census = self.households
        data = {"census's sizes": [census.count * 1.0, census.size]}
        for j, name in enumerate(self.design.names):
            data[f"census's {name}"] = [census.totals[:, j], np.sqrt(census.size * census.squares[:, j])]
        return data | {f"indicator {name}": own.signature for name, own in self.indicators.own.items()}

    def __repr__(self) -> str:
        sizes = f"{len(self.count):,} areas, {self.households.count.sum():,} households"
        return f"{self.kind.__name__}({self.settings['formula']!r}, {sizes})"
