"""What each family gains over the plain model where it is needed, and what it costs where it is not."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks import simulated
from benchmarks.machine import in_subprocess
from benchmarks.output import markdown
from benchmarks.section import Row, Rows, Section

#: Each scenario's keywords for `sae.study`, the model among them. The first estimator is the baseline.
Scenarios = dict[str, dict[str, Any]]
REPLICATES = 500


def _robust(sae: Any) -> Scenarios:
    """Errors and effects are normal, but for the shifts of `with_outliers`."""
    import jax

    data = simulated.with_outliers(117)
    shifts = (data["truth"] - simulated.cross_section(117)["truth"]).to_numpy()
    model = sae.FayHerriot("direct ~ x", data, area="area", variance="true_variance")
    mean, spread = 3.2 + 1.1 * data["x"].to_numpy(), data["true_variance"].to_numpy() ** 0.5

    def simulate(key: Any, parameters: dict[str, Any]) -> tuple[Any, Any]:
        effects, errors = jax.random.normal(key, (2, len(mean)))
        truth = mean + parameters["shifts"] + 0.5**0.5 * effects
        return truth, truth + spread * errors

    effects = "normal", "student-t", "horseshoe"
    estimators = {name: {"method": "mcmc", "model_options": {"area_effect": name}} for name in effects}
    common = {"model": model, "simulate": simulate, "estimators": estimators}
    return {
        "8 outliers in 117 areas": common | {"parameters": {"shifts": shifts}},
        "None": common | {"parameters": {"shifts": 0 * shifts}},
    }


def _noisy(sae: Any) -> Scenarios:
    """The covariate's error has a variance of 2 in every third area, and else of 0.05; or of 0.01 in all."""
    data, plain = simulated.cross_section(117), {"model_options": {"covariate_variance": None}}
    estimators = {"plain, REML": {"method": "reml", **plain}, "plain, MCMC": {"method": "mcmc", **plain}}
    errors = {
        "Large errors in a third of the areas": np.where(data.index % 3, 0.05, 2),
        "Negligible errors": 0.01,
    }
    options = {"area": "area", "variance": "true_variance", "covariate_variance": {"x": "x_variance"}}
    return {
        name: {
            "model": sae.FayHerriot("direct ~ x", data.assign(x_variance=variance), **options),
            "parameters": {"beta": [3.2, 1.1], "area_variance": 0.5},
            "estimators": estimators
            | {"with errors, moments": {"method": "moment"}, "with errors, MCMC": {"method": "mcmc"}},
        }
        for name, variance in errors.items()
    }


def _logit(sae: Any) -> Scenarios:
    """Binomial shares from 150 to 600 respondents in 117 areas, each with its own estimated variance."""
    import jax

    rng = np.random.default_rng(0)
    x, n = rng.uniform(-1, 1, 117), np.rint(rng.uniform(150, 600, 117))
    data = simulated.cross_section(117).assign(x=x, direct=expit(x - 2), variance=0.1 / n)

    def simulate(curved: bool, key: Any, _: Any) -> tuple[Any, Any, Any]:
        first, second = jax.random.split(key)
        effects = jax.random.normal(first, x.shape)
        truth = (
            jax.nn.sigmoid(-1.8 + 1.2 * x + 0.12 * effects) if curved else 0.18 + 0.13 * x + 0.012 * effects
        )
        direct = jax.random.binomial(second, n, truth) / n
        return truth, direct, direct * (1 - direct) / n

    estimators = {
        "no transform": {"method": "reml"},
        "logit": {"method": "reml", "model_options": {"transform": "logit"}},
    }
    common = {
        "model": sae.FayHerriot("direct ~ x", data, area="area", variance="variance"),
        "parameters": {},
        "estimators": estimators,
    }
    return {
        "Linear in the logit": common | {"simulate": partial(simulate, True)},
        "Linear in the share": common | {"simulate": partial(simulate, False)},
    }


def _multivariate(sae: Any) -> Scenarios:
    data, apart = simulated.two_responses(117), {"model_options": {"correlated": False, "covariance": None}}
    options = {
        "area": "area",
        "variance": ["first_variance", "second_variance"],
        "covariance": ["covariance"],
    }
    estimators = {
        "apart, REML": {"method": "reml", **apart},
        "together, REML": {"method": "reml"},
        "together, MCMC": {"method": "mcmc"},
    }
    truths = {
        "Effects correlated by 0.9": (data, 0.9),
        "Nothing correlated": (data.assign(covariance=0.0), 0.0),
    }
    return {
        name: {
            "model": sae.Multivariate(["first ~ x", "second ~ x"], table, **options),
            "parameters": {
                "beta": [3.2, 1.1, 20, 1.5],
                "area_variance": [1, 4],
                "area_correlation": correlation,
            },
            "estimators": estimators,
        }
        for name, (table, correlation) in truths.items()
    }


