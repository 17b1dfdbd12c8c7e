"""Independent effects with heavy tails: u ~ N(0, A·λ) at every level, each with a local variance λ.

A level far from the rest takes a large λ, and so leaves A and the shrinkage of the others as they were.
"""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.elementary import log
from sae_kernels.core.random import AnySource, Shape
from sae_kernels.effects.effect import Effect, Evidence, Parameters
from sae_kernels.effects.independent import Shrunk

#: The name of λ (..., levels) among the parameters.
LOCAL = "local_variance"


class HeavyTailed(Effect):
    """A scale mixture of normals. A kind of it supplies the distribution of λ."""

    @property
    @abstractmethod
    def degrees(self) -> float:
        """Those of the t distribution that has its tails."""

    @abstractmethod
    def log_local_density(self, logs: Any, values: Any) -> Any:
        """Of log λ, up to a constant. It is given λ too, which spares an exponential."""

    @abstractmethod
    def local_variances(self, source: AnySource, shape: Shape) -> Any:
        """Draws of λ."""

    @abstractmethod
    def quantile(self, probability: float) -> float:
        """Of λ."""

    def variances_of(self, parameters: Parameters) -> Any:
        return namespace(parameters).asarray(parameters[self.variance])[..., None] * parameters[LOCAL]

    def root(self, parameters: Parameters, levels: int) -> Any:
        return namespace(parameters).diag(self.variances_of(parameters) ** 0.5)

    def draw(self, parameters: Parameters, normals: Any) -> Any:
        return self.variances_of(parameters) ** 0.5 * normals

    def given(self, parameters: Parameters, evidence: Evidence) -> Shrunk:
        return Shrunk.of(self.variances_of(parameters), evidence)

    def lattice(self, step: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Values of λ and their probabilities, for the trapezoid rule in log λ.

        At a ``step`` of 1 its error is about 1e-4. It leaves out the values that are too small to matter.
        """
        logs = np.arange(-24, 32, step * min(0.9, 1.4 / self.degrees**0.5))
        density = self.log_local_density(logs, np.exp(logs))
        kept = density > density.max() - np.where(logs < 0, 12, 60)
        weights = np.exp(density - density.max())[kept]
        return np.exp(logs[kept]), weights / weights.sum()


@jax.tree_util.register_static
@dataclass(frozen=True)
class StudentT(HeavyTailed):
    """λ ~ IG(ν/2, ν/2), so that u/√A is t on ν degrees of freedom."""

    nu: float = 4.0

    @property
    def degrees(self) -> float:
        return self.nu

    def log_local_density(self, logs: Any, values: Any) -> Any:
        return -self.nu / 2 * (logs + 1 / values - 1)

    def local_variances(self, source: AnySource, shape: Shape) -> Any:
        return self.nu / 2 / source.gamma(self.nu / 2, shape)

    def quantile(self, probability: float) -> float:
        from scipy.special import chdtri

        return self.nu / float(chdtri(self.nu, probability))


@jax.tree_util.register_static
class Horseshoe(HeavyTailed):
    """√λ is half-Cauchy (Tang, Ghosh, Ha and Sedransk 2018): most effects are near 0, and a few are large."""

    @property
    def degrees(self) -> float:
        return 1.0

    def log_local_density(self, logs: Any, values: Any) -> Any:
        return logs / 2 - log(1 + values)

    def local_variances(self, source: AnySource, shape: Shape) -> Any:
        uniforms = source.uniform(shape)
        return namespace(uniforms).tan(math.pi / 2 * uniforms) ** 2

    def quantile(self, probability: float) -> float:
        return math.tan(math.pi / 2 * probability) ** 2
