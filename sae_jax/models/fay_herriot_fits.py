"""Fay-Herriot without MCMC: the kernels' results, named and in the user's units."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from sae_jax.engine.convergence import Convergence
from sae_jax.errors import listing, warn
from sae_jax.models.classical import coefficient_tests, criteria, search_warnings, variance_interval
from sae_jax.models.options import namespace
from sae_jax.results.summaries import NORMAL_QUANTILE, SUMMARY_COLUMNS, parameter_frame
from sae_kernels.core.transforms import back_transform, back_transformed_moments
from sae_kernels.fay_herriot import quadrature
from sae_kernels.fay_herriot.data import Data
from sae_kernels.fay_herriot.eblup import Eblup, eblup
from sae_kernels.fay_herriot.mse import bootstrap_mse, kenward_roger


def integrated(data: Data) -> quadrature.Posterior:
    areas, prior, units = data
    return quadrature.posterior(
        areas,
        prior,
        units.transform,
        units.origin,
        units.scale,
        units.to_coefficients,
        units.coefficient_origin,
    )


def eblup_columns(
    data: Data, fitted: Eblup, method: str, bootstrap: tuple[Any, int] | None
) -> tuple[Any, ...]:
    """The estimate, its se and its interval, in the user's units. ``bootstrap`` is a key and a count."""
    areas, _, units = data
    scale, transform = units.scale, units.transform

    def mse_on(transform: str | None) -> Any:
        assert bootstrap is not None
        key, replicates = bootstrap
        return bootstrap_mse(key, areas, fitted, method, replicates, transform, units.origin, scale)

    estimate = centre = units.origin + scale * fitted.estimate
    mse = mse_on(None) if bootstrap else scale**2 * fitted.mse
    margin = NORMAL_QUANTILE * namespace(mse).sqrt(mse)
    limits: Any = (centre - margin, centre + margin)
    if transform is not None:
        conditional_variance = scale**2 * fitted.area_variance * (1 - fitted.shrinkage)
        estimate = back_transformed_moments(transform, centre, conditional_variance)[0]
        mse = mse_on(transform) if bootstrap else back_transformed_moments(transform, centre, mse)[1]
        limits = [back_transform(transform, limit) for limit in limits]
    return estimate, namespace(mse).sqrt(mse), *limits


def by_quadrature(data: Data, names: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    with jax.enable_x64(True):
        posterior = integrated(data)
    theta, beta, area_variance = jax.device_get((posterior.theta, posterior.beta, posterior.area_variance))
    parameters = parameter_frame([*names, "area_variance"], np.column_stack([beta, area_variance]))
    convergence = Convergence(_optimised=not np.isnan(theta).any())
    return dict(zip(SUMMARY_COLUMNS, theta, strict=True)), {
        "parameters": parameters,
        "convergence": convergence,
    }


def by_eblup(
    data: Data,
    names: list[str],
    ids: pd.Series,
    method: str,
    settings: dict[str, Any],
    variance_degrees: np.ndarray | None = None,
) -> tuple[dict[str, Any], list[str], dict[str, Any]]:
    """The EBLUP. The degrees of freedom of the sampling variances, if given, add g4 to the analytic MSE."""
    areas, _, units = data
    g4_degrees: Any = (
        None if variance_degrees is None else np.where(variance_degrees > 0, variance_degrees, 1)
    )
    scale, bootstrap = float(units.scale), settings["mse"] == "bootstrap"
    with jax.enable_x64(True):
        fitted = jax.device_get(eblup(areas, method, information=settings["information"], degrees=g4_degrees))
        beta_se, degrees = jax.device_get(kenward_roger(areas, fitted.area_variance, units.to_coefficients))
        draws = (jax.random.key(settings["seed"]), settings["replicates"]) if bootstrap else None
        summary = eblup_columns(data, fitted, method, draws)
    columns = dict(zip(SUMMARY_COLUMNS, map(np.array, summary), strict=True))

    m, p = int(areas.observed.sum()), len(names)
    beta = units.coefficient_origin + units.to_coefficients @ fitted.beta
    coefficients, tests = coefficient_tests(names, beta, beta_se, degrees)
    variance = variance_interval(scale**2 * fitted.area_variance, scale**2 * fitted.area_variance_se, m - p)
    statistics = criteria(float(fitted.log_likelihood) - m * np.log(scale), p + 1, m)
    parts = {
        "parameters": parameter_frame([*names, "area_variance"], np.column_stack([coefficients, variance])),
        "tests": tests,
        "statistics": statistics,
        "convergence": Convergence(_optimised=bool(fitted.converged)),
    }

    warnings = search_warnings(fitted.converged)
    if fitted.area_variance < 1e-7:
        message = (
            "The area variance is estimated as 0, so the estimates are purely synthetic. For a positive "
            "value use method='adjusted', or the Bayesian method='quadrature' or sample() (--method mcmc)."
        )
        warnings.append(warn(message))
    if fitted.uncorrected.any() and not bootstrap:
        message = (
            f"The MSE of area(s) {listing(ids[fitted.uncorrected])} leaves out the correction for the bias "
            "of the area variance, which would make it impossibly small. mse='bootstrap' avoids this."
        )
        warnings.append(warn(message))
    return columns, warnings, parts
