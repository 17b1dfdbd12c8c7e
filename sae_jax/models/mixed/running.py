"""Sampling and fitting a model with further effects, and the results under the user's names."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sae_jax.data.area_matching import match_areas
from sae_jax.errors import InputError, warn
from sae_jax.models.classical import (
    columns_of,
    correlation_interval,
    correlations,
    criteria,
    inference,
    satterthwaite,
    variance_interval,
    warn_of_edges,
    warn_of_failed_search,
)
from sae_jax.models.prepared import Prepared, Results, Sampler, on_host
from sae_kernels.core.model import Estimates
from sae_kernels.fay_herriot.spatial_eblup import EDGE
from sae_kernels.mixed import sampler as kernels
from sae_kernels.mixed import tuning
from sae_kernels.mixed.gaussian import condition
from sae_kernels.mixed.mse import Details, deletion_residuals
from sae_kernels.mixed.structure import NOISE, SPATIAL_EFFECT

_WIDEST = 4096  # a block of fewer steps than this gives would spend too long on its first factorisation


def sampler(model: Prepared, name: str, dtype: str, own: Sampler, problem_of: Callable[..., Any]) -> Sampler:
    """The model's ``own``, unless it has further effects. ``problem_of`` takes the data of that."""
    if not model.further:
        return own
    form = model.further.form
    if name == "gibbs":
        model.further.refuse("The published sampler", "Leave out sampler='gibbs'.")
    if dtype != "float64":
        warn("Spatial and multilevel effects are sampled in float64, which their factorisations need.")
    job = replace(
        own.job,
        kernel=kernels.kernel,
        width=min(2 * form.areas * len(form.loads) + form.width, _WIDEST),
        warmup=min(max(own.job.warmup, 20), 100),
        positive=frozenset(form.variances),
    )
    return Sampler(job, tuning.posterior, (own.posterior, problem_of, *own.arguments))


def of_draws(model: Prepared, tuned: tuning.Tuned, draws: Mapping[str, np.ndarray]) -> Results:
    """Further columns of the estimates, and arrays for the checks, at the centre of the parameters' draws."""
    problem, form = tuned.problem, tuned.problem.form
    values = {
        name: np.median(draws[name]) / problem.scale**2 if name in form.variances else draws[name].mean()
        for name in form.parameters
    }
    residuals = on_host(
        lambda: deletion_residuals(condition(problem, tuned.summary, form.scales(values)), tuned.summary)
    )
    spatial = draws[SPATIAL_EFFECT].mean((0, 1)) if form.spatial else None
    return _spatial_column(model, spatial), {"deletion_residuals": residuals}


def _spatial_column(model: Prepared, effect: Any) -> dict[str, Any]:
    return (
        {}
        if effect is None
        else {SPATIAL_EFFECT: effect[match_areas(model.rows["area"], model.further.ids, "area")]}
    )


def check_method(model: Prepared, name: str, options: Mapping[str, Any]) -> None:
    """Refuse a fit that the model's further effects do not have."""
    if not (further := model.further):
        return
    if further.spatial == "bym2":
        other = " For an EBLUP, set spatial='sar'." * (
            "reml" in model.definition.methods and "variance" in model.settings
        )
        raise InputError(f"The BYM2 effect is fitted by sample() (--method mcmc).{other}")
    if further.spatial and further.groups:
        raise InputError("A SAR effect with random terms beside it is fitted by sample() (--method mcmc).")
    allowed = ("reml",) if further.spatial else ("reml", "ml", "pql", "laplace")
    if name not in allowed:
        known = " or ".join(repr(each) for each in model.definition.methods if each in allowed)
        further.refuse(f"A fit by method={name!r}", f"Use {known}, or sample().")
    if options["mse"] == "bootstrap":
        further.refuse("The bootstrap", "Use mse='analytic', or sample().")


def results(
    model: Prepared,
    estimates: Estimates,
    found: Details,
    coefficients: tuple[Any, Any],
    scale: float,
    count: int | None,
    tested: bool,
) -> Results:
    """``coefficients`` are the origin and the rotation of the user's β.

    ``count`` is that of the observations, if the fit has a likelihood. The tests are t if ``tested``, else
    normal.
    """
    form, names, (origin, rotation) = model.further.form, model.labels["beta"], coefficients
    if not estimates.converged:
        warn_of_failed_search()
    else:
        warn_of_edges(found.values, form.variances, EDGE)
    sampled, table = int(model.rows["in_sample"].sum()), {}
    levels = {
        name: n for effect, n in zip(form.groups, form.levels, strict=True) for name in effect.variances
    }
    for name in (name for name in model.labels if name != "beta"):
        value, se = float(found.values[name]), float(found.errors[name])
        if name in form.variances:
            degrees = 2 * (value / se) ** 2 if name == NOISE else max(levels.get(name, sampled) - 1, 1)
            table[name] = variance_interval(scale**2 * value, scale**2 * se, degrees)
        else:
            table[name] = correlation_interval(value, se)

    variance = ((rotation @ found.beta_covariance) * rotation).sum(1)
    freedom = np.full(len(names), max(sampled - len(names), 1) if tested else np.inf)
    if tested and found.beta_slopes is not None:
        freedom = satterthwaite(variance, rotation, np.moveaxis(found.beta_slopes, 2, 0))
    parts = inference(
        names, origin + rotation @ found.beta, np.sqrt(variance), freedom, table, estimates.converged
    )
    if count is not None:
        log_likelihood = float(found.log_likelihood) - count * np.log(scale)
        parts["statistics"] = criteria(log_likelihood, len(names) + len(table), count)
    parts["arrays"] = {} if found.shared.gradient is None else correlations(found.shared)["arrays"]
    parts["arrays"] |= {"deletion_residuals": found.residuals}
    spatial = None if found.spatial is None else scale * found.spatial
    return columns_of(estimates) | _spatial_column(model, spatial), parts
