"""A random walk from 0 over periods, u_t = u_(t−1) + N(0, variance) (You 2008, §2.2)."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.effects.effect import Effect, Parameters, States


class Dynamics(NamedTuple):
    """u_1 ~ N(0, first) and u_t ~ N(persistence·u_(t−1), step), as a Kalman filter takes them."""

    first: Any
    persistence: Any
    step: Any


class RandomWalk(Effect):
    def root(self, parameters: Parameters, levels: int) -> Any:
        xp, variance = namespace(parameters), parameters[self.variance]
        return xp.sqrt(variance) * xp.tri(levels, dtype=xp.result_type(variance))

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        xp, variance = namespace(parameters), parameters[self.variance]
        times = xp.arange(1, levels + 1, dtype=xp.result_type(variance))
        return variance * xp.minimum(times[:, None], times)

    def states(self, parameters: Parameters, levels: int) -> States:
        return States.of_one("level", 1.0, parameters[self.variance] * np.ones(levels))

    def dynamics(self, parameters: Parameters) -> Dynamics:
        return Dynamics(parameters[self.variance], 1, parameters[self.variance])
