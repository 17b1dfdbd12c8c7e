"""The posterior of direct estimates with known variances: whether it is proper, its tails, its samplers."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.options import is_flat
from sae_jax.models.prepared import Sampler
from sae_jax.models.tails import Tails
from sae_kernels.core.transforms import BOUNDED
from sae_kernels.fay_herriot import collapsed, condensed, gibbs, mixture
from sae_kernels.fay_herriot.data import Data


def prior_of(data: Data) -> Any:
    """That of the area variance, in the user's units."""
    return data.prior.variance.rescaled(1 / data.units.scale)


def require_areas(m: int, p: int, spare: int, purpose: str, other_cure: str = "") -> None:
    if m < p + spare:
        raise InputError(
            f"Too few areas: {m} are in the fit, and with {p} coefficient(s) it takes {p + spare} "
            f"{purpose}. Add areas or drop covariates{other_cure}."
        )


def warn_of_informative_prior(stated: str, prior: Any, scale: Any) -> None:
    if prior.scale > 0.01 * scale**2 and stated == "inverse-gamma":
        warn(
            f"The inverse-gamma prior's scale, {prior.scale:g}, is not small beside the data's "
            f"variance, {scale**2:.3g}, so it is informative. Set prior='flat' or "
            "'inverse-gamma(shape, scale)'."
        )


def check(data: Data, stated: str, ids: pd.Series) -> None:
    """``stated`` is the prior as the user wrote it."""
    (areas, _, units), prior = data, prior_of(data)
    if is_flat(prior):
        purpose = "for the posterior under the flat prior to be proper"
        require_areas(
            int(areas.observed.sum()), areas.design.shape[1], 3, purpose, ", or set prior='half-normal'"
        )
    warn_of_informative_prior(stated, prior, units.scale)
    exact = areas.observed & (areas.variance == 0)
    if exact.sum() > 1 and prior.scale == 0:
        beta, _, rank, _ = np.linalg.lstsq(areas.design[exact], areas.direct[exact])
        on_plane = np.abs(areas.direct[exact] - areas.design[exact] @ beta).max() < 1e-9
        if on_plane and exact.sum() - rank >= -2 * prior.shape:
            raise InputError(
                f"The exact areas {listing(ids[exact])} lie exactly on one regression, "
                "which makes the posterior improper. Use zero_variance='predict'."
            )


def contrasts(data: Data) -> int:
    return int(data.areas.observed.sum()) - data.areas.design.shape[1]


def exact_areas(data: Data) -> tuple[int, ...]:
    """Those with no sampling variance, whose draws do not vary."""
    return tuple(np.flatnonzero(data.areas.variance == 0))


def tails(data: Data) -> Tails:
    transform = data.units.transform
    free = ~data.areas.observed & (transform not in BOUNDED)
    return Tails.of_areas(contrasts(data), prior_of(data), free, transform == "log")


def sampler(data: Data, name: str, posterior: Callable[..., Any], condense: bool) -> Sampler:
    """``condense`` allows the kernel that needs float64, and variances whose range is known beforehand."""
    areas = data.areas
    fastest = collapsed.condensed_kernel if condense and condensed.suits(areas) else collapsed.kernel
    kernel, warmup = (gibbs.kernel, 1000) if name == "gibbs" else (fastest, 10)
    exact = exact_areas(data)
    job = Job(kernel, None, len(areas.direct), warmup, frozenset({"area_variance"}), exact)
    if name == "gibbs":
        return Sampler(job, posterior, (True,))
    return Sampler(job, posterior, (False,), Data.padded, None if data.units.transform else mixture.summarise)
