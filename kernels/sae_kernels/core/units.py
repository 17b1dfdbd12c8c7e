"""The way from the standardised values of a linear model back to the user's."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
from jax import Array

from sae_kernels.core.linalg import combine
from sae_kernels.core.padding import pad
from sae_kernels.core.transforms import back_transform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Units:
    """The map from standardised values to the user's."""

    origin: Array  # (areas,)
    scale: Array
    to_coefficients: Array  # (p, p)
    coefficient_origin: Array  # (p,)
    transform: str | None = field(default=None, metadata={"static": True})

    @classmethod
    def about(
        cls, design: Any, coefficients: Any, scale: Any, rotation: Any, transform: Any = None
    ) -> "Units":
        """About a fit of whitened ``coefficients``, which ``rotation`` (p, p) turns into the user's."""
        return cls(
            combine(design, coefficients), scale, scale * rotation, combine(rotation, coefficients), transform
        )

    def padded(self, areas: int, p: int) -> "Units":
        return replace(
            self,
            origin=pad(self.origin, areas),
            to_coefficients=pad(self.to_coefficients, p, p),
            coefficient_origin=pad(self.coefficient_origin, p),
        )

    def coefficients(self, beta: Array) -> Array:
        return self.coefficient_origin + combine(self.to_coefficients, beta)

    def restore(self, theta: Array, beta: Array, area_variance: Array) -> dict[str, Array]:
        """Named draws in the user's units; θ is back-transformed."""
        return {
            "theta": back_transform(self.transform, self.origin + self.scale * theta),
            "beta": self.coefficients(beta),
            "area_variance": self.scale**2 * area_variance,
        }
