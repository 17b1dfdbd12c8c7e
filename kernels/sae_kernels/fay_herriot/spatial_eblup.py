"""The EBLUP (m,) of Fay-Herriot with a SAR effect, by REML (Pratesi and Salvati 2008).

Its MSE is g1 + g2 + 2·g3 − g4 (Singh, Shukla and Kundu 2005). With the effect's precision C/A, the weights D
= 1/ψ and H = C + AD, every term is a product of a few solves with the banded C and H. They are made for a few
hundred areas at a time, so the memory grows as the band does.
"""

from typing import Any

from sae_kernels.core.arrays import in_turn, namespace
from sae_kernels.core.banded import Factor
from sae_kernels.core.linalg import dot
from sae_kernels.core.model import Shared
from sae_kernels.core.newton import maximise
from sae_kernels.effects.sar import CORRELATION
from sae_kernels.mixed.estimation import TOLERANCE, sampling_variance
from sae_kernels.mixed.gaussian import condition
from sae_kernels.mixed.mse import Details, deletion_residuals
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects
from sae_kernels.mixed.structure import AREA

EDGE = 0.999  # of the estimate of ρ
_COLUMNS = 256


def _terms(problem: Problem, posterior: Factor, variance: Any, rho: Any, synthetic: Any) -> tuple[Any, ...]:
    """The forms (m, 2, 2) of g3 and of g4, and twice the REML information, all in (A, ρ).

    ``synthetic`` (m, p) is X times a root of the covariance of β.
    """
    xp, graph, size = namespace(problem), problem.graph, problem.graph.both.size
    prior, slope = graph.links(rho).factor(xp.ones(size))[0], graph.slope(rho)
    weight = graph.order.placed(problem.sites.weight)[:, None]

    def changes(columns: Any) -> tuple[tuple[Any, Any], Any]:
        """With E = H⁻¹·columns: both derivatives of Var(u) times CE; and the slope of C times E."""
        solved = posterior.solve(columns)
        sloped = slope.times(solved)
        return (solved, prior.solve(sloped) * -variance), sloped

    def forms(pair: tuple[Any, Any]) -> tuple[Any, Any, Any]:
        """The columns' products (c, 2, 2) under D and under V⁻¹ = D − A·DH⁻¹D; and L⁻¹D times the second."""
        weighted = [weight * each for each in pair]
        half = [posterior.forward(each) for each in weighted]
        plain = _products(pair, weighted)
        return plain, plain - variance * _products(half, half), half[1]

    def of_areas(places: Any) -> tuple[Any, Any, Any]:
        identity = 1.0 * (xp.arange(size)[:, None] == places)
        (solved, moved), sloped = changes(identity)
        plain, g3, half = forms((solved, moved))
        lag = variance * _columnwise(solved, graph.square.times(solved))
        g4 = _symmetric(0 * lag, -_columnwise(solved, sloped) / 2, -_columnwise(moved, sloped) - lag)
        # Row i of V⁻¹ times a derivative is D_i times column i of the pair. Only for A is that symmetric.
        crossed = -variance * _columnwise(half, posterior.forward(slope.times(prior.solve(identity))))
        return (
            g3,
            g4,
            dot(weight[:, 0], identity)[:, None, None] * _symmetric(plain[:, 0, 0], plain[:, 0, 1], crossed),
        )

    batches = -(-size // _COLUMNS)
    places = xp.arange(batches * -(-size // batches)).reshape(batches, -1)
    g3, g4, traces = (each.reshape(-1, 2, 2) for each in in_turn(of_areas, places))
    pair = changes(pulled := weight * graph.order.placed(synthetic))[0]
    projected = pulled - variance * weight * pair[0]  # V⁻¹ times the synthetic columns
    squares = xp.stack([dot(projected.T, each) for each in pair])
    information = traces.sum(0) - 2 * forms(pair)[1].sum(0) + (squares[:, None] * squares).sum((2, 3))
    return g3[graph.order.place], g4[graph.order.place], information


def _columnwise(left: Any, right: Any) -> Any:
    return namespace(left).einsum("ij,ij->j", left, right)


def _symmetric(a: Any, b: Any, c: Any) -> Any:
    return namespace(a).stack([a, b, b, c], -1).reshape(*a.shape, 2, 2)


def _products(left: Any, right: Any) -> Any:
    return _symmetric(*(_columnwise(left[i], right[j]) for i, j in ((0, 0), (0, 1), (1, 1))))


def _covariance(doubled: Any) -> Any:
    """Of A and ρ, from twice their information. That of ρ vanishes with A, so its variance is held to 1."""
    xp, (a, b, _, c) = namespace(doubled), doubled.ravel() / 2
    left = xp.maximum(c - b**2 / a, 1)
    return _symmetric(1 / a + (b / a) ** 2 / left, -b / a / left, 1 / left)


def fit(problem: Problem) -> tuple[Effects, Details, Any]:
    xp, form, summary = namespace(problem), problem.form, problem.sites.summary(problem.rows, problem.form)
    unit = sampling_variance(summary)

    def values(point: Any) -> dict[str, Any]:
        return {AREA: unit * xp.sinh(point[0]) ** 2, CORRELATION: EDGE * xp.sin(point[1])}

    def objective(point: Any, _: None) -> Any:
        return condition(problem, summary, form.scales(values(point))).log_marginal

    start = xp.array([xp.arcsinh(xp.sqrt(0.5 / unit)), 0.6])
    found = maximise(objective, lambda *_: (None, xp.array(True)), start, None, TOLERANCE)
    estimates = values(xp.where(abs(found.point[0]) < 1e-3, 0, found.point))
    given = condition(problem, summary, form.scales(estimates))
    effects, covariance = given.mean(), given.covariance()
    synthetic = dot(problem.rows.design, covariance.root)
    g3, g4, information = _terms(
        problem, given.field.factor, estimates[AREA], estimates[CORRELATION], synthetic
    )
    inverse = _covariance(information)
    g1, loadings = covariance.own[:, 0, 0], synthetic + dot(covariance.follow[:, 0], covariance.root)
    naive = g1 + (loadings**2).sum(1)
    mse = xp.maximum(naive + ((2 * g3 - g4) * inverse).sum((1, 2)), naive / 2)
    of_beta = dot(covariance.root, covariance.root.T)
    details = Details(
        effects.shared,
        of_beta,
        None,
        estimates,
        dict(zip(estimates, xp.sqrt(inverse.diagonal()), strict=True)),
        Shared(None, None, mse),
        g1,
        given.log_profile,
        deletion_residuals(given, summary),
        effects.spatial,
    )
    return effects, details, found.converged & xp.isfinite(mse).all()
