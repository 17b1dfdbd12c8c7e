"""The definition of ``FayHerriot``: its options, and where its functions are."""

from functools import partial
from typing import Any

from sae_jax.errors import InputError
from sae_jax.models.definition import (
    AREA,
    FORMULA,
    PRIOR,
    SAMPLING_ERRORS,
    SPATIAL,
    Definition,
    Functions,
    Option,
    comma_separated,
    mse_options,
    number_or_column,
)

_estimated = partial(Option, panel="Estimated sampling variances")
_SMOOTHING = (
    _estimated("count", "The column of census counts, for dick."),
    _estimated("rate", "The column of synthetic rates, for ardilly."),
    _estimated("bounds", "The lowest and highest rate.", flag=tuple[float, float]),
    _estimated("national_rate", "Replaces rates outside the bounds.", flag=float),
)


def _from_flags(flags: dict[str, Any], read: Any) -> dict[str, Any]:
    """The flags of smoothing make one mapping."""
    recipe = {each.name: flags.pop(each.name) for each in _SMOOTHING if each.name in flags}
    return flags | ({"smoothing": {"method": flags.get("smoothing", "you"), **recipe}} if recipe else {})


def _pairs(text: str) -> dict[str, str]:
    pairs = [part.rpartition("=") for part in comma_separated(text)]
    if not all(name and column for name, _, column in pairs):
        raise InputError(
            f"--covariate-variance takes pairs such as x=x_variance, between commas; not {text!r}."
        )
    return {name.strip(): column.strip() for name, _, column in pairs}


def _functions() -> Functions:
    from sae_jax.models.fay_herriot.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.fay_herriot.twin import twin

    return twin(model)


FAY_HERRIOT = Definition(
    name="fay-herriot",
    title="FayHerriot",
    functions=_functions,
    twin=_twin,
    summary="The area-level model of Fay and Herriot: a row for each area.",
    options=(
        FORMULA,
        AREA,
        *SAMPLING_ERRORS,
        Option("n", "The column of sample sizes."),
        Option("min_n", "Predict areas with a smaller sample.", flag=float),
        Option("transform", "log, logit or arcsine."),
        Option("deff", "A design effect or a column, for arcsine or ardilly.", parse=number_or_column),
        Option("zero_variance", "predict (the default) or exact.", "predict"),
        PRIOR,
        _estimated(
            "sampling_variance",
            "known (the default), direct, smoothed, ycm, yllm or stkm.",
            "known",
            portable=False,
        ),
        _estimated("smoothing", "you (the default), dick or ardilly."),
        _estimated("degrees", "Degrees of freedom, or a column of them (n - 1).", parse=number_or_column),
        _estimated("variance_prior", "'inverse-gamma(a, b)', for ycm."),
        *SPATIAL,
        Option("area_effect", "normal (the default), student-t or horseshoe.", "normal", portable=False),
        Option("effect_degrees", "The degrees of freedom of student-t (4).", flag=float, portable=False),
        Option(
            "covariate_variance",
            "Covariates with error and their columns of variances, as in x=x_variance,z=z_variance.",
            parse=_pairs,
        ),
    ),
    methods=("reml", "ml", "moment", "adjusted", "quadrature"),
    fit_options=(
        *mse_options(1000),
        Option("information", "asymptotic (the default) or exact.", "asymptotic"),
    ),
    further_flags=_SMOOTHING,
    from_flags=_from_flags,
)
