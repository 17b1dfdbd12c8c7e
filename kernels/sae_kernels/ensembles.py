"""Ranks, triple-goal and constrained Bayes estimates, and their losses (Bonnéry, Cheng and Lahiri, §1-2).

Areas lie along the last axis, and ``draws`` are (draw, area). JAX arrays give JAX arrays, under ``jit`` and
``vmap`` too. NumPy arrays stay in NumPy, whose sort is much the faster on a CPU.
"""

from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.arrays import namespace

Values = TypeVar("Values", np.ndarray, Array)


class TripleGoal(NamedTuple, Generic[Values]):
    estimate: Values
    expected_rank: Values
    rank: Values


class Losses(NamedTuple, Generic[Values]):
    rasd: Values
    rrasd: Values
    vr: Values
    risel: Values


def _running_maximum(values: Any) -> Any:
    if namespace(values) is np:
        return np.maximum.accumulate(values, axis=-1)
    return lax.cummax(values, axis=values.ndim - 1)


def _unsort(ordered: Any, order: Any) -> Any:
    if namespace(ordered) is jnp:
        return jnp.put_along_axis(jnp.empty_like(ordered), order, ordered, axis=-1, inplace=False)
    values = np.empty(ordered.shape, ordered.dtype)
    starts = np.arange(0, order.size, order.shape[-1]).reshape(*order.shape[:-1], 1)
    values.ravel()[order + starts] = ordered  # twice as fast as put_along_axis
    return values


def _run_starts(ordered: Any) -> Any:
    """For each sorted value, the position at which its run of equal values begins."""
    xp = namespace(ordered)
    changed = ordered != xp.roll(ordered, 1, axis=-1)
    return _running_maximum(changed * xp.arange(ordered.shape[-1], dtype="int32"))


def places(values: Values) -> tuple[Values, Values]:
    """The first and last place, from 1, that each value shares with its equals.

    The last is the rank of equation (4): the number of values at or below this one.
    """
    return _sorted_with_places(values)[1:]


def _sorted_with_places(values: Any) -> tuple[Any, Any, Any]:
    xp = namespace(values)
    order = xp.argsort(values, axis=-1, stable=False)
    ordered = np.sort(values) if xp is np else xp.take_along_axis(values, order, axis=-1)
    if xp is np and (ordered[..., 1:] != ordered[..., :-1]).all():
        rank = _unsort(xp.broadcast_to(xp.arange(1, values.shape[-1] + 1, dtype="int32"), order.shape), order)
        return ordered, rank, rank
    first = 1 + _run_starts(ordered)
    last = values.shape[-1] - _run_starts(ordered[..., ::-1])[..., ::-1]
    return ordered, _unsort(first, order), _unsort(last, order)


def among_smallest(values: Values, k: int) -> Values:
    """1 for the ``k`` smallest values and 0 for the rest. Those tied at the edge share the places left."""
    edge = namespace(values).sort(values, axis=-1)[..., k - 1, None]
    inside, tied = values < edge, values == edge
    return inside + tied * (k - inside.sum(-1, keepdims=True)) / tied.sum(-1, keepdims=True)


def assign_quantiles(expected_rank: Values, mean: Values, pooled: Values) -> TripleGoal[Values]:
    """Equations (7) and (8), given all draws ``pooled`` and sorted.

    Equal expected ranks are ordered by ``mean``, then by position.
    """
    xp = namespace(expected_rank)
    areas = len(mean)
    rank = _unsort(xp.arange(1, areas + 1), xp.lexsort((mean, expected_rank)))
    # The quantile at (2 rank - 1) / (2 areas) is the lower median of one of `areas` equal slices.
    slices = pooled.reshape(areas, -1)
    return TripleGoal(slices[rank - 1, (slices.shape[1] - 1) // 2], expected_rank, rank)


def triple_goal(draws: Values) -> TripleGoal[Values]:
    """Shen and Louis's (1998) estimates and ranks, each (area,)."""
    expected_rank = places(draws)[1].astype(float).mean(0)
    return assign_quantiles(expected_rank, draws.mean(0), namespace(draws).sort(draws.ravel()))


def stretch(mean: Values, variance: Any) -> Values:
    """Move values from their average until they have this variance. Values that are all equal stay."""
    xp = namespace(mean)
    varied = mean.max() > mean.min()
    factor = xp.where(varied, xp.sqrt(variance / xp.where(varied, mean.var(), 1)), 1)
    return mean + (factor - 1) * (mean - mean.mean())


def constrained_bayes(draws: Values) -> Values:
    """Posterior means (area,) with the posterior expected variance between areas (Louis 1984, Ghosh 1992)."""
    return stretch(draws.mean(0), draws.var(1).mean())


def _integrated_squared_error(estimate: Any, truth: Any) -> Any:
    """Of sorted values. Exactly, as half the energy distance (Székely 2003), whose mean gaps are sums."""
    xp, areas = namespace(estimate, truth), truth.shape[-1]
    both = xp.concatenate([estimate, truth], axis=-1)
    if xp is np:
        both.sort()  # in place: fresh memory takes as long as the sorting
    else:
        both = xp.sort(both)
    even, odd, weight = both[..., ::2], both[..., 1::2], 4.0 * xp.arange(areas) - 2 * areas + 2
    total = xp.vecdot(even - estimate, weight) + xp.vecdot(odd - truth, weight) + (odd - even).sum(-1)
    return xp.maximum(total, 0) / areas**2


def _root_mean_square(values: Any) -> Any:
    xp = namespace(values)
    return xp.sqrt(xp.vecdot(values, values) / values.shape[-1])


def losses(estimate: Values, truth: Values) -> Losses[Values]:
    """The four measures of §2 for values (..., area). A missing value makes all four NaN."""
    xp = namespace(estimate, truth)
    (ours, _, rank), (true, _, true_rank) = map(_sorted_with_places, (estimate, truth))
    rasd, rrasd = _root_mean_square(estimate - truth), _root_mean_square((rank - true_rank).astype(float))
    return Losses(
        rasd=rasd,
        rrasd=xp.where(xp.isnan(rasd), xp.nan, rrasd),
        vr=estimate.var(-1) / xp.where(true[..., -1] > true[..., 0], truth.var(-1), xp.nan),
        risel=xp.sqrt(_integrated_squared_error(ours, true)),
    )
