"""What the Fay-Herriot kernels are given."""

from typing import NamedTuple

from jax import Array

from sae_kernels.core.priors import Prior
from sae_kernels.core.units import Units


class Areas(NamedTuple):
    """A row for every area, standardised: values of order 1, and X'X = m·I over the m observed rows."""

    direct: Array  # (areas,); 0 where not observed
    variance: Array  # (areas,); 1 where not observed; 0 for an exact figure
    design: Array  # (areas, p)
    observed: Array  # (areas,) bool; the others are outside the fit


class Data(NamedTuple):
    """Everything that a sampler needs."""

    areas: Areas
    prior: Prior
    units: Units
