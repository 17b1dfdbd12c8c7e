"""The posteriors of ``ycm``, ``yllm`` and ``stkm`` (You 2022, §3): their parameters, faults and samplers."""

from dataclasses import replace

import numpy as np
import pandas as pd

from sae_jax.engine.settings import Job
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.area_level.posterior import contrasts, prior_of
from sae_jax.models.options import is_flat
from sae_jax.models.prepared import Sampler
from sae_jax.models.tails import Tails, tail_power
from sae_kernels.core.priors import VariancePrior
from sae_kernels.fay_herriot.model import Standardised
from sae_kernels.variances import conjugate, gibbs, log_linear
from sae_kernels.variances.data import Data
from sae_kernels.variances.model import Form, posterior

_ROWS = 64  # the least step between the numbers of rows for which a sampler is compiled


def _sloped(survey: Standardised) -> bool:
    """Whether the areas in the fit differ in size."""
    return bool(np.ptp(survey.size[survey.data.areas.observed]) > 0)


def labels(name: str, survey: Standardised) -> dict[str, list[str]]:
    if name == "yllm":
        line = ["variance_intercept", "variance_slope"][: 1 + _sloped(survey)]
        return {"delta": line, "scatter_variance": ["scatter_variance"]}
    return {"variance_scale": ["variance_scale"]} if name == "stkm" else {}


def check(name: str, survey: Standardised, ids: pd.Series) -> None:
    """Refuse an improper posterior, and warn of an informative prior."""
    (areas, _, units), degrees = survey.data, survey.degrees
    if (prior := survey.variance_prior) is not None:
        if (
            swayed := areas.observed & (prior.scale > 0.05 * degrees * areas.variance * units.scale**2)
        ).any():
            warn(
                f"The scale of the sampling variances' prior, {prior.scale:g}, is not small beside d·s² for "
                f"area(s) {listing(ids[swayed])}, so it is informative. If that is not meant, set a smaller "
                "one with variance_prior='inverse-gamma(shape, scale)'."
            )
    elif name == "yllm":
        _check_log_linear(survey.size[degrees > 0], 1 + _sloped(survey))
    else:
        # For large g the likelihood falls as g^(−(m − p + Σd)/2), and under a flat prior A can grow with g.
        least = 4 if is_flat(prior_of(survey.data)) else 2
        if (total := contrasts(survey.data) + degrees.sum()) <= least:
            raise InputError(
                f"The posterior of 'stkm' is improper: areas − coefficients + degrees of freedom is "
                f"{total:g}, and must exceed {least}. Add areas or drop covariates."
            )


def _check_log_linear(sizes: np.ndarray, terms: int) -> None:
    if len(sizes) <= terms + 2:
        raise InputError(
            f"Too few areas: {len(sizes)} have a usable sampling variance, and it takes {terms + 3} for the "
            "posterior of 'yllm' to be proper. Add areas, or use sampling_variance='stkm'."
        )
    if terms == 2 and np.ptp(sizes) == 0:
        raise InputError(
            f"Every area with a usable sampling variance has n = {sizes[0]:g}, so 'yllm' cannot learn the "
            "variances at other sizes. Leave those areas out, or use sampling_variance='stkm'."
        )


def with_own_tails(tails: Tails, name: str, survey: Standardised) -> Tails:
    if name == "stkm":  # g has a flat prior, and the area variance can grow with it
        power = (contrasts(survey.data) + survey.degrees.sum()) / 2 - 1 - is_flat(prior_of(survey.data))
        return replace(tails, variances={**tails.variances, "variance_scale": power})
    if name == "yllm":
        power = tail_power((survey.degrees > 0).sum() - 1 - _sloped(survey), VariancePrior())
        variances = {**tails.variances, "scatter_variance": power}
        return replace(tails, variances=variances, coefficients={**tails.coefficients, "delta": 2 * power})
    return tails


def sampler(name: str, survey: Standardised, kind: str, n: np.ndarray | None = None) -> Sampler:
    """The kernels carry the areas in the fit, and masked ones up to a round number.

    With ``n``, the sizes of one of a design's samples, it suits them all: any area may then be in the fit.
    """
    observed, prior, sloped = np.asarray(survey.data.areas.observed), survey.variance_prior, _sloped(survey)
    fewest = survey.degrees[observed].min()
    if n is not None:
        observed, sloped, fewest = np.ones(len(observed), bool), bool(np.ptp(n[n > 0]) > 0), min(fewest, 1)
    count, step = int(observed.sum()), max(_ROWS, len(observed) // 16)
    capacity = min(len(observed), count + -count % step)
    fractional = prior is not None and prior.shape + (fewest + 1) / 2 < 1
    tuned = log_linear.kernel if name == "yllm" else conjugate.kernel
    kernel, warmup = (gibbs.kernel, 1000) if kind == "gibbs" else (tuned, 100)
    positive = frozenset({"area_variance", "sampling_variance", *labels(name, survey)} - {"delta"})
    inside = np.flatnonzero(observed) if capacity == len(observed) else np.arange(count)
    job = Job(kernel, None, 4 * capacity, warmup, positive, reported={"sampling_variance": inside})
    form = Form(name, capacity, sloped, bool(fractional))
    return Sampler(job, posterior, (form,), None if kind == "gibbs" else Data.padded)
