"""What the Fay-Herriot kernels are given, and the way back to the user's units."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jax import Array

from sae_kernels.linalg import combine
from sae_kernels.priors import Prior
from sae_kernels.transforms import back_transform


class Areas(NamedTuple):
    """A row for every area, standardised: values of order 1, and X'X = m·I over the m observed rows."""

    direct: Array  # (areas,); 0 where not observed
    variance: Array  # (areas,); 1 where not observed; 0 for an exact figure
    design: Array  # (areas, p)
    observed: Array  # (areas,) bool; the others are outside the fit


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """The map from standardised values to the user's."""

    origin: Array  # (areas,)
    scale: Array
    to_coefficients: Array  # (p, p)
    coefficient_origin: Array  # (p,)
    transform: str | None = field(default=None, metadata={"static": True})

    def restore(self, theta: Array, beta: Array, area_variance: Array) -> dict[str, Array]:
        """Named draws in the user's units; θ is back-transformed."""
        return {
            "theta": back_transform(self.transform, self.origin + self.scale * theta),
            "beta": self.coefficient_origin + combine(self.to_coefficients, beta),
            "area_variance": self.scale**2 * area_variance,
        }


class Data(NamedTuple):
    """Everything that a sampler needs."""

    areas: Areas
    prior: Prior
    units: Units
