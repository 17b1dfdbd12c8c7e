"""The definition of ``PovertyMap``: its options, and where its functions are."""

from typing import Any

from sae_jax.models.definition import (
    FORMULA,
    PRIOR,
    UNIT_AREA,
    UNIT_WEIGHTS,
    Definition,
    Functions,
    Option,
    comma_separated,
    population,
)


def _functions() -> Functions:
    from sae_jax.models.poverty.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.nested.twin import twin

    return twin(model)


POVERTY_MAP = Definition(
    name="poverty-map",
    title="PovertyMap",
    functions=_functions,
    twin=_twin,
    summary="Poverty and inequality from a survey and a census: a row for each sampled household.",
    keys=("area", "indicator"),
    table="sample",
    options=(
        FORMULA,
        UNIT_AREA,
        population("The census: a file, or a folder of Parquet files."),
        Option("poverty_line", "In the incomes' units; by default 60% of the survey's median.", flag=float),
        Option("transform", "log (the default), box-cox, log-shift or none.", "log"),
        Option("indicators", "Such as mean,headcount,gini; by default all eleven.", parse=comma_separated),
        UNIT_WEIGHTS,
        Option("population_weights", "The census's column of household sizes."),
        PRIOR,
    ),
    methods=("reml",),
    fit_options=(
        Option("simulations", "Censuses to simulate where there is no closed form (200).", 200, int),
        Option("bootstrap", "Bootstrap replicates (200); 0 gives no errors.", 200, int),
    ),
    long_fit=True,
)
