"""The definition of ``Multivariate``: its options, and where its functions are."""

import re
from functools import partial
from typing import Any

from sae_jax.models.definition import AREA, PRIOR, Definition, Functions, Option, comma_separated

_columns = partial(
    Option, parse=comma_separated, panel="Sampling errors: columns between commas", portable=False
)


def _formulas(text: str) -> list[str]:
    """They are parted by semicolons or commas, outside brackets and quotes."""
    formulas, depth = [""], 0
    for piece in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (piece in "([{") - (piece in ")]}")
        if piece in ",;" and depth == 0:
            formulas.append("")
        else:
            formulas[-1] += piece
    return [formula.strip() for formula in formulas]


def _functions() -> Functions:
    from sae_jax.models.multivariate.model import FUNCTIONS

    return FUNCTIONS


def _twin(model: Any) -> Any:
    from sae_jax.models.multivariate.twin import twin

    return twin(model)


MULTIVARIATE = Definition(
    name="multivariate",
    title="Multivariate",
    functions=_functions,
    twin=_twin,
    summary="Several responses with correlated errors and area effects: a row for each area.",
    keys=("area", "response"),
    options=(
        Option(
            "formulas", "One for each response, as in 'a ~ x; b ~ x + z'.", parse=_formulas, required=True
        ),
        AREA,
        _columns("variance", "The sampling variances of each response."),
        _columns("se", "Or their standard errors."),
        _columns("covariance", "The sampling covariances: the upper triangle, by rows."),
        Option("correlated", "Whether the area effects are correlated (the default).", True, bool),
        PRIOR,
    ),
    samplers=("auto", "nuts"),
    methods=("reml",),
)
