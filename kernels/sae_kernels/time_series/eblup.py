"""The EBLUP of a panel under the identity link with fixed variances, by REML (Rao and Yu 1994).

With an AR(1) trend and random area effects it is theirs. It serves every other form of the effects too.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core.arrays import median, namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.model import Estimates, Method
from sae_kernels.core.newton import maximise
from sae_kernels.effects.autoregression import RHO
from sae_kernels.effects.effect import Effect, Parameters
from sae_kernels.effects.seasonal import waves
from sae_kernels.time_series.approximation import first_variances
from sae_kernels.time_series.marginal import Given, Panel
from sae_kernels.time_series.model import Standardised, on_whole_grid
from sae_kernels.time_series.whitening import covariance_of
from sae_kernels.vectors.eblup import Eblup, Part, Vectors, eblup

#: The largest autocorrelation. At 1 the trend's variance has no limit.
EDGE = 0.999
_TOLERANCE = 1e-7  # of the log likelihood, before a last step that squares the error
_NEGLIGIBLE = 1e-3  # a standard deviation, over the least that can be told from 0, that is taken for 0
_STEP = 1e-6  # of the difference in the autocorrelation


class Details(NamedTuple):
    parameters: dict[str, Any]  # in standard units
    eblup: Eblup
    adjusted: Estimates | None  # without the seasonal component


def _reml(panel: Panel) -> tuple[dict[str, Any], Any]:
    """In its variables, a variance of 0 or the edge of the autocorrelation is an ordinary maximum."""
    xp, form, sites = namespace(panel), panel.data.form, panel.own_sites()
    if not form.parameters:
        return {}, xp.array(True)
    seen, is_variance = panel.data.survey.observed, np.array(form.parameters) != RHO
    noise, between = median(sites.spread**2, seen), (sites.response**2).sum() / seen.sum()
    first = xp.exp(first_variances(form, xp.log(noise), xp.log(between), len(seen)) / 2)

    def parameters(point: Any) -> dict[str, Any]:
        values = xp.where(is_variance, (first * xp.sinh(point) / 4) ** 2, EDGE * xp.sin(point))
        return dict(zip(form.parameters, values, strict=True))

    def objective(point: Any, _: None) -> Any:
        return Given.at(parameters(point), sites, panel).marginal.log_density

    start = xp.where(is_variance, np.arcsinh(4), 0.5)
    found = maximise(objective, lambda *_: (None, xp.array(True)), start, None, _TOLERANCE)
    return parameters(
        xp.where(is_variance & (abs(found.point) < _NEGLIGIBLE), 0, found.point)
    ), found.converged


def _covariances(effects: tuple[Effect, ...], parameters: Parameters, periods: int) -> tuple[Any, Any]:
    """G (T, T) of some effects, and its slopes (d, T, T) in all the parameters."""
    xp = namespace(parameters)

    def slope(name: str) -> Any:
        own = [effect for effect in effects if name in effect.parameters]
        if name != RHO:
            return covariance_of(own, {**parameters, name: xp.ones(())}, periods)
        above, below = (
            covariance_of(own, {**parameters, RHO: parameters[RHO] + x}, periods) for x in (_STEP, -_STEP)
        )
        return (above - below) / (2 * _STEP)

    slopes = xp.array([slope(name) for name in parameters]).reshape(-1, periods, periods)
    return covariance_of(effects, parameters, periods), slopes


def predict(panel: Panel, parameters: Parameters) -> tuple[Estimates, Details]:
    """At given parameters, in standard units."""
    xp, data, form, sites = namespace(panel), panel.data, panel.data.form, panel.own_sites()
    periods, units, design = len(data.offset), data.units, data.design.T
    whole = Part(design, form.flat(periods), *_covariances(form.effects, parameters, periods))
    targets, offsets = [whole], [data.offset]
    if form.seasonal:
        others = tuple(effect for effect in form.effects if effect not in form.seasons)
        flat, common = (
            whole.flat * ~form.of_seasons(whole.flat.shape[1]),
            np.zeros((periods, len(data.design))),
        )
        if form.area_effect == "random":
            common[:, 1 - form.seasonal :] = waves(form.seasonal, periods)
        design = design - dot(common, units.to_coefficients) / units.scale
        targets.append(Part(design, flat, *_covariances(others, parameters, periods)))
        offsets.append(data.offset - dot(common, units.coefficient_origin)[:, None] / units.scale)
    survey = Vectors(sites.response.T, data.survey.observed.T, sites.spread.T, dot(panel.root, panel.root.mT))
    fitted, results = eblup(survey, whole, targets), []
    for offset, (estimate, mse, _) in zip(offsets, fitted.predictions, strict=True):
        estimate, se = (units.scale * x.ravel()[units.cells] for x in (offset + estimate.T, xp.sqrt(mse.T)))
        results.append(Estimates.normal(estimate, se, xp.isfinite(mse).all()))
    return results[0], Details(dict(parameters), fitted, results[1] if form.seasonal else None)


def fit(key: Array, standardised: Standardised, method: Method) -> tuple[Estimates, Details]:
    """The method's variant is the number of lags over which the sampling errors are correlated."""
    panel = on_whole_grid(standardised, standardised.data, int(method.variant))
    parameters, converged = _reml(panel)
    estimates, details = predict(panel, parameters)
    return estimates._replace(converged=estimates.converged & converged), details
