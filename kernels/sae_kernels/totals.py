"""Making values agree with totals, in NumPy or JAX.

Ratio benchmarking (Ardilly, §4.2), raking and pro-rata splitting (Dick 1995, §4), of values (cells,), or of
each row of (draws, cells).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.arrays import namespace, segment_sum, while_loop


class Margins(NamedTuple):
    """The weighted sums to meet. The groups of all margins are numbered in one sequence."""

    groups: Array  #: (margin, cell): the group of each cell in each margin
    targets: Array  #: (group,)
    weights: Array  #: (cell,), none negative
    scales: Array  #: (group,): what a gap is relative to, usually the size of the target


def sums(values: Array, margins: Margins) -> Array:
    """The weighted sum of every group."""
    weighted = (margins.weights * values).T
    first, *others = (segment_sum(weighted, groups, len(margins.targets)).T for groups in margins.groups)
    return sum(others, first)


def gaps(values: Array, margins: Margins) -> Array:
    """The relative distance of every group from its target."""
    return abs(sums(values, margins) - margins.targets) / margins.scales


def _sweep_until_met(
    step: Callable[[Array, Margins], Array],
    values_at: Callable[[Array], Array],
    start: Array,
    margins: Margins,
    tolerance: ArrayLike,
    sweeps: ArrayLike,
) -> Array:
    """Meet each margin in turn, again and again. A gap that is NaN ends the loop too."""
    xp = namespace(start)

    def sweep(carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        before, unmet, count = carry
        state = before
        for groups in margins.groups:
            state = step(state, margins._replace(groups=groups[None]))
        state = xp.where(unmet[..., None], state, before)
        return state, (count + 1 < sweeps) & (gaps(values_at(state), margins).max(-1) > tolerance), count + 1

    return while_loop(
        lambda carry: carry[1].any(), sweep, (start, xp.ones(start.shape[:-1], bool), xp.array(0))
    )[0]


def ratios(values: Array, margins: Margins, tolerance: ArrayLike = 1e-11, sweeps: ArrayLike = 1000) -> Array:
    """What to multiply each value by: ratio benchmarking for one margin, raking for several.

    The caller must check the ``gaps`` of the product, and that the ratios are positive.
    """

    def step(ratio: Array, one: Margins) -> Array:
        return ratio * (one.targets / sums(values * ratio, one))[..., one.groups[0]]

    return _sweep_until_met(
        step, lambda r: values * r, namespace(values).ones_like(values), margins, tolerance, sweeps
    )


def shifts(
    values: Array, sizes: Array, margins: Margins, tolerance: ArrayLike = 1e-11, sweeps: ArrayLike = 1000
) -> Array:
    """What to add to each value so that Σ weight · shift² / size is least, whatever the values' signs.

    Each step shares a group's gap in proportion to ``sizes``. The caller must check the ``gaps``.
    """

    def step(shift: Array, one: Margins) -> Array:
        room = sums(sizes, one)
        rate = namespace(values).where(room > 0, (one.targets - sums(values + shift, one)) / room, 0)
        return shift + sizes * rate[..., one.groups[0]]

    return _sweep_until_met(
        step, lambda s: values + s, namespace(values).zeros_like(values), margins, tolerance, sweeps
    )


def pieces(values: Any, parents: Any, shares: Any) -> Any:
    """Each finer cell's share of its parent's value."""
    return values[..., parents] * shares
