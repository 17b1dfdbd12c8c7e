"""One direct estimate given its area's other sampling errors, with its own θ integrated out."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from sae_kernels.core.transforms import inverse_link

#: Nodes by how far the model bends across one standard deviation of the integrand.
_BENDS, _NODES = (0.05, 0.15), (3, 9, 41)
_RULES = {count: hermegauss(count) for count in (*_NODES, 5)}
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2
_EDGE = 700.0  # exp overflows a little beyond


def linked(link: str, theta: np.ndarray) -> np.ndarray:
    from scipy.special import logit

    if link == "identity":
        return theta
    with np.errstate(divide="ignore"):  # a draw may have been rounded to a bound
        return np.clip(
            np.log(theta) if link == "log" else logit(theta), -_EDGE, 37 if link == "logit" else None
        )


class Cells(NamedTuple):
    """y ~ N(θ + σ·pull, σ²·spare), where link(θ) ~ N(centre, spread). All arrays have one shape."""

    value: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    #: The drawn link(θ) less the centre.
    offset: np.ndarray
    pull: np.ndarray
    spare: np.ndarray
    #: σ itself or, with ``quadratic``, the coefficient in σ² = linear·θ + quadratic·θ².
    scale: np.ndarray
    quadratic: np.ndarray | None

    def take(self, which: np.ndarray | slice) -> "Cells":
        return Cells._make(None if part is None else part[which] for part in self)

    def sd(self, theta: np.ndarray) -> np.ndarray:
        """NaN where θ allows no sampling variance."""
        return (
            self.scale if self.quadratic is None else np.sqrt(theta * (self.scale + self.quadratic * theta))
        )


def _log_likelihood(cells: Cells, link: str, offset: np.ndarray) -> np.ndarray:
    """Without the factor 1/√(2π·spare), or 1/σ if σ is known."""
    theta = inverse_link(link, cells.centre + offset)
    sd = cells.sd(theta)
    kernel = ((cells.value - theta) / sd - cells.pull) ** 2 / (-2 * cells.spare)
    return kernel if cells.quadratic is None else np.fmax(kernel - np.log(sd), -np.inf)


def _scoring_step(cells: Cells, link: str, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A step of Fisher scoring towards the integrand's mode, the integrand's width, and the bend."""
    theta = inverse_link(link, cells.centre + offset)
    slope = 1.0 if link == "identity" else theta if link == "log" else theta * (1 - theta)
    sd, bend = cells.sd(theta), float(link != "identity")
    error, lever = (cells.value - theta) / sd, slope / sd
    score, information = -offset / cells.spread, 1 / cells.spread
    if cells.quadratic is None:
        score += (error - cells.pull) * lever / cells.spare
    else:
        growth = lever * (cells.scale / 2 + cells.quadratic * theta) / sd  # of log σ
        score += (error - cells.pull) * (lever + error * growth) / cells.spare - growth
        information += 2 * growth**2
        lever, bend = lever + cells.pull * growth, np.maximum(bend, 2 * np.abs(growth))
    width = 1 / np.sqrt(information + lever**2 / cells.spare)
    return np.clip(score * width, -3, 3) * width, width, bend * width


def _integral(cells: Cells, link: str, mode: np.ndarray, width: np.ndarray, count: int) -> np.ndarray:
    nodes, weights = _RULES[count]
    offset = mode + width * nodes[:, None]
    terms = _log_likelihood(cells, link, offset) - offset**2 / (2 * cells.spread)
    top = terms.max(axis=0)
    total = (weights * np.exp(nodes**2 / 2)) @ np.exp(terms - top)
    return top + np.log(total * width / np.sqrt(cells.spread)) - _LOG_ROOT_TWO_PI


@np.errstate(all="ignore")
def log_density(cells: Cells, link: str) -> np.ndarray:
    """By adaptive Gauss-Hermite quadrature over flat arrays. The search for the mode starts at the draw."""
    mode = cells.offset
    for _ in range(2):
        step, width, bend = _scoring_step(cells, link, mode)
        inside = cells.quadratic is None or cells.sd(inverse_link(link, cells.centre + mode + step)) > 0
        mode = np.where(inside, mode + step, mode)
    result = np.full(len(mode), np.nan)
    grade = np.where(cells.spread > 0, (bend > _BENDS[0]).astype(int) + (bend > _BENDS[1]), -1)
    for number, count in enumerate(_NODES):
        if (chosen := grade == number).any():
            which = slice(None) if chosen.all() else np.flatnonzero(chosen)
            result[which] = _integral(cells.take(which), link, mode[which], width[which], count)
    if (fixed := grade < 0).any():
        result[fixed] = _log_likelihood(cells.take(fixed), link, cells.offset[fixed])
    known = cells.scale**2 if cells.quadratic is None else 1
    return result - np.log(cells.spare * known) / 2 - _LOG_ROOT_TWO_PI


@np.errstate(all="ignore")
def error_moments(cells: Cells, link: str) -> np.ndarray:
    """(2, cell): the mean and the mean square of the observed value less a predicted one."""
    nodes, weights = _RULES[5]
    theta = inverse_link(link, cells.centre + np.sqrt(cells.spread) * nodes[:, None])
    sd = np.fmax(cells.sd(theta), 0)
    error, weights = cells.value - theta - sd * cells.pull, weights / weights.sum()
    return np.stack([weights @ error, weights @ (error**2 + sd**2 * cells.spare)])
