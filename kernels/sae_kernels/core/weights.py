"""What unequal survey weights (records,) leave of each area's sample size, with NumPy or JAX."""

from typing import Any

from sae_kernels.core.arrays import masked, namespace, segment_sum


def weighted_sizes(weights: Any, area: Any, areas: int) -> Any:
    """(areas,): Kish's size (Σw)²/Σw², times the area's mean weight over the one it was expected to have.

    Kish's size takes every area's weights to be right on average. But where the weights depend on the
    outcome, an area whose only respondent is of an oversampled kind must count for less than one, or the
    areas together have too many of that kind. The expected weight lies between the area's own mean and the
    overall one, by an analysis of variance of the log weights: so it is the area's own where the areas were
    sampled at different rates. A weight of 0 is no respondent.
    """
    xp, used = namespace(weights, area), weights > 0

    def by_area(values: Any) -> Any:
        return segment_sum(masked(used, values), area, areas)

    n = by_area(1.0 * used)
    count, sampled, divisor = n.sum(), (n > 0).sum(), xp.maximum(n, 1)
    relative = weights * (count / weights.sum())
    logs, total = xp.log(masked(used, relative, 1)), by_area(relative)
    means = by_area(logs) / divisor
    within = masked(used, (logs - means[area]) ** 2).sum() / xp.maximum(count - sampled, 1)
    between = (n * (means - logs.sum() / count) ** 2).sum() - (sampled - 1) * within
    between = xp.maximum(between, 0) / xp.maximum(count - (n**2).sum() / count, 1)
    own = n * between / xp.maximum(n * between + within, 1e-300)
    expected = own * total + (1 - own) * n
    return total**3 / masked(n > 0, by_area(relative**2) * expected, 1)


def outcome_effect(weights: Any, response: Any, area: Any, areas: int, fitted: Any = None) -> Any:
    """The variance of the areas' weighted means over that which Kish's size gives, pooled by their samples.

    It is about 1 unless the weights depend on the outcome. Oversampling a rare outcome takes it below 1.
    With ``fitted`` values it is that of the mean residuals, in which the rare outcome has a smaller part.
    """
    xp, used = namespace(weights, response), weights > 0
    relative = weights / weights.max()
    if fitted is None:
        fitted = masked(used, relative * response).sum() / relative.sum()
    squares = masked(used, response - fitted) ** 2
    degrees = xp.maximum(segment_sum(1.0 * used, area, areas) - 1, 0)

    def pooled(by: Any) -> Any:
        total = segment_sum(by, area, areas)
        return (degrees * segment_sum(by * squares, area, areas) / masked(total > 0, total, 1)).sum()

    spread = pooled(relative)
    return xp.where(spread > 0, pooled(relative**2) / xp.where(spread > 0, spread, 1), 1)
