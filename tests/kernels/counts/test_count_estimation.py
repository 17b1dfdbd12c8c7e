"""The classical fits for counts against dense textbook versions."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special

from sae_jax.engine.compiled import call
from sae_jax.errors import ConvergenceWarning, InputWarning
from sae_jax.models.counts.results import results
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Method
from sae_kernels.core.priors import Prior
from sae_kernels.counts import model
from sae_kernels.counts.data import Cells, Data, Form, Population
from sae_kernels.counts.mse import Squares

M, CELLS = 16, 45  # the last area has no sample
LABELS = {"beta": ["one", "x"]}
slow = pytest.mark.slow


def problem(family, seed=0, sd=0.7, size=20.0, area_effect=True):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(M, dtype=np.int32), 3)
    design = np.column_stack([np.ones(3 * M), rng.normal(size=3 * M)])
    eta = (design @ [-1, 0.5] + sd * rng.normal(size=M)[area])[:CELLS]
    size = np.ceil(size * rng.uniform(0.1, 1, CELLS))
    if family == "poisson":
        total = 1.5 * rng.poisson(size * np.exp(eta) / 1.5)
    else:
        total = 1.0 * rng.binomial(size.astype(int), special.expit(eta))
    cells = Cells(total, size, design[:CELLS], area[:CELLS])
    population = Population(np.full(3 * M, 1 / 3), design, area)
    return Data(Form(family, area_effect), cells, population, np.arange(M) < M - 1, Prior(), np.eye(2))


def fit(data, method, overdispersion=False, squares=None):
    """The pure fit of bare cells, named as a model names it."""
    data = data._replace(form=replace(data.form, overdispersion=overdispersion))
    counts, method = cast(model.Standardised(data, squares and Squares(*squares)), "float64"), Method(method)
    estimates, found = call(model.fit, (None,), counts, method)
    prepared = SimpleNamespace(further=None, data=counts, layout=data, labels=LABELS)
    columns, parts = results(prepared, method, {"mse": "analytic"}, estimates, found)
    return SimpleNamespace(columns=columns, parts=parts, beta=found.fitted.beta, effects=found.fitted.effects)


def moments(data, eta):
    if data.form.family == "poisson":
        return (data.cells.size * np.exp(eta),) * 2
    mean = data.cells.size * special.expit(eta)
    return mean, mean * special.expit(-eta)


def dense_pql(data, overdispersion):
    """Wolfinger and O'Connell's iteration, with a step of REML scoring on the full covariance matrix."""
    total, _, x, area, _ = data.cells
    z, eta, components = np.eye(M)[area], np.full(CELLS, -1.0), np.array([0.5, 1.0])
    free = 1 + overdispersion
    for _ in range(300):
        mean, weight = moments(data, eta)
        response, parts = eta + (total - mean) / weight, [z @ z.T, np.diag(1 / weight)]
        inverse = np.linalg.inv(components[0] * parts[0] + components[1] * parts[1])
        covariance = np.linalg.inv(x.T @ inverse @ x)
        p = inverse - inverse @ x @ covariance @ x.T @ inverse
        beta, effects = covariance @ x.T @ inverse @ response, components[0] * z.T @ p @ response
        score = [response @ p @ a @ p @ response - np.trace(p @ a) for a in parts[:free]]
        information = np.array([[np.trace(p @ a @ p @ b) for a in parts[:free]] for b in parts[:free]])
        components[:free] += np.linalg.solve(information, score) / 2
        eta = x @ beta + z @ effects
    se = np.sqrt(np.r_[np.diag(covariance), 2 * np.diag(np.linalg.inv(information))])
    return np.r_[beta, components[:free]], se, effects


@pytest.mark.parametrize(
    ("family", "overdispersion"),
    [("binomial", False), ("poisson", True), pytest.param("poisson", False, marks=slow)],
)
def test_pql_is_the_dense_textbook_iteration(family, overdispersion):
    data = problem(family)
    result = fit(data, "pql", overdispersion=overdispersion)
    estimate, se, effects = dense_pql(data, overdispersion)
    np.testing.assert_allclose(result.parts["parameters"]["estimate"], estimate, rtol=1e-6)
    np.testing.assert_allclose(result.parts["parameters"]["se"], se, rtol=1e-6)
    np.testing.assert_allclose(result.effects, effects, atol=1e-6)


@pytest.mark.parametrize(("size", "sd"), [(20, 0.7), (3, 3.0)])
def test_laplace_maximises_its_approximation(size, sd):
    data = problem("binomial", size=size, sd=sd)
    total, trials, x, area, _ = data.cells

    def loss(point):
        variance, effects = np.exp(point[2]), np.zeros(M)
        for _ in range(100):
            eta = x @ point[:2] + effects[area]
            mean, weight = moments(data, eta)
            curvature = 1 + variance * np.bincount(area, weight, M)
            effects += np.clip(
                (variance * np.bincount(area, total - mean, M) - effects) / curvature, -0.3, 0.3
            )
        fit = total @ eta - trials @ np.logaddexp(0, eta)
        return effects @ effects / variance / 2 + np.log(curvature).sum() / 2 - fit

    best = optimize.minimize(loss, np.zeros(3), jac="3-point", options={"gtol": 1e-7})
    parts = fit(data, "laplace").parts
    np.testing.assert_allclose(parts["parameters"]["estimate"], [*best.x[:2], np.exp(best.x[2])], rtol=1e-5)
    assert parts["statistics"]["log_likelihood"] == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize(
    ("family", "method", "overdispersion"),
    [
        ("binomial", "pql", False),
        ("binomial", "laplace", False),
        ("poisson", "pql", True),
        pytest.param("poisson", "pql", False, marks=slow),
        pytest.param("poisson", "laplace", False, marks=slow),
    ],
)
def test_hard_data_converge_unaided(family, method, overdispersion):
    for seed in range(60):
        size = [6, 1e3, 1e9, np.repeat(np.geomspace(1, 1e9, M - 1), 3)][seed % 4]
        data = problem(family, seed, sd=[0, 0.5, 3][seed % 3], size=size)
        data.cells.total[:3] = 0
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            result = fit(data, method, overdispersion=overdispersion)
        estimate, se, lower, upper = result.columns.values()
        assert result.parts["convergence"].converged, seed
        assert (np.isfinite(se) & (se > 0) & (lower < estimate) & (estimate < upper)).all(), seed


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_a_variance_of_zero_and_separation_are_reported(method):
    data = problem("binomial")
    _, size, x, _, _ = cells = data.cells
    exact = data._replace(cells=cells._replace(total=size * special.expit(x @ [-1, 0.5])))
    with pytest.warns(InputWarning, match="estimated as 0"):
        result = fit(exact, method)
    np.testing.assert_allclose(result.parts["parameters"]["estimate"], [-1, 0.5, 0], rtol=1e-9)
    assert result.parts["convergence"].converged
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        result = fit(data._replace(cells=cells._replace(total=size * (x[:, 1] > 0))), method)
    assert not result.parts["convergence"].converged


def test_weighted_errors_are_the_sandwich_whatever_the_scale_of_the_weights():
    data = problem("binomial", size=1, area_effect=False)
    y, _, x, _, _ = data.cells
    w = np.random.default_rng(1).uniform(100, 900, CELLS)
    data = data._replace(cells=data.cells._replace(total=w * y, size=w))
    result = fit(data, "pql", squares=(w**2 * y, w**2))
    p = special.expit(x @ result.beta)
    scores = x * (w * (y - p))[:, None]
    np.testing.assert_allclose(scores.sum(0), 0, atol=1e-6)
    influence = scores @ np.linalg.inv(x.T * (w * p * (1 - p)) @ x)
    rows = data.population.design
    slope = special.expit(rows @ result.beta) * special.expit(-rows @ result.beta)
    gradient = (rows * slope[:, None]).reshape(M, 3, 2).mean(1)
    np.testing.assert_allclose(result.columns["se"], np.linalg.norm(influence @ gradient.T, axis=0))


@slow
@pytest.mark.parametrize(("family", "method"), [("binomial", "laplace"), ("poisson", "pql")])
def test_analytic_intervals_cover(family, method):
    """The mean over 400 data sets has a standard error under 0.005; the rest allows for 15 areas."""
    base, rng, covered = problem(family), np.random.default_rng(2), []
    _, size, x, area, _ = base.cells
    inverse = np.exp if family == "poisson" else special.expit
    for _ in range(400):
        means = inverse(base.population.design @ [-1, 0.5] + np.repeat(0.7 * rng.normal(size=M), 3))
        mean, truth = means[:CELLS], means.reshape(M, 3).mean(1)
        total = rng.poisson(size * mean) if family == "poisson" else rng.binomial(size.astype(int), mean)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", InputWarning)
            found = fit(base._replace(cells=Cells(1.0 * total, size, x, area)), method).columns
        covered.append((found["lower"] < truth) & (truth < found["upper"]))
    assert np.mean(covered) == pytest.approx(0.95, abs=0.025)
