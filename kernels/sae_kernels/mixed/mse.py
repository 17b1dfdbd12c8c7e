"""Errors of a multilevel fit: the MSE of Prasad and Rao (1990), and of Datta and Lahiri (2000) after ML.

The variance of y is linear in the entries of the effects' covariances. In those, the information is half the
curvature of a log determinant, and g3 is half that of g1 along the inverse information. So derivatives of the
normal algebra give every term, whatever the groupings are. A model for counts takes its working linear model.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.model import Shared
from sae_kernels.core.newton import derivatives, inverse_curvature
from sae_kernels.core.regression import lower_root
from sae_kernels.mixed.estimation import Fitted, resolutions, sampling_variance, scales_of, triangles
from sae_kernels.mixed.gaussian import Conditional, condition
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Targets
from sae_kernels.mixed.sites import Summary
from sae_kernels.mixed.structure import NOISE
from sae_kernels.mixed.tuning import Linearised

_INSIDE = 3e-3  # derivatives are taken this far from the estimates, so that no difference leaves their range


class Details(NamedTuple):
    """Of a fit with spatial or multilevel effects, in standard units."""

    beta: Any  # (p,)
    beta_covariance: Any  # (p, p)
    #: (p, p, d): its derivatives in d independent, standard errors of the parameters.
    beta_slopes: Any
    #: The other parameters, and their standard errors, by name.
    values: dict[str, Any]
    errors: dict[str, Any]
    shared: Shared  # with the MSE of the targets
    g1: Any  # (m,)
    log_likelihood: Any
    residuals: Any  # (m,)
    spatial: Any = None  # (m,): the effect


def deletion_residuals(given: Conditional, summary: Summary) -> Any:
    """(m,): each area's mean less its prediction from all other data, in standard deviations, or NaN."""
    xp, effects = namespace(given), given.mean()
    contrast = (summary.root * np.array(given.form.loads)).sum(-1)[..., None]
    local, columns = (contrast * summary.root).sum(1), (contrast * summary.columns).sum(1)
    fitted = Targets(local, columns[:, :-1])
    whole = given.scales.noise * (contrast**2).sum((1, 2))
    variance = whole - fitted.variances(given.covariance())
    known = (whole > 1e-30) & (variance > 1e-13 * whole)
    return xp.where(
        known, (columns[:, -1] - fitted.predict(effects)) / xp.sqrt(xp.where(known, variance, 1)), np.nan
    )


def errors(problem: Problem, fitted: Fitted, targets: Targets, method: str, remainder: Any = 0) -> Details:
    """Each target has a further error, whose variance is the ``remainder`` (m,) times the rows' variance."""
    xp, form, width = namespace(problem), problem.form, problem.form.width
    if problem.likelihood is None:
        summary = problem.sites.summary(problem.rows, form)
    else:
        summary = Linearised.about(problem, problem.rows.predict(fitted.effects)).summary
    covariances = [dot(root, root.T) for root in fitted.roots]
    least = resolutions(
        problem, fitted.noise * sampling_variance(summary), covariances[0][0, 0] * len(form.local)
    )
    units = [xp.sqrt(own.diagonal() + floor) for own, floor in zip(covariances, least, strict=True)]

    def described(matrices: list[Any], noise: Any) -> dict[str, Any]:
        each = (effect.described(own) for effect, own in zip(form.effects, matrices, strict=True))  # type: ignore[attr-defined]
        return {name: x for own in each for name, x in own.items()} | ({NOISE: noise} if form.noise else {})

    def parts(given: Conditional) -> tuple[Any, Any, Any]:
        """g1, the loadings of the targets, and the covariance of β."""
        covariance = given.covariance()
        loadings, root = targets.loadings(covariance), covariance.root[width:]
        g1 = (
            targets.variances(covariance) - (loadings[:, width:] ** 2).sum(1) + remainder * given.scales.noise
        )
        return g1, loadings, dot(root, root.T)

    def nearby(change: Any) -> Any:
        moved = [
            own + unit[:, None] * (lower + xp.tril(lower, -1).T + _INSIDE * np.eye(len(own))) * unit
            for own, unit, lower in zip(covariances, units, triangles(form, change), strict=True)
        ]
        noise = fitted.noise * (1 + form.noise * change[-1])
        given = condition(problem, summary, scales_of(form, tuple(map(lower_root, moved)), noise))
        (g1, _, of_beta), values = parts(given), described(moved, noise)
        scalars = given.log_determinant, given.log_determinant_of_beta, *(values[x] for x in form.parameters)
        return xp.concatenate([xp.stack(scalars), g1, of_beta.ravel()])

    _, gradient, hessian = derivatives(nearby, xp.zeros(len(form.parameters)))
    named, areas = slice(2, end := 2 + len(form.parameters)), slice(end, end + form.areas)
    full, restricted = (inverse_curvature(own / 2, 0.05) for own in (hessian[1] - hessian[0], -hessian[0]))
    given = condition(problem, summary, scales_of(form, fitted.roots, fitted.noise))
    g1, loadings, of_beta = parts(given)
    inverse = dot(full, full.T)
    mse = g1 + (loadings[:, width:] ** 2).sum(1) + xp.maximum(-(hessian[areas] * inverse).sum((1, 2)), 0)
    if unrestricted := method in ("ml", "laplace"):
        mse = mse + xp.maximum(-dot(gradient[areas], dot(inverse, gradient[1])) / 2, -g1 / 2)
    spreads = xp.sqrt((dot(gradient[named], full if unrestricted else restricted) ** 2).sum(1))
    return Details(
        fitted.effects.shared[width:],
        of_beta,
        dot(gradient[areas.stop :], restricted).reshape(*of_beta.shape, -1),
        described(covariances, fitted.noise),
        dict(zip(form.parameters, spreads, strict=True)),
        Shared(loadings, None, mse),
        g1,
        fitted.log_likelihood,
        deletion_residuals(given, summary),
    )
