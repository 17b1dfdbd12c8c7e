"""A random intercept: one value u ~ N(0, A) for all levels, such as an area's effect over its periods."""

from typing import Any

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.effects.effect import Effect, Parameters, States


class Intercept(Effect):
    def root(self, parameters: Parameters, levels: int) -> Any:
        xp = namespace(parameters)
        return xp.broadcast_to(xp.sqrt(parameters[self.variance]), (levels, 1))

    def states(self, parameters: Parameters, levels: int) -> States:
        return States.of_one("level", 1.0, parameters[self.variance] * (np.arange(levels) == 0))
