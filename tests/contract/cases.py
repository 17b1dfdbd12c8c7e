"""What the contract is checked on: a case for each model in the registry, and variants with other kernels."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from sae_jax.models import registry
from sae_jax.models.base import prepared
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

    def offered(self):
        """Its methods and its samplers, which may be fewer than its definition's."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = prepared(self.build())
        return *model.methods, *model.samplers

    def with_terms(self, terms):
        """With more on the right of its formula, or of its last one."""
        if "formula" in self.options:
            return self.varied(formula=self.options["formula"] + terms)
        *others, last = self.options["formulas"]
        return self.varied(formulas=[*others, last + terms])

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
    "multivariate": Case(
        "multivariate",
        table(30).eval("z = 2 * y + 8 * rate + b + 0.2 * n").eval("w = 3 * v").eval("vw = 0.4 * v"),
        {
            "formulas": [f"y ~ {RIGHT}", "z ~ a + b"],
            "area": "area",
            "variance": ["v", "w"],
            "covariance": ["vw"],
        },
        {"beta": [10, *SLOPES, 24, 0.6, 1], "area_variance": [0.5, 2], "area_correlation": 0.6},
        {"y": 1, "z": 1, "v": 2, "w": 2, "vw": 2},
    ),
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
    **{name: PANEL.varied(preset=name) for name in ("you-rao-gambino", "you-chen-gambino", "bonnery")},
    "you-2008": replace(PANEL, table=table(64, 7)).varied(
        preset="you-2008"
    ),  # large enough for the tuned sampler
    "near-one": replace(PANEL, table=PANEL.table.eval("rate = 1 - rate / 5")).varied(
        link="log", sampling_variance="constant-deff"
    ),
    "weighted-units": replace(UNITS, table=UNITS.table.assign(w=UNITS.table["n"])).varied(weights="w"),
    "binomial-errors": replace(SHARES, table=SHARES.table.eval("v = share * (1 - share) / n")).varied(
        effective_n=None, variance="v"
    ),
    "ar1": PANEL.varied(trend="ar1"),
}

_SEASONS = table(12, 11).eval("rate = rate * (1 + 0.2 * (month % 3 - 1))")
#: Options that change the model itself, and so must do all that a model does.
FAMILIES = {
    "student-t": AREAS.varied(area_effect="student-t"),
    "horseshoe": AREAS.varied(area_effect="horseshoe"),
    "noisy-covariate": replace(
        AREAS, table=AREAS.table.eval("a_v = v / 3"), powers=AREAS.powers | {"a_v": -2}
    ).varied(covariate_variance={"a": "a_v"}),
    "logit": replace(
        AREAS, truth={"beta": [-2.2, 0.06, 0, 0, 0, 0], "area_variance": 0.03}, powers={}
    ).varied(formula=f"rate ~ {RIGHT}", variance="rate_v", transform="logit"),
    "seasonal": replace(
        PANEL,
        table=_SEASONS,
        truth=PANEL.truth
        | {
            "beta": [0.1, 0.01, 0, 0, 0, 0, 0, -0.02, 0.01],
            "area_slope_variance": 1e-6,
            "slope_variance": 1e-6,
        }
        | {"area_seasonal_variance": 2e-5, "seasonal_variance": 5e-6},
    ).varied(trend="local-linear", seasonal=3),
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
