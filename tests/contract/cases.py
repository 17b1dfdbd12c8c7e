"""What the contract is checked on: a case for each model in the registry, and variants with other kernels."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sae_jax.models import registry
from tests.support.maps import broken_pairs, pairs_table

COVARIATES = list("abcde")
RIGHT = " + ".join(COVARIATES)  # with four coefficients or fewer, the kernels do without LAPACK
SLOPES = [0.3, 0, 0, 0, 0]


@dataclass(frozen=True)
class Case:
    model: str
    table: pd.DataFrame
    options: dict
    #: Parameters to simulate from.
    truth: dict = field(default_factory=dict)
    #: When the estimates' unit changes by a factor, the power of it by which each column or option does.
    powers: dict = field(default_factory=dict)

    @property
    def definition(self):
        return registry.named(self.model)

    def build(self):
        return self.definition.functions().model(**{self.definition.table: self.table}, **self.options)

    def varied(self, **options):
        return replace(self, options=self.options | options)

    def with_tables(self, change):
        tables = {name: change(x) for name, x in self.options.items() if isinstance(x, pd.DataFrame)}
        return replace(self.varied(**tables), table=change(self.table))


def table(areas, each=1):
    rng, rows = np.random.default_rng(0), areas * each
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=COVARIATES)
    area, n = np.repeat(range(areas), each), rng.integers(8, 30, rows)
    signal = 0.3 * data["a"] + rng.normal(0, 0.7, areas)[area]
    return data.assign(
        area=[f"{number:03}" for number in area],
        month=np.tile(range(each), areas),
        n=n,
        v=0.3 * rng.chisquare(n - 1) / (n - 1),
        y=10 + signal + rng.normal(0, 0.55, rows),
        rate=0.1 * np.exp(0.2 * signal + rng.normal(0, 0.1, rows)),
        rate_v=1e-4 * rng.uniform(0.5, 1, rows),
        events=rng.poisson(n * np.exp(signal)),
        yes=(rng.logistic(size=rows) < signal).astype(int),
    )


AREAS = Case(
    "fay-herriot",
    table(30),
    {"formula": f"y ~ {RIGHT}", "area": "area", "variance": "v"},
    {"beta": [10, *SLOPES], "area_variance": 0.5},
    {"y": 1, "v": 2},
)
PANEL = Case(
    "time-series",
    table(10, 7),
    {"formula": f"rate ~ {RIGHT}", "area": "area", "time": "month", "variance": "rate_v"}
    | {"lag_correlations": [0.4, 0.2]},
    {"beta": [0.1, 0.01, 0, 0, 0, 0], "area_variance": 4e-4, "trend_variance": 5e-5},
    {"rate": 1, "rate_v": 2},
)
_MEANS = (table(16, 8).groupby("area")[COVARIATES].mean() + 0.1).reset_index()
UNITS = Case(
    "nested-error",
    table(16, 8),
    {
        "formula": f"y ~ {RIGHT}",
        "area": "area",
        "population": _MEANS.assign(size=50),
        "population_size": "size",
    },
    {"beta": [10, *SLOPES], "area_variance": 0.5, "unit_variance": 0.3},
    {"y": 1},
)
_COUNTS = {"beta": [0, *SLOPES], "area_variance": 0.5}
SHARES = Case(
    "binomial",
    table(30).eval("share = events / (events + n)").eval("asked = 3 * n").eval("size = 5000 * n"),
    {"formula": f"share ~ {RIGHT}", "area": "area", "n": "asked", "effective_n": "n"}
    | {"population_size": "size"},
    _COUNTS,
)

CASES = {
    "fay-herriot": AREAS,
    "time-series": PANEL,
    "binomial": SHARES,
    "poisson": Case(
        "poisson", table(30), {"formula": f"events ~ {RIGHT}", "area": "area", "exposure": "n"}, _COUNTS
    ),
    "logistic": Case(
        "logistic",
        table(20, 20),
        {
            "formula": f"yes ~ {RIGHT}",
            "area": "area",
            "population": pd.concat([table(20, 30)] * 20, ignore_index=True),
        },
        _COUNTS,
    ),
    "nested-error": UNITS,
    "eblup-b": replace(UNITS, model="eblup-b"),
    "poverty-map": Case(
        "poverty-map",
        UNITS.table,
        {"formula": f"y ~ {RIGHT}", "area": "area", "population": table(16, 60).drop(columns="y")}
        | {"indicators": ["mean", "median"]},
        {"beta": [2.3, 0.03, 0, 0, 0, 0], "area_variance": 0.005, "unit_variance": 0.003},
        {"y": 1},
    ),
}

VARIANTS = {
    "many-areas": replace(AREAS, table=table(400)),
    **{name: AREAS.varied(n="n", sampling_variance=name) for name in ("ycm", "yllm", "stkm")},
    **{
        name: PANEL.varied(preset=name)
        for name in ("you-rao-gambino", "you-chen-gambino", "you-2008", "bonnery")
    },
    "weighted-units": replace(UNITS, table=UNITS.table.assign(w=UNITS.table["n"])).varied(weights="w"),
    "binomial-errors": replace(SHARES, table=SHARES.table.eval("v = share * (1 - share) / n")).varied(
        effective_n=None, variance="v"
    ),
    "ar1": PANEL.varied(trend="ar1"),
}


def further(name, terms="", truth=None, **options):
    """A case with random terms, or with a map of two components and an island."""
    case = CASES[name].with_tables(lambda x: x.assign(region=x["area"].astype(int) % 5, kind=x.index % 4))
    if "spatial" in options:
        options["neighbours"] = pairs_table(broken_pairs(case.table["area"].nunique()))
    case = case.varied(formula=case.options["formula"] + terms, **options)
    return replace(case, truth=case.truth | (truth or {}))


_SHARE = {"spatial_share": 0.6}
_SLOPE = {"area_a_variance": 0.1, "area_a_correlation": 0.3}
#: With spatial and multilevel effects. They are never padded, and always sampled in float64.
FURTHER = {
    "bym2-regions": further(
        "fay-herriot", " + (1 | region)", _SHARE | {"region_variance": 0.2}, spatial="bym2"
    ),
    "sar": further("fay-herriot", "", {"spatial_correlation": 0.5}, spatial="sar"),
    "binomial-bym2": further("binomial", "", _SHARE, spatial="bym2"),
    "poisson-regions": further("poisson", " + (1 | region)", {"region_variance": 0.2}),
    "logistic-crossed": further(
        "logistic", " + (1 + a | area) + (1 | kind)", _SLOPE | {"kind_variance": 0.2}
    ),
    "nested-error-bym2": further("nested-error", " + (1 + a | area)", _SHARE | _SLOPE, spatial="bym2"),
    "time-series-bym2": further("time-series", "", _SHARE, spatial="bym2"),
}
