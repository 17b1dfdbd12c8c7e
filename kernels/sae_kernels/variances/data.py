"""What the samplers of modelled variances are given, and how they name their draws."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.padding import pad
from sae_kernels.fay_herriot import data as fay_herriot
from sae_kernels.fay_herriot.data import Areas


class Data(NamedTuple):
    """Standardised like the Fay-Herriot data in ``base``. The fields (m,) cover the areas in the fit.

    They may have further rows, outside ``areas.observed``, whose design and direct estimate are 0.
    """

    base: fay_herriot.Data
    areas: Areas  # (m,); their variance is a positive first guess at σ²
    position: Array  # (all areas,): the place of each among the m, and any place for the others
    degrees: Array  # (m,): d, or 0 for an area with no estimate of its variance
    squares: Array  # (m,): d·s²
    family: Any  # the prior of σ²: an InverseGamma or a LogLinear

    def padded(self) -> "Data":
        base, areas = self.base.padded(8), self.areas.padded(8)
        m, position = len(areas.direct), pad(self.position, len(base.areas.direct))
        degrees, squares = (pad(values, m, fill=2) for values in (self.degrees, self.squares))
        return Data(base, areas, position, degrees, squares, self.family.padded(m))

    def spread_out(self, values: Array) -> Array:
        """Values (..., m) in the rows of all areas."""
        in_place = self.areas.extent.areas is None and len(self.position) == len(self.degrees)
        return values if in_place else jnp.take(values, self.position, -1)

    def restore(self, sampling_variance: Array, hyper: Any) -> dict[str, Array]:
        """Named draws of the variance model, in the user's units."""
        factor = self.base.units.scale**2
        sampling_variance = jnp.where(self.areas.observed, factor * sampling_variance, 1)
        return {"sampling_variance": sampling_variance, **self.family.restore(hyper, factor)}
