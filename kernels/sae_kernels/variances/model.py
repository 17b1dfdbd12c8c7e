"""A standardised survey as the data of the samplers of ``ycm``, ``yllm`` and ``stkm`` (You 2022, §3)."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from sae_kernels.core.arrays import cast, masked, median, namespace, standard_deviation
from sae_kernels.core.priors import Prior
from sae_kernels.fay_herriot import model as fay_herriot
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.variances.data import Data
from sae_kernels.variances.families import InverseGamma, LogLinear


@dataclass(frozen=True)
class Form:
    name: str
    #: Rows for the areas in the fit. If the table has many more, these are gathered first, to spare the rest.
    capacity: int
    sloped: bool  # whether "yllm" regresses on log n
    fractional: bool  # as in ``InverseGamma``


def _log_linear(size: Any, observed: Any, sloped: bool) -> LogLinear:
    xp, log_size = namespace(size), masked(observed, namespace(size).log(size))
    if not sloped:
        return LogLinear(1.0 * observed[:, None], xp.eye(1), Prior())
    centre, spread = log_size.sum() / observed.sum(), standard_deviation(log_size, observed)
    design = xp.stack([xp.ones_like(size), (log_size - centre) / spread], 1)
    return LogLinear(masked(observed, design), xp.array([[1, -centre / spread], [0, 1 / spread]]), Prior())


def posterior(survey: fay_herriot.Standardised, dtype: str, form: Form) -> tuple[Data, Any]:
    base, proper = fay_herriot.posterior(survey, "float64", orthonormal=True)
    xp, count = namespace(base), base.areas.observed.sum()
    rows, position = (base.areas, survey.degrees, survey.size), xp.arange(len(survey.size))
    if form.capacity < len(position):
        first = xp.argsort(~base.areas.observed, stable=True)[: form.capacity]
        rows = jax.tree.map(lambda values: values[first], rows)
        position = xp.clip(base.areas.observed.cumsum() - 1, 0, form.capacity - 1)
    (direct, variance, design, observed, _), degrees, size = rows
    informative, size = degrees > 0, masked(observed, size, 1)
    # The first guess draws each s² towards a typical one for its size, by the weight of two more respondents.
    guess = (degrees * variance + 2 * median(variance * size, informative) / size) / (degrees + 2)
    family: Any
    if form.name == "yllm":
        family = _log_linear(size, observed, form.sloped)
        proper &= informative.sum() > 3 + form.sloped
    elif form.name == "stkm":
        family = InverseGamma(2.0, observed / size, (1.0, 0.0))
        flat = xp.equal(base.prior.variance.shape, -1)
        proper &= count - design.shape[1] + degrees.sum() > xp.where(flat, 4, 2)
    else:
        assert survey.variance_prior is not None
        shape, scale, _ = survey.variance_prior.rescaled(base.units.scale)
        family = InverseGamma(shape, observed * scale, fractional=form.fractional)
    # A masked row gets a variance of its own to draw, which keeps it finite and touches nothing else.
    degrees = masked(observed, degrees, 2)
    areas = Areas(direct, masked(observed, guess, 1), masked(observed, design), observed)
    own = cast((areas, position.astype(np.int32), degrees, degrees * variance, family), dtype)
    base = base._replace(areas=cast(base.areas, dtype), prior=cast(base.prior, dtype))
    return Data(base, *own), proper & (count <= form.capacity)
