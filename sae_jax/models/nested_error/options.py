"""The definition of ``NestedError``: its options, and where its functions are."""

from typing import Any

from sae_jax.models.definition import (
    LINEAR_UNIT_OPTIONS,
    SPATIAL,
    UNIT_WEIGHTS,
    Definition,
    Functions,
    mse_options,
)


def _functions() -> Functions:
    from sae_jax.models.nested_error.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.nested.twin import twin

    return twin(model)


NESTED_ERROR = Definition(
    name="nested-error",
    title="NestedError",
    functions=_functions,
    twin=_twin,
    summary="The unit-level model of Battese, Harter and Fuller: a row for each sampled unit.",
    table="sample",
    options=(*LINEAR_UNIT_OPTIONS, UNIT_WEIGHTS, *SPATIAL),
    methods=("reml", "ml"),
    fit_options=mse_options(1000),
)