def _over_time(sae: Any) -> Scenarios:
    """20 areas by 36 months, fitted by REML. The sampling variances are 0.2 to 1."""
    data, lags = simulated.persistent_panel(20, 36), simulated.LAG_CORRELATIONS
    options = {"area": "area", "time": "month", "variance": "variance", "lag_correlations": lags}
    model = sae.TimeSeries("direct ~ x", data, trend="local-linear", seasonal=12, **options)
    walk = {"beta": [20, 0.5, *[0] * 12], "area_variance": 1, "trend_variance": 0.02}
    more = {
        "area_slope_variance": 1e-3,
        "slope_variance": 1e-4,
        "area_seasonal_variance": 0.005,
        "seasonal_variance": 1e-4,
    }
    plain = {"trend": "random-walk", "seasonal": None}
    estimators = {
        "random walk and irregular term": {"method": "reml", "model_options": plain | {"irregular": True}},
        "Rao and Yu's AR(1)": {"method": "reml", "model_options": plain | {"trend": "ar1"}},
        "local linear trend and seasons": {"method": "reml"},
    }
    common = {"model": model, "estimators": estimators}
    rao_yu = sae.TimeSeries("direct ~ x", data, trend="ar1", **options)
    reverting = {"beta": [20, 0.5], "area_variance": 1, "trend_variance": 0.15, "autocorrelation": 0.7}
    seasonal = {"method": "reml", "model_options": {"trend": "local-linear", "seasonal": 12}}
    return {
        "Slopes and seasons": common
        | {"parameters": walk | more | {"beta": [20, 0.5, 0, 0.6, 0.3, 0.4, -0.2, *[0] * 7]}},
        "An AR(1) of 0.7": {
            "model": rao_yu,
            "parameters": reverting,
            "estimators": estimators | {"local linear trend and seasons": seasonal},
        },
        "A random walk": common | {"parameters": walk | dict.fromkeys(more, 0)},
    }


FAMILIES: dict[str, Callable[[Any], Scenarios]] = {
    "robust": _robust,
    "noisy": _noisy,
    "logit": _logit,
    "multivariate": _multivariate,
    "over-time": _over_time,
}


def measure(family: str, quick: bool) -> Row:
    import sae_jax as sae

    warnings.simplefilter("ignore", sae.InputWarning)
    found, replicates = [], 8 if quick else REPLICATES // (5 if family == "over-time" else 1)
    for scenario, keywords in FAMILIES[family](sae).items():
        study = sae.study(**keywords, replicates=replicates, progress=False)
        table = study.summary.join(study.efficiency[["efficiency", "efficiency_mcse"]]).reset_index()
        kept = table.filter(
            ["response", "estimator", "efficiency", "efficiency_mcse", "coverage", "failed", "unconverged"]
        )
        found += [{"scenario": scenario, **row} for row in kept.to_dict("records")]
    return {"replicates": replicates, "rows": found}


def _text(name: str, rows: Rows) -> str:
    result = rows[f"{name}/study"]
    table = [
        {"Truth": row["scenario"]}
        | ({"Response": row["response"]} if "response" in row else {})
        | {
            "Model": row["estimator"],
            "MSE ratio": f"{row['efficiency']:.3f} ± {row['efficiency_mcse']:.3f}",
            "Coverage": f"{row['coverage']:.1%}",
        }
        for row in result["rows"]
    ]
    failed, unconverged = (sum(row[key] for row in result["rows"]) for key in ("failed", "unconverged"))
    return (
        f"{markdown(table)}\n\nEach truth has {result['replicates']} replicates. The MSE is over that of "
        "the first model, ± its Monte Carlo error, and the coverage is of 95% intervals.\nOf all the fits, "
        f"{failed} failed and {unconverged} did not converge. "
        f'`make benchmark ARGS="--only {name}"` runs this study.'
    )


def _section(family: str) -> Section:
    name = f"family-{family}"
    return Section(
        name, f"A study: {family}", {"study": partial(in_subprocess, measure, family)}, partial(_text, name)
    )


SECTIONS = tuple(map(_section, FAMILIES))
