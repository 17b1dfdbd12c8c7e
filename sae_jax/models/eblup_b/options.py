"""The definition of ``EblupB``: its options, and where its functions are."""

from typing import Any

from sae_jax.models.definition import LINEAR_UNIT_OPTIONS, Definition, Functions, Option


def _functions() -> Functions:
    from sae_jax.models.eblup_b.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.eblup_b.twin import twin

    return twin(model)


EBLUP_B = Definition(
    name="eblup-b",
    title="EblupB",
    functions=_functions,
    twin=_twin,
    summary="EBLUP-B, a model of the areas' sample means: a row for each sampled unit.",
    table="sample",
    options=LINEAR_UNIT_OPTIONS,
    methods=("ml", "reml"),
    fit_options=(Option("coefficients", "population (the default), sample or unit.", "population"),),
)
