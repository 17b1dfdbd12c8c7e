"""The definition of ``Binomial``: its options, and where its functions are."""

from dataclasses import replace
from typing import Any

from sae_jax.models.definition import (
    AREA,
    FORMULA,
    PRIOR,
    SAMPLING_ERRORS,
    SPATIAL,
    Definition,
    Functions,
    Option,
    mse_options,
)


def _functions() -> Functions:
    from sae_jax.models.binomial.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.binomial.twin import twin

    return twin(model)


BINOMIAL = Definition(
    name="binomial",
    title="Binomial",
    functions=_functions,
    twin=_twin,
    summary="The binomial model for proportions: a row for each area.",
    options=(
        FORMULA,
        AREA,
        Option("n", "The column of sample sizes."),
        *SAMPLING_ERRORS,
        Option("effective_n", "Effective sample sizes.", panel=SAMPLING_ERRORS[0].panel),
        Option("population_size", "The column of population sizes, to estimate their own shares."),
        replace(PRIOR, default="half-normal(1)"),
        *SPATIAL,
    ),
    samplers=("auto", "nuts"),
    methods=("pql", "laplace"),
    fit_options=mse_options(200),
)
