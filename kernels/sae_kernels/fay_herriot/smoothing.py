"""Least squares of log s² on a log size, which smooths sampling variances (You 2022, §2; Dick 1995, §2.2)."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace


class Line(NamedTuple):
    fitted: Any  # (areas,): log variances; NaN where the line says nothing
    intercept: Any
    slope: Any  # 0 unless ``sloped``
    sloped: Any  # whether the needed areas differ in size
    residual_variance: Any
    used: Any  # (areas,): those that took part
    solvable: Any


def smooth(variance: Any, log_size: Any, needed: Any) -> Line:
    """Over the ``needed`` areas whose variance is positive. All three are (areas,)."""
    xp, used = namespace(variance, log_size, needed), needed & (variance > 0)

    def span(among: Any) -> tuple[Any, Any]:
        return xp.where(among, log_size, np.inf).min(), xp.where(among, log_size, -np.inf).max()

    def total(terms: Any) -> Any:
        return xp.where(used, terms, 0).sum()

    (least, most), sloped, count = span(used), xp.less(*span(needed)), used.sum()
    centre, y = total(log_size) / count, xp.log(variance)
    x, mean = log_size - centre, total(y) / count
    slope = xp.where(sloped, total(x * (y - mean)) / total(x * x), 0)
    fitted = xp.where(sloped | (log_size == least), mean + slope * x, np.nan)
    freedom = count - 1 - sloped
    solvable = (freedom > 0) & ((least < most) == sloped)
    return Line(
        fitted, mean - slope * centre, slope, sloped, total((y - fitted) ** 2) / freedom, used, solvable
    )


def smoothed_variance(method: str, line: Line) -> Any:
    """You's is the mean of s² under the line, and Dick's its median."""
    return namespace(line).exp(line.fitted + (line.residual_variance / 2 if method == "you" else 0))
