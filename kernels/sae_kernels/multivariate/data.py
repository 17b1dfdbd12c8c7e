"""What the multivariate kernels are given: k responses in each of m areas, in standard units."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import jax

from sae_kernels.core.priors import StatedPrior, VariancePrior
from sae_kernels.core.units import Units
from sae_kernels.effects.correlated import Correlated
from sae_kernels.vectors.eblup import Vectors


@jax.tree_util.register_static
@dataclass(frozen=True)
class Form:
    #: The number of coefficients of each response. They come in that order.
    widths: tuple[int, ...]
    correlated: bool


def area_effect(responses: int, correlated: bool) -> Correlated:
    """Its parameters are named by number. Without correlations it is only a holder of the variances."""
    first, *others = (f"variance {j}" for j in range(responses))
    pairs = combinations(range(responses), 2) if correlated else ()
    return Correlated(first, tuple(others), tuple(f"correlation {i} {j}" for i, j in pairs))


class Layout(NamedTuple):
    """A sample's vectors run over the areas, and within each over the responses."""

    form: Form
    present: Any  # (m,) bool
    design: Any  # (m, k, p): whitened, and 0 outside each response's own columns
    to_coefficients: Any  # (p, p)
    correlation: Any  # (m, k, k): of the sampling errors; those of the identity where there are none
    prior: StatedPrior


class Data(NamedTuple):
    """Each response is measured from its least squares fit, in a unit of its own."""

    form: Form
    survey: Vectors
    design: Any  # (m, k, p)
    prior: VariancePrior  # (k,): of each variance
    units: Units  # whose origin and scale have an entry for each area and response
    scales: Any  # (k,)
