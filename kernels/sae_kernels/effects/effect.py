"""What every random effect offers to a likelihood.

An effect is a normal vector over levels, such as areas or periods, given its parameters. The levels lie along
the last axis, and leading axes hold independent copies. A likelihood meets it in two ways: it turns standard
normals into the effect by ``draw``, or it states its ``Evidence``, exactly or as an approximation to be
corrected by a Metropolis test, and gets the effect's distribution ``given`` that.

An effect has to supply only ``root``. The rest then costs dense algebra, which suits periods; an effect over
many levels overrides it. Local scales of heavy tails are further ``parameters``. An effect over a map has
sparse algebra of its own, in ``spatial``.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core import lapack
from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import combine, dot, log_determinant
from sae_kernels.core.priors import VariancePrior

#: Values by name, on their natural scale.
Parameters = Mapping[str, Any]


class Evidence(NamedTuple):
    """The log likelihood (total·u − weight·u²/2)/noise of each level u.

    The mean of n observations has the weight n, with their variance as the noise. A weight and a total of 0
    mask a level.
    """

    total: Any
    weight: Any
    noise: Any = 1.0


class Conditional(Protocol):
    """The normal distribution of an effect given evidence."""

    @property
    def mean(self) -> Array: ...

    @property
    def log_marginal(self) -> Array:
        """The log likelihood with the effect integrated out, less that of an effect of 0."""

    def draw(self, normals: Array) -> Array: ...


class _Dense(NamedTuple):
    mean: Array
    log_marginal: Array
    root: Array  # (levels, k), of the covariance

    def draw(self, normals: Array) -> Array:
        return self.mean + combine(self.root, normals)


class States(NamedTuple):
    """An effect over T periods as loadings·x, where x_t = persistence·x_(t−1) + a shock.

    The n states start from 0. Effects that name the same state share it, and their shocks add up.
    """

    names: tuple[str, ...]
    loadings: np.ndarray  # (T, n)
    persistence: Any
    shocks: Any  # (T, n, n): their covariances

    @classmethod
    def of_one(cls, name: str, persistence: Any, variances: Any) -> "States":
        """One state with a loading of 1, from the variances (T,) of its shocks."""
        return cls((name,), np.ones((len(variances), 1)), persistence, variances[:, None, None])


@dataclass(frozen=True)
class Effect(ABC):
    """It holds no arrays, so it can be a static option of a compiled program."""

    #: The name of its variance among a model's parameters.
    variance: str

    @property
    def parameters(self) -> tuple[str, ...]:
        return (self.variance,)

    @property
    def variances(self) -> tuple[str, ...]:
        """Those of its parameters that are variances."""
        return (self.variance,)

    @abstractmethod
    def root(self, parameters: Parameters, levels: int) -> Any:
        """R (levels, k), for which the effect is R times k standard normals. The parameters are scalars."""

    def draw(self, parameters: Parameters, normals: Any) -> Any:
        """The effect (..., levels), from standard normals of that shape."""
        root = self.root(parameters, normals.shape[-1])
        return dot(normals[..., : root.shape[1]], root.T)

    def covariance(self, parameters: Parameters, levels: int) -> Any:
        root = self.root(parameters, levels)
        return dot(root, root.T)

    def states(self, parameters: Parameters, levels: int) -> States:
        """For an effect over periods, which makes a long series cost O(T)."""
        raise NotImplementedError

    def given(self, parameters: Parameters, evidence: Evidence) -> Conditional:
        """For one copy. ``draw`` of the result takes k normals."""
        total, weight = evidence.total / evidence.noise, evidence.weight / evidence.noise
        root = self.root(parameters, len(total))
        factor = lapack.cholesky(jnp.eye(root.shape[1], dtype=root.dtype) + dot(root.T * weight, root))
        root = lapack.solve_triangular(factor, root.T).T
        score = dot(total, root)
        return _Dense(dot(root, score), (dot(score, score) - log_determinant(factor)) / 2, root)

    def constrain(self, free: Parameters) -> dict[str, Any]:
        """Its parameters, from values on the whole line: a variance from its logarithm."""
        return {self.variance: namespace(free).exp(free[self.variance])}

    def log_prior(self, free: Parameters, prior: VariancePrior) -> Array:
        """The log density of those values, up to a constant."""
        return prior.log_density(free[self.variance])
