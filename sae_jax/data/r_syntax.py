"""Formulas as users of R write them: what means the same here, and what to write for the rest."""

import re

from sae_jax.errors import InputError

QUOTED = r""""[^"]*"|'[^']*'|`([^`]*)`"""
# In Python ^ is "exclusive or", which stays for two truth values. Beside a number it can only be a power.
_SAME = {
    r"\^(?=[\s(+-]*\.?\d)|(?<=\d)\^": "**",
    r"(?<![\w.])(?:as\.)?factor\s*\(": "C(",
    r"(?:(?<=[=!]=)|(?<=[=!]= ))TRUE\b": "True",
    r"(?:(?<=[=!]=)|(?<=[=!]= ))FALSE\b": "False",
}
_INSTEAD = {
    "offset": "Name the column of population sizes with Poisson's `exposure=`; in other models, subtract the "
    "offset on the left side, as in 'I(y - z) ~ x'",
    "cbind": "For successes and failures, give Logistic a row for each respondent, or give FayHerriot the "
    "proportion, as in 'I(yes / (yes + no)) ~ x'. Fit several responses one at a time",
    "as.numeric|as.integer|as.double": "Write I(1 * x) to read x as numbers",
    "as.character|ordered": "Write C(x) to read x as categories",
    "relevel": "Write C(x, contr.treatment(base='level'))",
    "ifelse": "Write np.where(x > 0, a, b)",
    "interaction": "Write C(a):C(b)",
    "ns|s": "Write cr(x, df=4) or bs(x, df=4)",
    "c": "Write a list in square brackets; for %in%, write I((x == 'a') | (x == 'b'))",
    "is.na": "Make a column of the indicator",
}


def from_r(formula: str) -> str:
    """The formula in formulaic's syntax."""
    bare = re.sub(QUOTED, "''", formula)
    if re.search(r"[~+]\s*\.\s*($|[-+])", bare):
        raise InputError("The formula uses R's dot for all other columns. Name each covariate instead.")
    for names, cure in _INSTEAD.items():
        if found := re.search(rf"(?<![\w.])({names.replace('.', '[.]')})\(", bare):
            raise InputError(f"The formula uses R's {found[1]}(), which is not available here. {cure}.")
    for pattern, replacement in _SAME.items():
        formula = _outside_quotes(pattern, replacement, formula)
    return formula


def _outside_quotes(pattern: str, replacement: str, formula: str) -> str:
    return re.sub(f"(?P<quoted>{QUOTED})|{pattern}", lambda match: match["quoted"] or replacement, formula)
