"""The slope of a local linear trend (Pfeffermann and Tiller 2006).

A random walk s_t = s_(t−1) + N(0, variance) from 0 moves the level: u_t = u_(t−1) + s_(t−1).
"""

import functools
from typing import Any

import numpy as np

from sae_kernels.effects.effect import Effect, Parameters, States


@functools.lru_cache(maxsize=8)
def _unit(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The root and the covariance at a variance of 1."""
    root = np.maximum(np.arange(levels)[:, None] - np.arange(levels), 0.0)
    return root, root @ root.T


def _line(levels: int) -> np.ndarray:
    return np.column_stack([np.ones(levels), np.arange(levels)])


class Slope(Effect):
    """Its states are those of a straight line, which a shock turns about the period in which it comes."""

    def root(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] ** 0.5 * _unit(levels)[0]

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] * _unit(levels)[1]

    def states(self, parameters: Parameters, levels: int) -> States:
        turns = _line(levels)[:, ::-1] * [-1, 1]
        shocks = parameters[self.variance] * (turns[:, :, None] * turns[:, None])
        return States(("level", "slope"), _line(levels), 1.0, shocks)


class FirstSlope(Effect):
    """A straight line from 0 in the first period, whose slope is N(0, variance)."""

    def root(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] ** 0.5 * _line(levels)[:, 1:]

    def states(self, parameters: Parameters, levels: int) -> States:
        shocks = parameters[self.variance] * (np.arange(levels) == 0)[:, None, None]
        return States(("slope",), _line(levels)[:, 1:], 1.0, shocks)
