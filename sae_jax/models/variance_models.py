"""The samplers of ``ycm``, ``yllm`` and ``stkm``, and their data."""

from typing import Any

import numpy as np

from sae_jax.engine.settings import Job
from sae_jax.models import options
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.fay_herriot import data as fay_herriot
from sae_kernels.variances import conjugate, gibbs, log_linear
from sae_kernels.variances.data import Data
from sae_kernels.variances.families import InverseGamma, LogLinear


def labels(name: str, size: Any) -> dict[str, list[str]]:
    """The parameters that a variance model adds, given the sample sizes of the areas in the fit."""
    if name == "yllm":
        line = ["variance_intercept", "variance_slope"] if np.ptp(size) > 0 else ["variance_intercept"]
        return {"delta": line, "scatter_variance": ["scatter_variance"]}
    return {"variance_scale": ["variance_scale"]} if name == "stkm" else {}


def _log_linear(size: np.ndarray) -> LogLinear:
    log_size = np.log(size)
    design: Any = np.ones((len(size), 1))
    to_coefficients: Any = np.eye(1)
    if np.ptp(size) > 0:
        design = np.column_stack([design, (log_size - log_size.mean()) / log_size.std()])
        to_coefficients = np.array([[1, -log_size.mean() / log_size.std()], [0, 1 / log_size.std()]])
    return LogLinear(design, to_coefficients, Prior())


def first_guess(variance: Any, degrees: Any, size: Any) -> Any:
    """Each s², drawn towards a typical variance for its sample size by the weight of two more respondents."""
    xp = options.namespace(variance)
    typical = xp.nanmedian(xp.where(degrees > 0, variance * size, np.nan)) / size
    return (degrees * variance + 2 * typical) / (degrees + 2)


def job(
    name: str,
    sampler: str,
    dtype: str,
    data: fay_herriot.Data,
    degrees: np.ndarray,
    size: np.ndarray | None,
    prior: VariancePrior,
) -> Job:
    """The variances in ``data`` are the standardised s². ``prior`` is for ``ycm``, in the user's units."""
    observed = np.asarray(data.areas.observed)
    areas = fay_herriot.Areas(*(values[observed] for values in data.areas))
    degrees = np.asarray(degrees, float)[observed]
    size = degrees + 1 if size is None else np.asarray(size, float)[observed]
    variance: Any = np.where(degrees > 0, areas.variance, 0)
    family: Any
    if name == "yllm":
        family = _log_linear(size)
    else:
        scale: Any = np.full(len(size), prior.scale / data.units.scale**2) if name == "ycm" else 1 / size
        family = (
            InverseGamma(prior.shape, scale, fractional=bool(prior.shape + (degrees.min() + 1) / 2 < 1))
            if name == "ycm"
            else InverseGamma(2.0, scale, (1.0, 0.0))
        )
    fields: tuple[Any, ...] = (
        areas._replace(variance=first_guess(variance, degrees, size)),
        np.maximum(np.cumsum(observed) - 1, 0),
        degrees,
        degrees * variance,
        family,
    )
    base = fay_herriot.Data(*options.cast((data.areas, data.prior), dtype), data.units)
    tuned = log_linear.kernel if name == "yllm" else conjugate.kernel
    kernel, warmup = (gibbs.kernel, 1000) if sampler == "gibbs" else (tuned, 100)
    return Job(
        kernel,
        Data(base, *options.cast(fields, dtype)),
        width=4 * len(size),
        warmup=warmup,
        positive=frozenset({"area_variance", "sampling_variance", *labels(name, size)} - {"delta"}),
    )
