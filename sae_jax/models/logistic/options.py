"""The definition of ``Logistic``: its options, and where its functions are."""

from typing import Any

from sae_jax.models.definition import (
    AREA_EFFECT,
    FORMULA,
    PRIOR,
    SPATIAL,
    UNIT_AREA,
    UNIT_WEIGHTS,
    Definition,
    Functions,
    Option,
    mse_options,
    population,
)


def _functions() -> Functions:
    from sae_jax.models.logistic.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.logistic.twin import twin

    return twin(model)


LOGISTIC = Definition(
    name="logistic",
    title="Logistic",
    functions=_functions,
    twin=_twin,
    summary="The logistic model for proportions: a row for each respondent, and a census.",
    table="sample",
    options=(
        FORMULA,
        UNIT_AREA,
        population("The census: a CSV, or a Parquet file or folder."),
        UNIT_WEIGHTS,
        Option("population_weights", "The population's weights or cell counts."),
        AREA_EFFECT,
        Option("weight_scaling", "scaled (the default) or raw.", "scaled"),
        PRIOR,
        Option(
            "errors",
            "Those of the population's share (population), or of its rate (model).",
            "population",
            former="model",
        ),
        *SPATIAL,
    ),
    samplers=("auto", "nuts"),
    methods=("pql", "laplace"),
    fit_options=mse_options(200),
)
