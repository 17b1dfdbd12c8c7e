import jax
import numpy as np
import pytest
from scipy import optimize, stats

from sae_kernels.fay_herriot.area_variance import estimate_area_variance
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.eblup import eblup

pytestmark = pytest.mark.usefixtures("x64")
METHODS = ["reml", "ml", "moment", "adjusted"]
N = 24


def simulate(seed, area_variance=1.0, spread=0.7, outside=3):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    variance = np.exp(spread * rng.normal(size=N))
    direct = design @ [0.3, -0.5] + np.sqrt(area_variance + variance) * rng.normal(size=N)
    return Areas(direct, variance, design, np.arange(N) >= outside)


def dense(a, areas):
    y, psi, x = (column[areas.observed] for column in areas[:3])
    w = np.diag(1 / (a + psi))
    covariance = np.linalg.inv(x.T @ w @ x)
    return y, x, w, covariance, w - w @ x @ covariance @ x.T @ w


def objective(a, areas, method):
    y, _, w, covariance, p = dense(a, areas)
    value = (np.log(np.diag(w)).sum() - y @ p @ y) / 2
    if method != "ml":
        value += np.linalg.slogdet(covariance)[1] / 2
    return value + np.log(a) if method == "adjusted" else value


def equation(a, areas, method):
    y, x, w, _, p = dense(a, areas)
    if method == "moment":
        return y @ p @ y - (x.shape[0] - x.shape[1])
    return y @ p @ p @ y - np.trace(w if method == "ml" else p) + (2 / a if method == "adjusted" else 0)


@pytest.mark.parametrize("method", METHODS)
def test_matches_the_dense_formulas(method):
    areas = simulate(0)
    a = optimize.brentq(equation, 1e-3, 100, (areas, method), xtol=1e-15)
    y, x, w, covariance, p = dense(a, areas)
    beta = covariance @ x.T @ w @ y
    gamma = np.where(areas.observed, a / (a + areas.variance), 0)
    m, t1, t2 = len(y), np.trace(w), np.trace(w @ w)
    variance = 2 * m / t1**2 if method == "moment" else 2 / t2
    bias = {
        "reml": 0,
        "ml": (np.trace(p) - t1) / t2,
        "moment": 2 * (m * t2 - t1**2) / t1**3,
        "adjusted": 2 / a / t2,
    }[method]
    synthetic = np.diag(areas.design @ covariance @ areas.design.T)
    mse = gamma * areas.variance + (1 - gamma) ** 2 * (synthetic + 2 * variance / (a + areas.variance) - bias)

    fit = eblup(areas, method)
    assert fit.converged and not fit.uncorrected.any()
    full = stats.multivariate_normal(x @ beta, np.linalg.inv(w)).logpdf(y)
    expected = {
        "area_variance": a,
        "area_variance_se": np.sqrt(variance),
        "beta": beta,
        "beta_covariance": covariance,
        "shrinkage": gamma,
        "estimate": gamma * areas.direct + (1 - gamma) * (areas.design @ beta),
        "mse": np.where(areas.observed, mse, a + synthetic - bias),
        "log_likelihood": full,
        "restricted_log_likelihood": objective(a, areas, "reml") - (m - 2) / 2 * np.log(2 * np.pi),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(fit, name), value, rtol=1e-11, err_msg=name)


@pytest.mark.parametrize("method", ["reml", "ml", "adjusted"])
def test_no_area_variance_beats_the_estimate_when_sampling_variances_vary_widely(method):
    for seed in range(12):
        areas = simulate(seed, area_variance=10.0 ** (seed % 6 - 4), spread=5.0)
        fit = eblup(areas, method)
        best = max(objective(a, areas, method) for a in np.geomspace(1e-8, 1e4, 150))
        assert fit.converged and objective(float(fit.area_variance), areas, method) >= best - 1e-7


def test_takes_the_higher_of_two_modes():
    grid, winners = np.geomspace(1e-5, 100, 400), set()
    for size in (3.0, 5.0):
        precise = np.arange(N) < 12
        direct = np.where(precise, 0.02, size) * (-1.0) ** np.arange(N)
        design = np.column_stack([np.ones(N), np.linspace(-1, 1, N)])
        areas = Areas(direct, np.where(precise, 1e-4, 1.0), design, np.ones(N, bool))
        heights = np.array([objective(a, areas, "reml") for a in grid])
        assert ((heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:])).sum() == 2
        found = float(eblup(areas, "reml").area_variance)
        assert found == pytest.approx(grid[heights.argmax()], rel=0.03)
        winners.add(found > 1)
    assert winners == {False, True}


@pytest.mark.parametrize("method", METHODS)
def test_only_the_adjusted_likelihood_stays_off_zero(method):
    areas = simulate(1)
    fit = eblup(areas._replace(direct=areas.direct / 100), method)
    assert fit.converged and (fit.mse > 0).all()
    assert (fit.area_variance == 0) == (method != "adjusted")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shrink", [1.0, 0.0])
def test_exact_areas_keep_their_figure(method, shrink):
    areas = simulate(2, area_variance=2.0)
    areas.variance[5] = 0
    areas = areas._replace(direct=areas.direct * shrink)
    fit = eblup(areas, method)
    assert fit.converged and fit.area_variance > 0
    assert (fit.estimate[5], fit.mse[5], fit.shrinkage[5]) == (areas.direct[5], 0, 1)
    if shrink:
        assert fit.area_variance == pytest.approx(optimize.brentq(equation, 0.1, 100, (areas, method)))


def test_a_negligible_sampling_variance_does_not_break_the_fit():
    areas = simulate(2, area_variance=2.0)
    areas.variance[5] = 1e-25
    fit = eblup(areas, "reml")
    assert fit.converged and fit.mse[5] == pytest.approx(1e-25, rel=1e-9, abs=0)
    assert fit.area_variance == pytest.approx(optimize.brentq(equation, 0.1, 100, (areas, "reml")))


def test_failure_is_reported():
    assert not eblup(simulate(0, outside=N - 4), "adjusted").converged
    areas = simulate(0)
    areas.direct[7] = np.nan
    assert not eblup(areas, "reml").converged
    assert np.isnan(estimate_area_variance(areas, "reml"))
    with pytest.raises(ValueError, match="Unknown method"):
        eblup(areas, "bayes")


def test_vmap_equals_a_loop():
    sets = [simulate(seed, area_variance=seed % 3, spread=seed / 3) for seed in range(9)]
    batch = jax.vmap(lambda areas: eblup(areas, "reml"))(jax.tree.map(lambda *x: np.stack(x), *sets))
    for index, areas in enumerate(sets):
        for together, alone in zip(batch, eblup(areas, "reml"), strict=True):
            np.testing.assert_allclose(together[index], alone, rtol=1e-9)


def test_float32_follows_float64():
    areas = simulate(3, spread=2.0)
    single = eblup(Areas(*(x.astype(np.float32) for x in areas[:3]), areas.observed), "reml")
    for low, high in zip(single, eblup(areas, "reml"), strict=True):
        assert low.dtype in (np.float32, bool)
        np.testing.assert_allclose(low, high, rtol=1e-4, atol=1e-6)
