"""The definition of ``Poisson``: its options, and where its functions are."""

from typing import Any

from sae_jax.models.definition import (
    AREA,
    AREA_EFFECT,
    FORMULA,
    PRIOR,
    SPATIAL,
    Definition,
    Functions,
    Option,
    mse_options,
)


def _functions() -> Functions:
    from sae_jax.models.poisson.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.poisson.twin import twin

    return twin(model)


POISSON = Definition(
    name="poisson",
    title="Poisson",
    functions=_functions,
    twin=_twin,
    summary="The Poisson model for counts: a row for each area.",
    of_means=False,
    options=(
        FORMULA,
        AREA,
        Option("exposure", "The column of population sizes."),
        AREA_EFFECT,
        Option("overdispersion", "Estimate a dispersion, for weighted counts.", False, bool),
        PRIOR,
        *SPATIAL,
    ),
    samplers=("auto", "nuts"),
    methods=("pql", "laplace"),
    fit_options=mse_options(200),
)
