"""The Fay-Herriot model as pure functions: y ~ N(θ, ψ) and θ ~ N(x'β, A), for areas (m,) (You 2022, §2)."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_kernels.core.arrays import cast, masked, median, namespace, standard_deviation
from sae_kernels.core.collapsed import Tuned
from sae_kernels.core.linalg import combine, dot
from sae_kernels.core.model import Estimates, Method, Sample
from sae_kernels.core.padding import pad
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import least_squares, whitening
from sae_kernels.core.transforms import back_transform, back_transformed_moments, squared_slope
from sae_kernels.core.units import Units
from sae_kernels.effects.heavy_tailed import HeavyTailed
from sae_kernels.fay_herriot import mixed, noisy, noisy_moments, quadrature
from sae_kernels.fay_herriot.data import Areas, Data
from sae_kernels.fay_herriot.eblup import Eblup, eblup
from sae_kernels.fay_herriot.mse import bootstrap_mse, kenward_roger
from sae_kernels.fay_herriot.robust import Robust
from sae_kernels.fay_herriot.survey import Layout, read
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.structure import area_effects


class Parameters(NamedTuple):
    """Of a simulation, on the model's scale. The vectors are (areas,)."""

    mean: Any  # x'β
    area_variance: Any
    #: The true sampling variance; or its median under "yllm", or its inverse gamma's scale under "stkm".
    variance: Any
    log_sd: Any = None  # under "yllm", of its logarithm
    degrees: Any = None  # of a reported variance that is a scaled χ²
    scatter: Any = None  # the standard deviation of the logarithm of one that is smoothed
    shift: Any = None  # how far the mean of that logarithm lies below the true one
    others: Any = None  # by name, the parameters of the layout's structure


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    """Noisy covariates are taken as true, and the sample's ``records`` (areas, q) are new errors in them."""
    shape, kind, name = parameters.mean.shape, layout.form.variances, layout.form.transform
    effect, error = source.normal(shape), source.normal(shape)
    xp, true = namespace(effect), parameters.variance
    if kind == "yllm":
        true = true * xp.exp(parameters.log_sd * source.normal(shape))
    elif kind == "stkm":
        true = true / source.gamma(2, shape)
    reported = true
    if parameters.scatter is not None:
        noise = xp.exp(parameters.scatter * source.normal(shape) - parameters.shift)
        reported = xp.where(true == 0, 0, true * noise)
    elif parameters.degrees is not None:
        half = xp.where(parameters.degrees > 0, parameters.degrees, 1) / 2
        lacking = np.nan if kind in ("yllm", "stkm") else true
        reported = xp.where(parameters.degrees > 0, true * source.gamma(half) / half, lacking)
    if (heavy := layout.form.effect) is not None:
        effect = effect * xp.sqrt(heavy.local_variances(source, shape))
    theta = parameters.mean + area_effects(source, layout.structure, parameters, effect)
    direct = back_transform(name, theta + xp.sqrt(true) * error)
    errors = layout.covariate_variance
    errors = None if errors is None else xp.sqrt(errors) * source.normal(errors.shape)
    return Sample(back_transform(name, theta), direct, reported * squared_slope(name, direct), errors)


class Standardised(NamedTuple):
    data: Data
    #: Where the sampling variances are estimates: as in the ``Survey`` and the ``Layout``. Else None.
    degrees: Any
    size: Any
    variance_prior: VariancePrior | None
    problem: Problem | None = None  # with spatial or multilevel effects
    noise: noisy.Noise | None = None  # with covariates that are measured with error

    def padded(self) -> "Standardised":
        data = self.data.padded()
        m = len(data.areas.direct)
        return Standardised(data, pad(self.degrees, m), pad(self.size, m), self.variance_prior)


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    """Take out the least squares fit and divide by the spread, so that no kernel sees the user's units."""
    value, variance, observed, degrees, _, valid = read(sample, layout)
    xp, design, count = namespace(value, layout), masked(layout.present, layout.design), observed.sum()
    coefficients = least_squares(design, value, observed)
    residual = masked(observed, value - combine(design, coefficients))
    squares = masked(observed, residual**2 + variance)
    typical = median(squares, observed)
    scale = xp.sqrt(xp.where(typical > 0, typical, squares.sum() / count))
    spread = standard_deviation(value, observed)
    spread = xp.where(spread > 0, spread, scale)
    data = Data(
        Areas(residual / scale, masked(observed, variance / scale**2, 1), design, observed),
        Prior(layout.prior.given(spread).rescaled(scale)),
        Units.about(design, coefficients, scale, layout.to_coefficients, layout.form.transform),
    )
    valid &= (count > design.shape[1]) & (scale > 0) & (scale < np.inf)
    size = None if degrees is None else degrees + 1 if layout.size is None else layout.size
    problem = None if layout.structure is None else mixed.problem(data, layout.structure, spread)
    noise = None
    if layout.form.noisy:
        noise = noisy.Noise.of(layout.covariate_variance, layout.form.noisy, layout.present, data)
    return Standardised(data, degrees, size, layout.variance_prior, problem, noise), valid


