"""Raking to several margins (Dick 1995, §4.1)."""

from collections.abc import Mapping
from typing import Any

from sae_jax.analysis.lookup import Lookup
from sae_jax.analysis.margins import read_margin
from sae_jax.analysis.reconciling import reconcile
from sae_jax.arguments import whole_number
from sae_jax.errors import InputError, collecting
from sae_jax.results import indicators
from sae_jax.results.fit import Fit


@collecting()
def rake(
    fit: Fit,
    margins: Any,
    *,
    weights: Any = None,
    offset: float = 0.0,
    method: str = "ratio",
    data: Any = None,
    max_iterations: int = 1000,
    indicator: Any = None,
) -> Fit:
    """A new Fit whose sums of ``weights * (estimate - offset)`` meet every margin, in every draw.

    Dick's missed counts C(F − 1) are raked, and factors given back, by
    ``rake(fit, {"province": missed_by_province, "age": missed_by_age}, weights="census", offset=1)``.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        margins: A mapping from the name of a column (or a tuple of names) to its targets; or a list of
            ``(by, targets)`` pairs, or of tables or Series whose keys are named after columns. ``by`` and
            ``targets`` take the same forms as in ``benchmark``.
        weights, offset, data, indicator: As for ``benchmark``.
        method: ``"ratio"`` is iterative proportional fitting, and an error if it fails in any draw.
            ``"additive"`` is the least-squares adjustment, which works whatever the signs.
        max_iterations: Passes over all the margins before giving up.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> fit = model.fit()
        >>> missed = cells["census"] * (cells["direct"] - 1)
        >>> margins = {name: missed.groupby(cells[name]).sum() for name in ["province", "group"]}
        >>> raked = sae.rake(fit, margins, weights="census", offset=1)
        >>> round(missed.sum()), round((cells["census"] * (raked.estimates["estimate"] - 1)).sum())
        (979774, 979774)
    """
    lookup = Lookup(indicators.some(fit, indicator), data)
    given = list(margins.items()) if isinstance(margins, Mapping) else margins
    if not isinstance(given, list | tuple) or not given:
        raise InputError("margins must map columns to targets, as in {'province': {...}, 'age': {...}}.")
    sweeps = whole_number(max_iterations, "max_iterations", 1)
    pairs = [each if isinstance(each, tuple | list) and len(each) == 2 else (None, each) for each in given]
    found = [read_margin(lookup, by, targets) for by, targets in pairs]
    return indicators.rejoined(fit, reconcile(lookup, found, weights, offset, method, sweeps, "Raked"))
