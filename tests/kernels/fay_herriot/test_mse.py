import jax
import numpy as np
import pytest

from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.eblup import eblup
from sae_kernels.fay_herriot.mse import bootstrap_mse, kenward_roger

pytestmark = pytest.mark.usefixtures("x64")
N = 30


def simulate(n=N, area_variance=1.0):
    rng = np.random.default_rng(4)
    design = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
    variance = np.exp(0.7 * rng.normal(size=n))
    direct = design @ [0.3, -0.5, 0.1] + np.sqrt(area_variance + variance) * rng.normal(size=n)
    return Areas(direct, variance, design, np.arange(n) >= 3)


def dense(a, areas):
    x, w = areas.design[areas.observed], np.diag(1 / (a + areas.variance[areas.observed]))
    covariance = np.linalg.inv(x.T @ w @ x)
    return x, w, covariance, w - w @ x @ covariance @ x.T @ w


def test_exact_information_and_g4():
    areas, degrees = simulate(), np.arange(N, dtype=float)
    plain = eblup(areas, "reml")
    full = eblup(areas, "reml", information="exact", degrees=degrees)
    a, psi = float(plain.area_variance), areas.variance[3:]
    _, w, _, p = dense(a, areas)
    variance = 2 / np.trace(p @ p)
    assert full.area_variance_se**2 == pytest.approx(variance, rel=1e-10)
    extra = psi**2 / (a + psi) ** 3 * (2 * (variance - 2 / np.trace(w @ w)) + 4 * a**2 / degrees[3:])
    np.testing.assert_allclose(full.mse - plain.mse, np.pad(extra, (3, 0)), rtol=1e-9, atol=1e-14)


def test_exact_information_survives_an_exact_area_at_the_boundary():
    areas = simulate()
    areas.variance[5] = 0
    areas = areas._replace(direct=areas.direct / 100)
    fit = eblup(areas, "reml", information="exact", degrees=np.ones(N))
    contrasts = np.linalg.svd(areas.design[3:])[0][:, 3:]
    inverse = np.linalg.inv(contrasts.T * areas.variance[3:] @ contrasts)
    assert 0 < fit.area_variance < 1e-9
    assert fit.area_variance_se**2 == pytest.approx(2 / np.trace(inverse @ inverse), rel=1e-4)


def test_the_moment_method_has_no_exact_information():
    with pytest.raises(ValueError, match="no likelihood"):
        eblup(simulate(), "moment", information="exact")


def test_a_bias_term_never_takes_the_mse_below_g2():
    areas = simulate()
    areas = areas._replace(direct=areas.direct / 100, variance=areas.variance**3)
    fit = eblup(areas, "moment")
    x, w, covariance, _ = dense(0.0, areas)
    m, t1, t2 = len(x), np.trace(w), np.trace(w @ w)
    g2, g3, bias = np.diag(x @ covariance @ x.T), np.diag(w) * 2 * m / t1**2, 2 * (m * t2 - t1**2) / t1**3
    dropped = bias > 2 * g3
    assert fit.area_variance == 0 and dropped.any() and not dropped.all()
    np.testing.assert_array_equal(fit.uncorrected, np.pad(dropped, (3, 0), constant_values=True))
    np.testing.assert_allclose(fit.mse[3:], g2 + 2 * g3 - np.where(dropped, 0, bias))


@pytest.mark.parametrize("a", [0.0, 0.8])
def test_kenward_roger_matches_the_general_formulas(a):
    areas, contrasts = simulate(), np.vstack([np.eye(3), [1.0, -2.0, 0.5]])
    x, w, phi, projection = dense(a, areas)
    p, q = -x.T @ w @ w @ x, x.T @ w @ w @ w @ x
    variance = 2 / np.trace(projection @ projection)
    adjusted = phi + 2 * variance * phi @ (q - p @ phi @ p) @ phi
    for row, se, df in zip(contrasts, *kenward_roger(areas, a, contrasts), strict=True):
        rank = 1
        product = np.outer(row, row) / (row @ phi @ row) @ phi @ p @ phi
        a1, a2 = variance * np.trace(product) ** 2, variance * np.trace(product @ product)
        b = (a1 + 6 * a2) / (2 * rank)
        g = ((rank + 1) * a1 - (rank + 4) * a2) / ((rank + 2) * a2)
        c1, c2, c3 = np.array([g, rank - g, rank + 2 - g]) / (3 * rank + 2 * (1 - g))
        mean = 1 / (1 - a2 / rank)
        rho = (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b)) / (rank * mean**2)
        freedom = 4 + (rank + 2) / (rank * rho - 1)
        factor = freedom / (mean * (freedom - 2))
        np.testing.assert_allclose([se, df], [np.sqrt(row @ adjusted @ row / factor), freedom], rtol=1e-9)


def test_kenward_roger_is_the_t_test_when_variances_are_equal():
    _, df = kenward_roger(simulate()._replace(variance=np.ones(N)), 0.8, np.eye(3))
    np.testing.assert_allclose(df, N - 3 - 3)


@pytest.mark.parametrize(
    "transform", ["log", *(pytest.param(x, marks=pytest.mark.slow) for x in (None, "arcsine"))]
)
def test_bootstrap_agrees_with_the_delta_method_for_many_areas(transform):
    n, replicates, scale = 200, 1001, 0.01
    areas, origin = simulate(n), np.linspace(0.3, 1.0, n)
    areas.variance[5] = 0
    fit = eblup(areas, "reml")
    mse = bootstrap_mse(jax.random.key(0), areas, fit, "reml", replicates, transform, origin, scale)
    centre = origin + scale * areas.design @ fit.beta
    slope = {None: 1, "log": np.exp(centre), "arcsine": np.sin(2 * centre)}[transform]
    ratio = np.delete(mse / (fit.mse * (scale * slope) ** 2), 5)
    error = np.sqrt(2 / replicates)
    assert mse[5] == 0
    assert np.abs(ratio - 1).max() < 4.5 * error
    # The bootstrap leaves out one g3, a relative bias of order 1/n.
    assert abs(ratio.mean() - 1) < 4 * error / np.sqrt(n) + 2 / n
