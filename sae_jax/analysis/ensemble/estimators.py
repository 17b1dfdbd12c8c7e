"""Estimates that undo the excess shrinkage of posterior means."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.ensemble.sections import Section, by_area, sections
from sae_jax.arguments import check_level
from sae_jax.errors import listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.summaries import warn_of_unsteady_means
from sae_kernels import ensembles


def triple_goal(fit: Fit, *, time: Any = None, level: float = 0.95, indicator: Any = None) -> pd.DataFrame:
    """Shen and Louis's (1998) estimates, good at once for each area, the ranks and the histogram.

    An area's rank in a draw is the number of areas at or below it, so rank 1 is the smallest.

    Args:
        fit: A sampled fit.
        time: One period of a fit over time. By default each period is ranked by itself.
        indicator: Likewise, of a poverty map.
        level: The probability of the equal-tailed rank interval.

    Returns:
        ``area``, any ``time`` or ``indicator``, ``estimate``, ``expected_rank``, ``rank``, ``rank_lower`` and
        ``rank_upper``, in the order of the fit's rows.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> ranked = sae.triple_goal(fit)
        >>> int(ranked.loc[ranked["rank"] == 1, "area"].item())  # the area that spends least
        37
    """
    check_level(level)
    return by_area(sections(fit, time, indicator), lambda section: triple_goal_columns(section, float(level)))


def constrained_bayes(fit: Fit, *, time: Any = None, indicator: Any = None) -> pd.DataFrame:
    """Posterior means, stretched to the posterior expected spread of the areas (Louis 1984, Ghosh 1992).

    Args:
        fit: A sampled fit.
        time: One period of a fit over time. By default each period by itself.
        indicator: Likewise, of a poverty map.

    Returns:
        ``area``, any ``time`` or ``indicator``, and ``estimate``, in the order of the fit's rows.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> stretched = sae.ensemble.constrained_bayes(fit)
        >>> bool(stretched["estimate"].std() > fit.estimates["estimate"].std())
        True
    """
    table = by_area(sections(fit, time, indicator), lambda section: {"estimate": stretched_means(section)})
    warn_of_unsteady_means(fit._record.rows, "the constrained Bayes estimates")
    return table


def triple_goal_columns(section: Section, level: float = 0.95) -> dict[str, np.ndarray]:
    expected, lower, upper = _rank_summaries(section, level)
    mean = section.expectation()
    estimate, _, rank = ensembles.assign_quantiles(expected, mean, section.pooled())
    if (twins := pd.DataFrame({"rank": expected, "mean": mean}).duplicated(keep=False).to_numpy()).any():
        warn(
            f"Area(s) {listing(section.ids[twins])} tie in expected rank and in mean, so the order of the "
            "rows decides their ranks and triple-goal estimates. Publish their rank intervals."
        )
    return {
        "estimate": estimate.astype(float),
        "expected_rank": expected,
        "rank": rank,
        "rank_lower": lower,
        "rank_upper": upper,
    }


def _rank_summaries(section: Section, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean rank, and limits that cover every place that a tie shares."""
    areas, count = len(section.rows), section.count
    places = np.empty((2, areas, count), np.uint16 if areas < 2**16 else np.uint32)
    first, last = places
    for where, block in section.blocks():
        first.T[where], last.T[where] = ensembles.places(block)
    places.sort()
    tail = int((1 - level) / 2 * count + 1e-9)  # a whole number must survive rounding
    return last.mean(1), first[:, tail].astype(int), last[:, -1 - tail].astype(int)


def stretched_means(section: Section) -> np.ndarray:
    estimate = ensembles.stretch(section.expectation(), section.expectation(lambda block: block.var(1)))
    extremes = np.array([(block.min(), block.max()) for _, block in section.blocks()])
    low, high = extremes.min(), extremes.max()
    rounding = 1e-10 * max(abs(low), abs(high))
    if (outside := (estimate < low - rounding) | (estimate > high + rounding)).any():
        warn(
            f"Constrained Bayes puts area(s) {listing(section.ids[outside])} outside the range of all "
            f"draws, {low:.4g} to {high:.4g}, perhaps at an impossible value. Consider sae.triple_goal."
        )
    return estimate
