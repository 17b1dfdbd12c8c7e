"""Benchmarking to one total, or to one for each group (Ardilly, §4.2)."""

from typing import Any

from sae_jax.analysis.lookup import Lookup
from sae_jax.analysis.margins import read_margin
from sae_jax.analysis.reconciling import reconcile
from sae_jax.errors import collecting
from sae_jax.results import indicators
from sae_jax.results.fit import Fit


@collecting()
def benchmark(
    fit: Fit,
    targets: Any,
    *,
    weights: Any = None,
    by: Any = None,
    offset: float = 0.0,
    method: str = "ratio",
    data: Any = None,
    indicator: Any = None,
) -> Fit:
    """A new Fit whose sums of ``weights * (estimate - offset)`` meet the targets, in every draw.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        targets: A number; or a mapping, Series or table from group to number. For a fit over time the
            keys are periods, or (group, period).
        weights: The name of a column of the model's data or of the estimates, an array in row order, or
            a Series or mapping by id. 1 by default.
        by: The group of each row, in the same forms; or a list of several columns.
        offset: Taken off before adjusting and put back after: 1 for coverage factors.
        method: ``"ratio"`` multiplies each group by one number. ``"additive"`` shares out each gap in
            proportion to the size of the estimates, and works whatever their signs.
        data: Another table, with the ids, in which to look for columns first.
        indicator: For a poverty map: the one to adjust, or a list of them. The others stay as they are.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk().assign(households=100)
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> met = sae.benchmark(fit, 4100, weights="households")
        >>> round(100 * fit.estimates["estimate"].sum()), round(100 * met.estimates["estimate"].sum())
        (4071, 4100)
    """
    lookup = Lookup(indicators.some(fit, indicator), data)
    margins = [read_margin(lookup, by, targets)]
    return indicators.rejoined(fit, reconcile(lookup, margins, weights, offset, method, 2, "Benchmarked"))
