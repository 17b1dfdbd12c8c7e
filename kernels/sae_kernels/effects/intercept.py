"""A random intercept: one value u ~ N(0, A) for all levels, such as an area's effect over its periods."""

from typing import Any

from sae_kernels.core.arrays import namespace
from sae_kernels.effects.effect import Effect, Parameters


class Intercept(Effect):
    def root(self, parameters: Parameters, levels: int) -> Any:
        xp = namespace(parameters)
        return xp.broadcast_to(xp.sqrt(parameters[self.variance]), (levels, 1))
