"""What the Fay-Herriot kernels are given."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.arrays import cast
from sae_kernels.core.linalg import symmetric_positions
from sae_kernels.core.padding import Extent, area_bucket, coefficient_bucket, pad
from sae_kernels.core.priors import Prior
from sae_kernels.core.units import Units

_MOST_TABULATED = 8  # coefficients, up to which a table of products is faster than a matrix product


class Areas(NamedTuple):
    """A row for every area, standardised: values of order 1, and X'X = m·I over the m observed rows."""

    direct: Array  # (areas,); 0 where not observed
    variance: Array  # (areas,); 1 where not observed; 0 for an exact figure
    design: Array  # (areas, p)
    observed: Array  # (areas,) bool; the others are outside the fit
    extent: Extent = Extent()

    def padded(self, step: int = 16) -> "Areas":
        m, p = area_bucket(len(self.direct)), coefficient_bucket(self.design.shape[1], step)
        rows = (
            pad(self.direct, m),
            pad(self.variance, m, fill=1),
            pad(self.design, m, p),
            pad(self.observed, m),
        )
        return Areas(*rows, Extent.of(*self.design.shape))

    @property
    def coefficients(self) -> Any:
        """p, without the spare ones."""
        return self.extent.coefficient_count(self.design.shape[1])

    def tabulated(self) -> Array | None:
        """Their ``products``, where those are few."""
        return self.products() if self.design.shape[1] <= _MOST_TABULATED else None

    def products(self) -> Array:
        """(k, areas): the upper triangle of (x, y)(x, y)'."""
        columns = jnp.concatenate([self.design.T, self.direct[None]])
        rows, cols, _ = symmetric_positions(len(columns))
        return columns[rows] * columns[cols]


class Data(NamedTuple):
    """Everything that a sampler needs."""

    areas: Areas
    prior: Prior
    units: Units

    def padded(self, step: int = 16) -> "Data":
        areas = self.areas.padded(step)
        return Data(areas, self.prior, self.units.padded(*areas.design.shape))

    def in_dtype(self, dtype: str) -> "Data":
        """The way back stays in float64."""
        return Data(*cast((self.areas, self.prior), dtype), cast(self.units, "float64"))
