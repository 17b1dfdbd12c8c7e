"""Posterior probabilities about single areas, and the distribution of all of them."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.ensemble.sections import Section, by_area, sections
from sae_jax.arguments import finite_number, one_of
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one
from sae_kernels.ensembles import among_smallest


def probability_top(
    fit: Fit, k: int, *, largest: bool = True, time: Any = None, indicator: Any = None
) -> pd.DataFrame:
    """Each area's probability of being among the ``k`` largest, or the smallest with ``largest=False``.

    Areas tied at the edge share the places left, so the probabilities of a period add up to ``k``.

    Args:
        fit: A sampled fit.
        k: The number of places.
        largest: False counts from the smallest.
        time: One period of a fit over time. By default each period by itself.
        indicator: Likewise, of a poverty map.

    Returns:
        ``area``, any ``time`` or ``indicator``, and ``probability``, in the order of the fit's rows.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> lowest = sae.ensemble.probability_top(fit, 5, largest=False).set_index("area")["probability"]
        >>> int(lowest.idxmax()), round(lowest.sum())
        (37, 5)
    """
    sign = -1 if one_of(largest, "largest", (True, False)) else 1
    parts = sections(fit, time, indicator)
    areas = min(len(part.rows) for part in parts)
    if isinstance(k, bool) or not isinstance(k, Integral) or not 1 <= k <= areas:
        raise InputError(f"The top k needs a whole number from 1 to {areas}, the number of areas; not {k!r}.")
    return by_area(
        parts,
        lambda part: {"probability": part.expectation(lambda block: among_smallest(sign * block, int(k)))},
    )


def probability_above(fit: Fit, threshold: float, *, time: Any = None, indicator: Any = None) -> pd.DataFrame:
    """Each area's probability of lying strictly above ``threshold``, on the scale of the estimates.

    Args:
        fit: A sampled fit.
        threshold: The value to exceed.
        time: One period of a fit over time. By default each period by itself.
        indicator: Likewise, of a poverty map.

    Returns:
        ``area``, any ``time`` or ``indicator``, and ``probability``, in the order of the fit's rows.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> above = sae.ensemble.probability_above(fit, 1.0).set_index("area")["probability"]
        >>> bool(above[18] > 0.95), bool(above[37] < 0.05)
        (True, True)
    """
    finite_number(threshold, "The threshold")
    one(fit, indicator)  # one threshold cannot suit several
    parts = sections(fit, time, indicator, compared=False)
    return by_area(parts, lambda part: {"probability": part.expectation(lambda block: block > threshold)})


def distribution(fit: Fit, at: Any = None, *, time: Any = None, indicator: Any = None) -> pd.DataFrame:
    """The estimated distribution function: the expected share of areas at or below each value.

    Args:
        fit: A sampled fit.
        at: One or more values. By default the distinct percentiles, 0 to 100, of all areas' draws.
        time: One period of a fit over time. By default each period by itself.
        indicator: Likewise, of a poverty map.

    Returns:
        Any ``time`` or ``indicator``, ``value`` and ``share``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> low, middle, high = sae.ensemble.distribution(fit, [0.3, 1.0, 1.7])["share"]
        >>> round(low, 2), 0.5 < middle < 0.65, round(high, 2)
        (0.0, True, 1.0)
    """
    values = None if at is None else _values(at)
    return pd.concat([_shares(part, values) for part in sections(fit, time, indicator)], ignore_index=True)


def _values(at: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(at, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim > 1 or not values.size or np.isnan(values).any():
        raise InputError(f"at must be a number or a list of numbers, with none missing; not {at!r}.")
    return values


def _percentiles(section: Section) -> np.ndarray:
    pooled = section.pooled()
    needed = (np.arange(101) * len(pooled) + 99) // 100
    return np.unique(pooled[np.maximum(needed - 1, 0)]).astype(float)


def _shares(section: Section, values: np.ndarray | None) -> pd.DataFrame:
    values = _percentiles(section) if values is None else values
    below = sum(np.sort(block, axis=None).searchsorted(values, "right") for _, block in section.blocks())
    share = below / (section.count * len(section.rows))
    return section.labelled(pd.DataFrame({"value": values, "share": share}))
