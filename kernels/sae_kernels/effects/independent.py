"""Independent effects, u ~ N(0, A) at every level: the area effect of Fay and Herriot (1979)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import namespace
from sae_kernels.effects.effect import Effect, Evidence, Parameters, States


class Shrunk(NamedTuple):
    """Each level is normal, apart from the others. All are (..., levels)."""

    mean: Array
    variance: Array
    #: 1 − γ, the share that the prior keeps: 1 without evidence, and 0 where that is exact.
    kept: Array
    evidence: Evidence

    @classmethod
    def of(cls, variance: Array, evidence: Evidence) -> "Shrunk":
        """Each level may have a prior variance of its own."""
        share = 1 / (evidence.noise + variance * evidence.weight)
        kept = evidence.noise * share
        return cls(variance * share * evidence.total, kept * variance, kept, evidence)

    @property
    def log_marginal(self) -> Array:
        return (jnp.log(self.kept) + self.mean * self.evidence.total / self.evidence.noise).sum(-1) / 2

    def draw(self, normals: Array) -> Array:
        return self.mean + jnp.sqrt(self.variance) * normals


class Independent(Effect):
    """In ``draw`` and ``given`` the variance may have the leading axes (...) of the copies."""

    def root(self, parameters: Parameters, levels: int) -> Any:
        xp, variance = namespace(parameters), parameters[self.variance]
        return xp.sqrt(variance) * xp.eye(levels, dtype=xp.result_type(variance))

    def draw(self, parameters: Parameters, normals: Any) -> Any:
        return namespace(parameters, normals).sqrt(parameters[self.variance])[..., None] * normals

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        xp, variance = namespace(parameters), parameters[self.variance]
        return variance * xp.eye(levels, dtype=xp.result_type(variance))

    def states(self, parameters: Parameters, levels: int) -> States:
        return States.of_one(self.variance, 0.0, parameters[self.variance] * np.ones(levels))

    def given(self, parameters: Parameters, evidence: Evidence) -> Shrunk:
        return Shrunk.of(parameters[self.variance][..., None], evidence)


#: The one effect of most models.
AREA_EFFECT = Independent("area_variance")


def area_effect_given(area_variance: Array, evidence: Evidence) -> Shrunk:
    return AREA_EFFECT.given({AREA_EFFECT.variance: area_variance}, evidence)
