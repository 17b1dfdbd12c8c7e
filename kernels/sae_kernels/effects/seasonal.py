"""A trigonometric seasonal component that may drift (Pfeffermann and Tiller 2006).

It is a sum of the s − 1 cosines and sines that repeat after s periods, each with a coefficient that is a
random walk. The usual form rotates pairs of states instead, and has the same distribution.
"""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from sae_kernels.effects.effect import Effect, Parameters, States

#: The name of the draws of the whole seasonal component, which is on the link's scale.
SEASONAL_EFFECT = "seasonal_effect"


def wave_names(cycle: int) -> tuple[str, ...]:
    return tuple(f"seasonal_{'sin' if j % 2 else 'cos'}{j // 2 + 1}" for j in range(cycle - 1))


def waves(cycle: int, levels: int) -> np.ndarray:
    """(levels, s − 1), with a phase of 0 in the first period. Each sums to 0 over a cycle."""
    order = np.arange(cycle - 1)
    angles = 2 * np.pi * (np.arange(levels)[:, None] * (order // 2 + 1) % cycle) / cycle
    return np.where(order % 2, np.sin(angles), np.cos(angles))


@functools.lru_cache(maxsize=8)
def _unit(cycle: int, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The root and the covariance at a variance of 1."""
    times, basis = np.arange(1.0, levels + 1), waves(cycle, levels)
    covariance = np.minimum(times[:, None], times) * (basis @ basis.T)
    return np.linalg.cholesky(covariance), covariance


@dataclass(frozen=True)
class Seasonal(Effect):
    """The drift of the pattern: each coefficient takes steps N(0, variance), from 0."""

    cycle: int

    def root(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] ** 0.5 * _unit(self.cycle, levels)[0]

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] * _unit(self.cycle, levels)[1]

    def states(self, parameters: Parameters, levels: int) -> States:
        shocks = parameters[self.variance] * np.tile(np.eye(self.cycle - 1), (levels, 1, 1))
        return States(wave_names(self.cycle), waves(self.cycle, levels), 1.0, shocks)


@dataclass(frozen=True)
class FirstPattern(Effect):
    """A pattern that stays as it is, with coefficients N(0, variance)."""

    cycle: int

    def root(self, parameters: Parameters, levels: int) -> Any:
        return parameters[self.variance] ** 0.5 * waves(self.cycle, levels)

    def states(self, parameters: Parameters, levels: int) -> States:
        shocks = parameters[self.variance] * (
            (np.arange(levels) == 0)[:, None, None] * np.eye(self.cycle - 1)
        )
        return States(wave_names(self.cycle), waves(self.cycle, levels), 1.0, shocks)