class Details(NamedTuple):
    eblup: Eblup
    #: Kenward and Roger's, for the user's coefficients.
    beta_se: Array
    beta_degrees: Array


def _restored(units: Units, estimate: Any, mse: Any, g1: Any, converged: Any) -> Estimates:
    """From an EBLUP and its g1 in standard units, and its MSE on the model's scale."""
    name, centre = units.transform, units.origin + units.scale * estimate
    estimates = Estimates.normal(centre, mse**0.5, converged)
    if name is None:
        return estimates
    lower, upper = (back_transform(name, limit) for limit in (estimates.lower, estimates.upper))
    mean = back_transformed_moments(name, centre, units.scale**2 * g1)[0]
    return Estimates(mean, back_transformed_moments(name, centre, mse)[1] ** 0.5, lower, upper, converged)


def fit(key: Array, survey: Standardised, method: Method) -> tuple[Estimates, Any]:
    """The EBLUP, with the information named by the method's variant; or the posterior by quadrature."""
    (areas, prior), units = cast(survey.data[:2], method.dtype), survey.data.units
    origin, scale, name = units.origin, units.scale, units.transform
    if method.name == "quadrature":
        found = quadrature.posterior(
            areas, prior, name, origin, scale, units.to_coefficients, units.coefficient_origin
        )
        return Estimates._make([*found.theta, ~jnp.isnan(jnp.stack(found.theta)).any()]), found
    degrees = (
        None if survey.degrees is None else namespace(survey).where(survey.degrees > 0, survey.degrees, 1)
    )
    if survey.noise is not None:
        solved = noisy_moments.fit(survey.data.areas, survey.noise, degrees)
        return _restored(units, solved.estimate, scale**2 * solved.mse, solved.g1, solved.converged), solved
    if survey.problem is not None:
        estimate, details, converged = mixed.fit(survey.problem, method.name, degrees)
        return _restored(units, estimate, scale**2 * details.shared.mse, details.g1, converged), details
    fitted = eblup(areas, method.name, information=method.variant, degrees=degrees)

    def bootstrap(name: str | None) -> Array:
        return bootstrap_mse(key, areas, fitted, method.name, method.replicates, name, origin, scale)

    mse = bootstrap(None) if method.replicates else scale**2 * fitted.mse
    g1 = fitted.area_variance * (1 - fitted.shrinkage)
    estimates = _restored(units, fitted.estimate, mse, g1, fitted.converged)
    if name is not None and method.replicates:
        estimates = estimates._replace(se=jnp.sqrt(bootstrap(name)))
    return estimates, Details(fitted, *kenward_roger(areas, fitted.area_variance, units.to_coefficients))


def posterior(survey: Standardised, dtype: str, orthonormal: bool) -> tuple[Data, Any]:
    """With ``orthonormal``, X'X = m·I over the areas now in the fit, as the Gibbs cycles need."""
    areas, prior, units = survey.data
    if orthonormal:
        rotation = whitening(areas.design, areas.observed)
        areas = areas._replace(design=dot(areas.design, rotation))
        units = replace(units, to_coefficients=dot(units.to_coefficients, rotation))
    variance: Any = prior.variance
    proper = (variance.rate > 0) | (areas.observed.sum() - areas.design.shape[1] > -2 * variance.shape)
    return Data(areas, prior, units).in_dtype(dtype), proper


def robust_posterior(survey: Standardised, dtype: str, effect: HeavyTailed) -> tuple[Robust, Any]:
    data, proper = posterior(survey, dtype, orthonormal=False)
    return Robust(data, effect), proper


def noisy_posterior(survey: Standardised, dtype: str) -> tuple[Tuned, Any]:
    data, proper = posterior(survey, "float64", orthonormal=False)
    assert survey.noise is not None
    return noisy.tuned(data, survey.noise, dtype), proper
