"""What a study needs sorted. Replicates lie along the first axis, in NumPy arrays or in JAX ones."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_kernels import ensembles

#: The rows of each period, as an array (periods, areas) for each number of areas; and the periods' order.
Periods = tuple[list[np.ndarray], np.ndarray]


def periods_of(rows: pd.DataFrame) -> Periods:
    """Areas are ranked within a period. A model without periods has one."""
    codes = pd.factorize(rows["time"])[0] if "time" in rows else np.zeros(len(rows), int)
    sizes = np.bincount(codes)
    blocks = [
        np.stack([np.flatnonzero(codes == period) for period in np.flatnonzero(sizes == size)])
        for size in np.unique(sizes)
    ]
    return blocks, np.argsort(np.argsort(sizes, kind="stable"))


def limits(mean: Any, gaps: Any) -> tuple[Any, Any]:
    """Equal-tailed 95% limits from gaps (replicates, areas, draws), interpolated as a Fit's are."""
    ordered = gaps.__array_namespace__().sort(gaps, axis=-1)

    def quantile(level: float) -> Any:
        below, share = divmod(level * (gaps.shape[-1] - 1), 1)
        low, high = (mean + ordered[..., int(below) + step] for step in (0, 1))
        return low + share * (high - low)

    return quantile(0.025), quantile(0.975)


def _losses(estimate: Any, truth: Any) -> Any:
    """``ensembles.losses`` of all vectors (replicates, periods, areas) at once, since NumPy has no vmap."""
    xp, areas = truth.__array_namespace__(), truth.shape[-1]
    both = xp.concatenate([estimate, truth], axis=-1)
    order = xp.argsort(both, axis=-1)
    gap = xp.cumsum(2 * (order < areas) - 1, axis=-1)[..., :-1] / areas
    risel = xp.sqrt((gap**2 * xp.diff(xp.take_along_axis(both, order, axis=-1), axis=-1)).sum(-1))
    rasd = xp.sqrt(((estimate - truth) ** 2).mean(-1))
    rrasd = xp.sqrt(((ensembles.places(estimate)[1] - ensembles.places(truth)[1]) ** 2.0).mean(-1))
    vr = estimate.var(-1) / xp.where(truth.max(-1) > truth.min(-1), truth.var(-1), xp.nan)
    return xp.stack([rasd, xp.where(xp.isnan(rasd), xp.nan, rrasd), vr, risel], axis=1)


def losses(estimate: Any, truth: Any, periods: Periods) -> Any:
    """RASD, RRASD, VR and RISEL, as (replicates, 4, periods). A missing value makes its period's NaN."""
    xp, (blocks, order) = truth.__array_namespace__(), periods
    parts = [_losses(*(xp.take(x, rows, axis=1).astype(float) for x in (estimate, truth))) for rows in blocks]
    return xp.concatenate(parts, axis=-1)[..., order]


def _in_each_period(estimator: Callable[[Any], Any], draws: Any, periods: Periods) -> Any:
    """Estimates (replicates, areas) from draws (replicates, draws, areas); NaN where a draw is."""
    xp, rows = draws.__array_namespace__(), [own for block in periods[0] for own in block]

    def one(values: Any) -> Any:
        estimate = xp.concatenate([estimator(xp.take(values, own, axis=1)) for own in rows])
        return xp.where(xp.isfinite(values).all(), estimate, xp.nan)

    found = np.stack([one(values) for values in draws]) if xp is np else jax.vmap(one)(draws)
    return found[:, xp.argsort(xp.concatenate(rows))]


def triple_goal(draws: Any, periods: Periods) -> Any:
    return _in_each_period(lambda values: ensembles.triple_goal(values).estimate, draws, periods)


def constrained_bayes(draws: Any, periods: Periods) -> Any:
    return _in_each_period(ensembles.constrained_bayes, draws, periods)
