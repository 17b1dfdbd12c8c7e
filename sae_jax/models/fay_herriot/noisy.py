"""Covariates measured with error: reading their variances, their samplers and views, and the moment fit."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data import columns
from sae_jax.data.formulas import Design
from sae_jax.engine.settings import Job
from sae_jax.errors import ConvergenceWarning, InputError, listing, warn
from sae_jax.models.area_level.posterior import exact_areas
from sae_jax.models.classical import columns_of, correlations, inference, variance_interval
from sae_jax.models.prepared import Prepared, Results, Sampler, View
from sae_kernels.core import collapsed
from sae_kernels.core.model import Estimates, Shared
from sae_kernels.fay_herriot.data import Data
from sae_kernels.fay_herriot.model import noisy_posterior
from sae_kernels.fay_herriot.noisy_moments import Moments
from sae_kernels.fay_herriot.survey import Remeasuring, remeasured


def _terms_with(name: str, names: Any) -> list[str]:
    """The columns of a design whose names mention a covariate."""
    return [each for each in names if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", each)]


def read_variances(given: Any, frame: pd.DataFrame, design: Design, labels: np.ndarray) -> np.ndarray:
    """(areas, p): the variance of the error in each entry of the design."""
    if not isinstance(given, Mapping) or not all(isinstance(x, str) for pair in given.items() for x in pair):
        raise InputError(
            "covariate_variance must map each covariate to its column of variances, as in "
            f"{{'x': 'x_variance'}}; not {given!r}."
        )
    variances = np.zeros(design.matrix.shape)
    for name, column in given.items():
        if name not in design.names or np.ptp(design.matrix[:, design.names.index(name)]) == 0:
            raise InputError(
                f"covariate_variance names {name!r}, which is not a numeric covariate of the formula. Its "
                f"terms are {listing(design.names)}. For a transformed covariate, name the whole term and "
                "give the variance of that."
            )
        if others := [each for each in _terms_with(name, design.names) if each != name]:
            raise InputError(
                f"Covariate {name!r} is measured with error, so it can enter the formula only once, as it "
                f"is. Take out {listing(others)}."
            )
        values = columns.numbers(frame, column, "covariate_variance", labels)
        fault = f"Column {column!r} (covariate_variance) is missing or negative"
        columns.refuse(~(values >= 0), labels, fault, "Give it, or 0 where the covariate is exact.")
        variances[:, design.names.index(name)] = values
    return variances


def check_signal(variances: np.ndarray, design: Design, observed: np.ndarray, to_coefficients: Any) -> None:
    """Refuse errors that account for all that the other covariates leave of one."""
    left = 1 / (to_coefficients**2).sum(1)
    for name, own, error in zip(design.names, left, variances[observed].mean(0), strict=True):
        if error >= own:
            raise InputError(
                f"The errors in covariate {name!r} have a mean variance of {error:.3g}, but apart from the "
                f"other terms it varies by only {own:.3g}, so nothing in it is signal. Check that "
                "covariate_variance gives variances, in its units; or drop it."
            )


def sampler(data: Data) -> Sampler:
    exact, width = exact_areas(data), 2 * len(data.areas.direct)
    job = Job(collapsed.kernel, None, width, 20, frozenset({"area_variance"}), exact)
    return Sampler(job, noisy_posterior, (), collapsed.Tuned.padded)


def view(model: Prepared, remeasured_names: tuple[str, ...], order: np.ndarray) -> View | None:
    """None if the model has a function of one of those covariates."""
    names = model.labels["beta"]
    if any(set(_terms_with(name, names)) - {name} for name in remeasured_names):
        return None
    chosen = np.array([[name == each for each in names] for name in remeasured_names], float)
    return View(remeasured, Remeasuring(model.layout, order, chosen @ model.layout.to_coefficients))


def results(model: Prepared, estimates: Estimates, found: Moments) -> Results:
    (areas, _, units), names, ids = model.data.data, model.labels["beta"], model.rows["area"]
    if not np.isfinite(found.area_variance):
        raise InputError(
            "The moment equations have no solution: under their weights the errors in "
            f"{listing(model.remeasured)} are as large as the covariates' own variation. Use sample(), or "
            "drop a covariate."
        )
    if not found.converged:
        warn(
            "The moment equations did not converge, so do not use this fit. Use sample().", ConvergenceWarning
        )
    if found.area_variance == 0:
        warn(
            "The area variance is estimated as 0, so only the errors in the covariates keep the estimates "
            "from being synthetic, and their own errors may be too small. sample() (--method mcmc) allows "
            "for a positive value."
        )
    if found.essential.any():
        warn(
            f"Without area(s) {listing(ids[found.essential])} the moment equations have no solution, so the "
            "jackknife leaves those replicates out, and its errors may be too small. Use sample()."
        )
    if found.uncorrected.any():
        warn(
            f"The MSE of area(s) {listing(ids[found.uncorrected])} leaves out the jackknife's correction for "
            "bias, which would make it impossibly small."
        )
    square, degrees, of_beta = (
        float(units.scale) ** 2,
        areas.observed.sum() - len(names),
        found.covariance[:-1, :-1],
    )
    variance = variance_interval(
        square * found.area_variance, square * found.covariance[-1, -1] ** 0.5, degrees
    )
    se = np.sqrt(((units.to_coefficients @ of_beta) * units.to_coefficients).sum(1))
    beta, freedom = units.coefficients(found.beta), np.full(len(names), float(degrees))
    parts = inference(names, beta, se, freedom, {"area_variance": variance}, found.converged)
    return columns_of(estimates), parts | correlations(
        Shared(found.kept[:, None] * areas.design, of_beta, found.mse)
    )
