"""What a study needs sorted. Replicates lie along the first axis, in NumPy arrays or in JAX ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_jax.data.columns import quantity_key
from sae_jax.engine.blocks import sums_about
from sae_kernels import ensembles
from sae_kernels.core.arrays import cast

#: The rows of each period, as an array (periods, areas) for each number of areas; and the periods' order.
Periods = tuple[list[np.ndarray], np.ndarray]


def periods_of(rows: pd.DataFrame) -> Periods:
    """Areas are ranked within a period, or an indicator. A model without either has one."""
    within = rows.get("time", rows.get(quantity_key(rows)))
    codes = np.zeros(len(rows), int) if within is None else pd.factorize(within)[0]
    sizes = np.bincount(codes)
    blocks = [
        np.stack([np.flatnonzero(codes == period) for period in np.flatnonzero(sizes == size)])
        for size in np.unique(sizes)
    ]
    return blocks, np.argsort(np.argsort(sizes, kind="stable"))


def moments(draws: Array) -> tuple[Array, Array, Array]:
    """The mean and standard deviation of draws (draws, areas), and their gaps from the mean, to sort.

    The gaps are in single precision, which sorts twice as fast, and leaves seven digits of the deviation.
    """
    count, (total, squares) = len(draws), sums_about(draws, draws[0])
    variance = jnp.maximum(squares - total**2 / count, 0) / (count - 1)
    gaps = (draws - draws[0]).astype(float) - total / count
    return draws[0] + total / count, jnp.sqrt(variance), gaps.astype("float32").T


def limits(mean: Any, gaps: Any) -> tuple[Any, Any]:
    """Equal-tailed 95% limits from gaps (replicates, areas, draws), interpolated as a Fit's are."""
    ordered = gaps.__array_namespace__().sort(gaps, axis=-1)

    def quantile(level: float) -> Any:
        below, share = divmod(level * (gaps.shape[-1] - 1), 1)
        low, high = (mean + ordered[..., int(below) + step] for step in (0, 1))
        return low + share * (high - low)

    return quantile(0.025), quantile(0.975)


def losses(estimate: Any, truth: Any, periods: Periods) -> Any:
    """RASD, RRASD, VR and RISEL, as (replicates, 4, periods). A missing value makes its period's NaN."""
    xp, (blocks, order) = truth.__array_namespace__(), periods
    if len(order) == 1:
        return xp.stack(ensembles.losses(*cast((estimate, truth), "float64")), axis=1)[..., None]
    pairs = ([xp.take(x, rows, axis=1).astype(float) for x in (estimate, truth)] for rows in blocks)
    parts = [xp.stack(ensembles.losses(*pair), axis=1) for pair in pairs]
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
