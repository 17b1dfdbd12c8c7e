"""What a search returns."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The outcome of a search for covariates.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> formula = "direct ~ C(group) + renters + language + movers + urban"
        >>> model = sae.FayHerriot(formula, cells, area="cell", variance="variance")
        >>> chosen = sae.selection.backward(model)
        >>> chosen.terms
        ('C(group)', 'renters', 'language')
        >>> fit = sae.FayHerriot(chosen.formula, cells, area="cell", variance="variance").fit()
    """

    #: The search that was made, in words.
    method: str
    #: The chosen formula, ready for FayHerriot or another search.
    formula: str
    #: Its terms, without the intercept.
    terms: tuple[str, ...]
    #: A row for each step or, from the screen, each candidate.
    path: pd.DataFrame
    #: Every warning given during the search.
    warnings: tuple[str, ...]
    #: After backward elimination, the pairs of chosen terms whose correlation exceeds R².
    correlated: pd.DataFrame | None = None

    def __repr__(self) -> str:
        lines = [self.method, _table(self.path), f"Chosen: {self.formula}"]
        if self.correlated is not None and len(self.correlated):
            lines += ["Pairs whose correlation exceeds R²:", _table(self.correlated)]
        return "\n".join([*lines, *(f"Warning: {message}" for message in self.warnings)])


def _table(frame: pd.DataFrame) -> str:
    if frame.empty:
        return "No candidates"
    return frame.to_string(index=False, na_rep="", float_format="{:.5g}".format, max_rows=40)
