"""The indicators that the user asks for, and the poverty line."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of, positive_number
from sae_jax.engine.compiled import traced_afresh
from sae_jax.errors import InputError, listing, warn
from sae_jax.indicators.own import OwnIndicator
from sae_kernels.poverty.indicators import NAMES, OF_THE_POOR, of_area

_OF_THE_MEDIAN = 0.6  # Eurostat's threshold of the risk of poverty


@dataclass(frozen=True)
class Indicators:
    names: tuple[str, ...]
    #: Any positive number, if none of them reads it.
    line: float
    own: Mapping[str, OwnIndicator] = field(default_factory=dict)

    def tracing(self) -> AbstractContextManager:
        """The block in which to call the user's own."""
        return traced_afresh() if self.own else nullcontext()

    def keyed(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with each row once for each indicator."""
        rows = table.iloc[np.repeat(np.arange(len(table)), len(self.names))].reset_index(drop=True)
        return rows.assign(indicator=list(self.names) * len(table))

    def within_range(self, values: np.ndarray, negative: bool) -> np.ndarray:
        """Limits (areas, indicators), cut to what is possible. ``negative`` says whether incomes can be."""
        shares = np.isin(self.names, ["headcount"] if negative else [*OF_THE_POOR, "gini"])
        signless = np.isin(self.names, [*OF_THE_POOR, "gini"] if negative else NAMES)
        return values.clip(np.where(signless, 0, -np.inf), np.where(shares, 1, np.inf))


def _pairs(given: Any) -> Iterator[tuple[str, Any]]:
    """Each name, and its function if it is the user's own."""
    if isinstance(given, str):
        yield one_of(given, "An indicator", NAMES), None
    elif isinstance(given, OwnIndicator):
        yield given.name, given
    elif callable(given):
        yield getattr(given, "__name__", "<lambda>").replace("<lambda>", "own"), given
    elif isinstance(given, Mapping) and all(isinstance(k, str) and callable(f) for k, f in given.items()):
        yield from given.items()
    elif isinstance(given, list | tuple | np.ndarray | pd.Index):
        for each in given if isinstance(given, list | tuple) else given.tolist():
            yield from _pairs(each)
    else:
        raise InputError(
            f"indicators takes a list of names among {listing(NAMES, 11)}, of functions of (incomes, "
            f"weights), or of mappings from a name to such a function; not {given!r:.80}."
        )


def _line(given: Any, needed: bool, incomes: np.ndarray, weights: np.ndarray) -> float:
    if given is None and not needed:
        return 1.0
    if given is None:
        given = _OF_THE_MEDIAN * float(of_area(incomes, weights, 1.0)[NAMES.index("median")])
        if given > 0:
            warn(f"No poverty_line is given, so it is 60% of the survey's median income: {given:,.6g}.")
    line = positive_number(given, "poverty_line")
    if needed and not incomes.min() < line <= incomes.max():
        warn(
            f"The poverty line, {line:,.6g}, is outside the range of the survey's incomes, "
            f"{incomes.min():,.6g} to {incomes.max():,.6g}, so {'every' if line > incomes.max() else 'no'} "
            "respondent is poor. Check that it is in their units, for the same period, and not transformed."
        )
    return line


def read_indicators(given: Any, poverty_line: Any, incomes: np.ndarray, weights: np.ndarray) -> Indicators:
    """By default all that are built in. The incomes and the weights are those of the survey."""
    pairs = list(_pairs(NAMES if given is None else given))
    names = pd.Index([name for name, _ in pairs])
    if names.empty:
        raise InputError(f"indicators is empty. Name some of {listing(NAMES, 11)}, or leave it out for all.")
    functions = {name: function for name, function in pairs if function is not None}
    if taken := dict.fromkeys([*names[names.duplicated()], *(name for name in functions if name in NAMES)]):
        raise InputError(
            f"The indicator(s) {listing(map(repr, taken))} are given twice, or have the name of a built-in "
            "one. Give each function a name of its own, as in {'theil': function}."
        )
    line = _line(poverty_line, bool(names.isin(OF_THE_POOR).any()), incomes, weights)
    with traced_afresh() if functions else nullcontext():
        own = {
            name: function if isinstance(function, OwnIndicator) else OwnIndicator(name, function, incomes)
            for name, function in functions.items()
        }
    return Indicators(tuple(names), line, own)
