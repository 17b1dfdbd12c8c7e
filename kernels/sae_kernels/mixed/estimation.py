"""The variances of multilevel effects, by REML, ML, pseudo-likelihood or Laplace's approximation.

As in lme4 (Bates et al. 2015), the variables are the entries of each covariance's Cholesky factor. They are
free, and a variance of 0 or a correlation of ±1 is an ordinary maximum in them.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import median, namespace, while_loop
from sae_kernels.core.linalg import dot
from sae_kernels.core.newton import maximise
from sae_kernels.mixed.gaussian import condition
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects
from sae_kernels.mixed.sites import Summary
from sae_kernels.mixed.structure import Form, Scales
from sae_kernels.mixed.tuning import Linearised

TOLERANCE = 1e-6  # of the log likelihood, before a last step that squares the error
_NEGLIGIBLE = 1e-3  # an entry of a factor, over a typical sampling error, that is taken for 0
_MOST_STEPS = 60


class Fitted(NamedTuple):
    roots: tuple[Any, ...]  # of the covariance of each of the form's effects
    noise: Any
    effects: Effects
    log_likelihood: Any  # the full one, or Laplace's, without its constant
    converged: Any


def scales_of(form: Form, roots: tuple[Any, ...], noise: Any) -> Scales:
    local = roots[0] if form.local else namespace(roots).zeros((1, 1))
    return Scales(local, tuple(roots[len(form.local) :]), noise)


def sampling_variance(summary: Summary) -> Any:
    """A typical one, of an area's mean."""
    weight = summary.root[:, 0, 0] ** 2
    return median(1 / weight, weight > 1e-30)


def resolutions(problem: Problem, variance: Any, area_variance: Any = 0) -> list[Any]:
    """For each effect, the variances (k,) that can just be told from 0, given the ``sampling_variance``."""
    form, xp = problem.form, namespace(problem)
    sizes = [variance] * len(form.local) + [(variance + area_variance) * n / form.areas for n in form.levels]
    return [
        size / xp.array([problem.spreads[name] for name in effect.variances])
        for size, effect in zip(sizes, form.effects, strict=True)
    ]


def triangles(form: Form, point: Any) -> list[Any]:
    """A lower triangular matrix for each effect, from the first entries of a vector."""
    matrices, start = [], 0
    for size in (len(effect.variances) for effect in form.effects):
        rows, columns = np.indices((size, size))
        matrices.append((rows >= columns) * point[start + rows * (rows + 1) // 2 + np.minimum(columns, rows)])
        start += size * (size + 1) // 2
    return matrices


def _laplace(problem: Problem, scales: Scales, start: Linearised) -> tuple[Any, Linearised, Effects, Any]:
    """The approximation at its best β, the sites and the effects there, and whether those were found.

    Newton's steps find the joint mode. The determinant's own slope in β moves it by a few whitened steps.
    """
    xp, form, rows = namespace(scales), problem.form, problem.rows

    def step(state: tuple) -> tuple:
        _, old, _, _, count = state
        given = condition(problem, old.summary, scales)
        covariance, of_beta = given.covariance(), np.arange(len(given.score)) >= form.width
        leverage = rows.variances(covariance._replace(root=covariance.root * ~of_beta))
        slopes = rows.targets(-problem.likelihood.third(old.eta) * leverage / 2, form.areas, form.width)
        shift = of_beta * slopes.loadings(covariance).sum(0)
        effects = given.draw(xp.concatenate([shift, xp.zeros(given.size - len(shift))]))
        eta = rows.predict(effects)
        excess = problem.likelihood.log_density(eta) - old.sites.log_density(eta)
        new, change = old.towards(problem, eta)
        return given.log_profile + excess - dot(shift, shift) / 2, new, effects, abs(change).max(), count + 1

    blank = Effects(xp.zeros((form.areas, len(form.loads))), xp.zeros(form.width + rows.design.shape[1]))
    first = xp.zeros(()), start, blank, xp.ones(()), xp.array(0)
    value, last, effects, change, _ = while_loop(lambda x: (x[3] > 1e-9) & (x[4] < _MOST_STEPS), step, first)
    return value, last, effects, change < 1e-6


def estimate(problem: Problem, method: str) -> Fitted:
    """By "reml" or "ml" under a normal likelihood; else by "pql", which is REML at the mode, or "laplace"."""
    xp, form, first = namespace(problem), problem.form, Linearised.first(problem, averaged=False)
    units = [xp.sqrt(each) for each in resolutions(problem, sampling_variance(first.summary))]

    def parameters(point: Any) -> tuple[tuple[Any, ...], Any]:
        roots = (
            unit[:, None] * root for unit, root in zip(units, triangles(form, xp.sinh(point)), strict=True)
        )
        return tuple(roots), xp.exp(point[-1]) if form.noise else 1.0

    def objective(point: Any, about: Linearised) -> Any:
        scales = scales_of(form, *parameters(point))
        if method == "laplace":
            return _laplace(problem, scales, about)[0]
        given = condition(problem, about.summary, scales)
        return given.log_profile if method == "ml" else given.log_marginal

    def refresh(point: Any, old: Linearised) -> tuple[Linearised, Any]:
        scales = scales_of(form, *parameters(point))
        if method == "laplace":
            return _laplace(problem, scales, old)[1::2]
        if problem.likelihood is None:
            return old, xp.array(True)
        new, change = old.towards(
            problem, problem.rows.predict(condition(problem, old.summary, scales).mean())
        )
        return new, abs(change).max() < 1e-8

    diagonals = [
        xp.diag(
            xp.arcsinh(0.4 / (unit * xp.sqrt(xp.array([problem.spreads[name] for name in effect.variances]))))
        )
        for unit, effect in zip(units, form.effects, strict=True)
    ]
    start = xp.concatenate(
        [*(each[np.tril_indices(len(each))] for each in diagonals), xp.full(1 * form.noise, -0.3)]
    )
    found = maximise(objective, refresh, start, first, TOLERANCE)
    negligible = (abs(found.point) < _NEGLIGIBLE) & (np.arange(len(start)) < len(start) - form.noise)
    roots, noise = parameters(xp.where(negligible, 0, found.point))
    if method == "laplace":
        value, _, effects, _ = _laplace(problem, scales_of(form, roots, noise), found.context)
    else:
        given = condition(problem, found.context.summary, scales_of(form, roots, noise))
        value, effects = given.log_profile, given.mean()
    return Fitted(roots, noise, effects, value, found.converged & xp.isfinite(value))
