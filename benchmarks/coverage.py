"""How often 95% intervals hold the truth, in repeated samples of a real population.

Each sample is analysed as a user would: a table from `direct` for the models of areas, and the records for
the models of units.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import sae_jax as sae
from benchmarks.output import markdown
from benchmarks.section import Row, Rows, Section, shared_file

SIZE, REPLICATES = 600, 100
CLUSTER = 10
CLASSES = {"0": 0, "1": 1, "2–4": 4, "5–19": 19, "20+": np.inf}
AREA_FORMULA, UNIT_FORMULA = "direct ~ meals + english_learners", "y ~ type + meals + english_learners"
LEGEND = f"""\
{{replicates}} samples of about {SIZE} for each row. Coverage is the share of counties whose true value lay in
the 95% interval, ends included: of all, and by their number of respondents. The width and the root mean
squared error are over all counties. A sample that a model refuses is left out of its row."""


def simple(units: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    return units.sample(SIZE, random_state=random).assign(weight=len(units) / SIZE)


def by_outcome(units: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Half of the sample has the rarer outcome, or lies in the lowest quarter of a continuous one."""
    y = units["y"]
    rare = y == int(y.mean() < 0.5) if y.nunique() == 2 else y < y.quantile(0.25)
    first = min(SIZE // 2, rare.sum() // 2)
    strata = (units[rare], first), (units[~rare], SIZE - first)
    return pd.concat(
        own.sample(n, random_state=random).assign(weight=len(own) / n, stratum=number)
        for number, (own, n) in enumerate(strata)
    )


def clustered(units: pd.DataFrame, random: np.random.Generator) -> pd.DataFrame:
    """Runs of consecutive rows. The schools are listed by district, so those of a run are neighbours."""
    cluster = np.arange(len(units)) // CLUSTER
    chosen = random.choice(cluster[-1] + 1, SIZE // CLUSTER, replace=False)
    return units.assign(cluster=cluster, weight=(cluster[-1] + 1) / len(chosen))[np.isin(cluster, chosen)]


class Survey(NamedTuple):
    units: pd.DataFrame
    counties: pd.DataFrame
    sample: pd.DataFrame
    seed: int

    def table(self) -> pd.DataFrame:
        names = {"strata": "stratum", "clusters": "cluster"}
        design: dict[str, Any] = {keyword: name for keyword, name in names.items() if name in self.sample}
        return sae.direct(
            "y", self.sample, area="county", weights="weight", covariates=self.counties, **design
        )

    def binomial(self, size: str | None = "schools") -> Any:
        return sae.Binomial(AREA_FORMULA, self.table(), area="area", n="n", se="se", population_size=size)

    def fay_herriot(self, **options: Any) -> Any:
        return sae.FayHerriot(AREA_FORMULA, self.table(), area="area", n="n", se="se", **options)

    def of_units(self, kind: Any, weights: str | None = "weight", **options: Any) -> Any:
        return kind(
            UNIT_FORMULA, self.sample, area="county", population=self.units, weights=weights, **options
        )


Design = Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
Route = Callable[[Survey], sae.Fit]
DESIGNS: dict[str, Design] = {"simple": simple, "by outcome": by_outcome, "clustered": clustered}
SHARES: dict[str, Route] = {
    "`Binomial.sample()`": lambda survey: survey.binomial().sample(draws=500, seed=survey.seed),
    "`Binomial.fit()`": lambda survey: survey.binomial().fit(),
    "`Logistic.sample()`": lambda survey: survey.of_units(sae.Logistic).sample(draws=250, seed=survey.seed),
    "`Logistic.fit()`": lambda survey: survey.of_units(sae.Logistic).fit(),
}
POOR_SHARES: dict[str, Route] = {
    "`Binomial`, no `population_size`": lambda survey: survey.binomial(None).sample(
        draws=500, seed=survey.seed
    ),
    '`Logistic`, `errors="model"`': lambda survey: survey.of_units(sae.Logistic, errors="model").fit(),
    "`FayHerriot`": lambda survey: survey.fay_herriot().fit(),
    "`FayHerriot`, arcsine": lambda survey: survey.fay_herriot(transform="arcsine").fit(),
}
MEANS: dict[str, Route] = {
    "`NestedError.fit()`, weighted": lambda survey: survey.of_units(sae.NestedError).fit(),
    "`NestedError.sample()`, weighted": lambda survey: survey.of_units(sae.NestedError).sample(
        draws=500, seed=survey.seed
    ),
    "`NestedError.fit()`, unweighted": lambda survey: survey.of_units(sae.NestedError, None).fit(),
}
INDICATORS = ["mean", "headcount", "gap", "gini", "median", "q10"]
OUTCOMES: dict[str, Callable[[pd.DataFrame], pd.Series]] = {
    "missed target": lambda schools: schools["missed_target"],
    "score below 500": lambda schools: 1 * (schools["score"] < 500),
    "mean score": lambda schools: schools["score"],
}


def scores(units: pd.DataFrame, design: Design, route: Route, replicates: int) -> Row:
    """Of a route, over samples of ``units``, whose column y is the outcome."""
    by_county, found = units.groupby("county"), []
    truth, counties = by_county["y"].mean(), by_county[["meals", "english_learners"]].mean()
    counties = counties.assign(schools=by_county.size()).reset_index()
    for seed in range(replicates):
        sample = design(units, np.random.default_rng(seed))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                rows = route(Survey(units, counties, sample, seed)).estimates.set_index("area")
            except sae.InputError:
                continue
        found.append(rows.assign(truth=truth, n=sample["county"].value_counts()).fillna({"n": 0}))
    return {"replicates": replicates, "fitted": len(found)} | _held(pd.concat(found))


def _held(rows: pd.DataFrame) -> Row:
    held = rows["truth"].between(rows["lower"], rows["upper"])
    classes = pd.cut(rows["n"], [-1, *CLASSES.values()], labels=list(CLASSES))
    return {
        "coverage": held.mean(),
        "by_class": held.groupby(classes, observed=True).mean().to_dict(),
        "width": (rows["upper"] - rows["lower"]).mean(),
        "rmse": np.sqrt(((rows["estimate"] - rows["truth"]) ** 2).mean()),
    }


def measure(outcome: str, design: str, routes: dict[str, Route], quick: bool) -> Row:
    schools = pd.read_csv(shared_file("schools.csv"))
    units, replicates = schools.assign(y=OUTCOMES[outcome](schools)), 2 if quick else REPLICATES
    found = {name: scores(units, DESIGNS[design], route, replicates) for name, route in routes.items()}
    return {"outcome": outcome, "design": design, "routes": found}


def measure_indicators(quick: bool) -> Row:
    """Of a poverty map, with the scores as its incomes."""
    units, replicates = pd.read_csv(shared_file("schools.csv")), 2 if quick else REPLICATES
    units, keys, found = units.assign(y=units["score"]), ["area", "indicator"], {}
    wanted: dict[str, Any] = {"poverty_line": 600, "indicators": INDICATORS}
    with warnings.catch_warnings(action="ignore"):
        truth = sae.direct("y", units, area="county", **wanted).set_index(keys)["estimate"].rename("truth")
        for seed in range(replicates):
            survey = Survey(units, pd.DataFrame(), simple(units, np.random.default_rng(seed)), seed)
            model = survey.of_units(sae.PovertyMap, transform="box-cox", **wanted)
            found["fit", seed] = model.fit(seed=seed).estimates
            found["sample", seed] = model.sample(draws=250, seed=seed).estimates
    rows = pd.concat(found, names=["method", "seed"]).join(truth, on=keys).groupby(["indicator", "method"])
    routes = {
        f"`PovertyMap.{method}()`, {name}": {"replicates": replicates} | _held(rows.get_group((name, method)))
        for name in INDICATORS
        for method in ("fit", "sample")
    }
    return {"outcome": "indicators of the score", "design": "simple", "routes": routes}


def text(rows: Rows) -> str:
    tables: dict[str, list[dict[str, str]]] = {}
    for row in SECTION.own(rows).values():
        for route, own in row["routes"].items():
            cells = {"Sample": row["design"], "Route": route, "All": f"{own['coverage']:.1%}"}
            cells |= {name: f"{own['by_class'].get(name, np.nan):.0%}" for name in CLASSES}
            cells |= {"Width": f"{own['width']:#.3g}".rstrip("."), "RMSE": f"{own['rmse']:#.3g}"}
            tables.setdefault(row["outcome"], []).append(cells)
    parts = [f"### {outcome.capitalize()}\n\n{markdown(table)}" for outcome, table in tables.items()]
    return "\n\n".join([LEGEND.format(replicates=own["replicates"]), *parts])


_PLAN = [
    ("missed target", "simple", SHARES | POOR_SHARES),
    *(("missed target", design, SHARES) for design in ("by outcome", "clustered")),
    *(("score below 500", design, SHARES) for design in DESIGNS),
    *(("mean score", design, MEANS) for design in DESIGNS),
]
_CASES = {
    f"{plan[0]}, {plan[1]}".replace(" ", "-").replace(",-", "/"): partial(measure, *plan) for plan in _PLAN
}
SECTION = Section("coverage", "Coverage", _CASES | {"indicators/simple": measure_indicators}, text)
