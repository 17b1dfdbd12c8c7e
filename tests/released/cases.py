"""The calls behind the stored fixtures. They use public names alone, so every release can make them.

Never change a case: a checkpoint or a study folder resumes only under the call that wrote it.
"""

import pandas as pd

import sae_jax as sae

LAGS = [0.48, 0.31]
#: Blocks of 64 draws or fewer, so that the first piece of a checkpoint leaves most of the run undone.
RUN = {"chains": 2, "draws": 200, "thin": 8, "seed": 3}
REPLICATES = 64
_MCMC = {"chains": 2, "draws": 100}

_AREAS = {"area": "area", "se": "se"}
_PANEL = {"area": "area", "time": "month", "se": "se", "lag_correlations": LAGS}
_UNITS = {"area": "area", "population": "census"}

#: The class, the formula, the table and the keywords.
MODELS = {
    "fay-herriot": ("FayHerriot", "y ~ x + C(region)", "areas", _AREAS),
    "fay-herriot-log": (
        "FayHerriot",
        "y ~ x",
        "areas",
        _AREAS | {"transform": "log", "prior": "half-normal"},
    ),
    "yllm": ("FayHerriot", "y ~ x", "areas", _AREAS | {"n": "n", "sampling_variance": "yllm"}),
    "you-2008": ("TimeSeries", "y ~ x", "panel", _PANEL | {"preset": "you-2008"}),
    "ar1": ("TimeSeries", "y ~ x", "panel", _PANEL | {"trend": "ar1"}),
    "poisson": ("Poisson", "count ~ x", "areas", {"area": "area", "exposure": "people"}),
    "logistic": ("Logistic", "poor ~ age + sex", "survey", _UNITS | {"weights": "weight"}),
    "nested-error": ("NestedError", "income ~ age + sex", "survey", _UNITS),
    "eblup-b": ("EblupB", "income ~ age", "survey", _UNITS),
}
CLASSICAL = [name for name in MODELS if name not in ("yllm", "you-2008", "ar1")]
FITS = [f"{name}-mcmc" for name in MODELS] + [f"{name}-fit" for name in CLASSICAL] + ["direct", "benchmarked"]

_UNIT_TRUTH = {"beta": [200, 20, 50], "area_variance": 900, "unit_variance": 10_000}
#: The model and the keywords.
STUDIES = {
    "fay-herriot": (
        "fay-herriot",
        {
            "parameters": {"beta": [8, 2, 1], "area_variance": 1},
            "estimators": ["direct", "reml", "mcmc"],
            "scenarios": {"area_variance": [0.5, 2]},
            "mcmc": _MCMC,
        },
    ),
    "poisson": ("poisson", {"parameters": {"beta": [-3, 0.3], "area_variance": 0.1}}),
    "nested-error": ("nested-error", {"parameters": _UNIT_TRUTH}),
    "logistic-rate": (
        "logistic",
        {
            "parameters": {"beta": [2, -0.05, 0], "area_variance": 1},
            "estimators": {
                "mixed": "pql",
                "fixed": {"method": "pql", "model_options": {"area_effect": False}},
            },
        },
    ),
    "population": ("nested-error", {"population": "census", "sample_size": 8, "strata": "area"}),
}


def table(folder, name):
    return pd.read_csv(folder / "data" / f"{name}.csv", engine="pyarrow")


def _with_population(folder, options):
    return options | {key: table(folder, options[key]) for key in options.keys() & {"population"}}


def model(folder, name):
    kind, formula, data, options = MODELS[name]
    return getattr(sae, kind)(formula, table(folder, data), **_with_population(folder, options))


def study(folder, name, **where):
    fitted, options = STUDIES[name]
    options = _with_population(folder, options)
    return sae.study(model(folder, fitted), replicates=REPLICATES, seed=5, **options, **where)
