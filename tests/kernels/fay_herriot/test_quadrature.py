import jax
import numpy as np
import pytest
from scipy import interpolate, optimize, stats

from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.core.transforms import back_transform, back_transformed_moments
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.quadrature import posterior

pytestmark = pytest.mark.usefixtures("x64")
N = 40
ORIGIN, SCALE = np.linspace(0.1, 0.5, N), 0.15
TO_COEFFICIENTS, COEFFICIENT_ORIGIN = np.array([[2.0, -1.0], [0.0, 0.5]]), np.array([3.0, 0.0])


def simulate(m, area_variance=1.0, exact=False):
    rng = np.random.default_rng(m)
    design = np.column_stack([np.ones(N), rng.normal(size=N)])
    variance = np.exp(rng.normal(size=N))
    variance[0] *= not exact
    direct = design @ [0.3, -0.5] + np.sqrt(area_variance + variance) * rng.normal(size=N)
    return Areas(direct, variance, design, np.arange(N) < m)


def run(areas, prior=None, transform=None):
    return posterior(areas, prior or Prior(), transform, ORIGIN, SCALE, TO_COEFFICIENTS, COEFFICIENT_ORIGIN)


def brute_force(areas, prior, transform, top):
    """Summaries (4, n + p + 1) from a fine grid of log A."""
    t = np.arange(-44 if areas.variance.all() else -28, top, 0.02)
    a = np.exp(t)[:, None]
    y, psi, x, observed, _ = areas
    w = observed / (a + psi)
    covariance = np.linalg.inv(np.einsum("ki,ip,iq->kpq", w, x, x) + prior.precision * np.eye(2))
    beta = np.einsum("kpq,kq->kp", covariance, (w * y) @ x)
    quadratic = (w * (y - beta @ x.T) ** 2).sum(1) + prior.precision * (beta**2).sum(1)
    log = (np.log(w[:, observed]).sum(1) + np.linalg.slogdet(covariance)[1] - quadratic) / 2
    log -= prior.variance.shape * t + prior.variance.scale / a[:, 0] + prior.variance.rate * a[:, 0]
    weight = np.exp(log - log.max()) / np.exp(log - log.max()).sum()

    def summary(mean, variance, name):
        def limit(level):
            if not variance.any():
                return mean[0]
            return optimize.brentq(
                lambda q: weight @ stats.norm.cdf(q, mean, variance**0.5) - level, -1e4, 1e4
            )

        first, second = map(np.asarray, back_transformed_moments(name, mean, variance))
        sd = np.sqrt(weight @ (second + (first - weight @ first) ** 2))
        return weight @ first, sd, *back_transform(name, np.array([limit(0.025), limit(0.975)]))

    rows = []
    for i in range(N):
        share = psi[i] * w[:, i] if observed[i] else np.ones_like(t)
        variance = a[:, 0] * share + share**2 * (covariance @ x[i] @ x[i])
        mean = y[i] + share * (beta @ x[i] - y[i])
        rows.append(summary(ORIGIN[i] + SCALE * mean, SCALE**2 * variance, transform))
    for row, origin in zip(TO_COEFFICIENTS, COEFFICIENT_ORIGIN, strict=True):
        rows.append(summary(origin + beta @ row, covariance @ row @ row, None))
    values = SCALE**2 * a[:, 0]
    cdf = interpolate.CubicSpline(t, weight / 0.02).antiderivative()
    limits = [optimize.brentq(lambda s, q=q: cdf(s) - q, t[0], t[-1]) for q in (0.025, 0.975)]
    sd = np.sqrt(weight @ (values - weight @ values) ** 2)
    return np.array([*rows, [weight @ values, sd, *(SCALE**2 * np.exp(limits))]]).T


def stacked(result):
    return np.column_stack([np.array(part) for part in result])


@pytest.mark.parametrize(
    ("areas", "prior", "transform", "top"),
    [
        (simulate(37), Prior(), None, 8),
        (simulate(37, area_variance=0.0), Prior(), None, 8),
        (simulate(37, exact=True), Prior(), None, 8),
        (simulate(9), Prior(), None, 50),
        (simulate(12), Prior(VariancePrior(0.001, 0.001, 0.0)), None, 20),
        (simulate(4), Prior(VariancePrior(-0.5, 0.0, 0.5), 0.2), None, 8),
        (simulate(37), Prior(), "log", 4),
        (simulate(9), Prior(), "arcsine", 50),
    ],
)
def test_matches_brute_force(areas, prior, transform, top):
    expected = brute_force(areas, prior, transform, top)
    np.testing.assert_allclose(stacked(run(areas, prior, transform)), expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("m", [5, 6, 7, 8])
def test_few_areas_have_intervals_but_not_every_moment(m):
    areas = simulate(m)
    result, expected = stacked(run(areas)), brute_force(areas, Prior(), None, 60)
    infinite = np.zeros_like(result, bool)
    infinite[1, m:] = infinite[0, -1] = m <= 6
    infinite[1, -1] = True
    np.testing.assert_array_equal(np.isposinf(result), infinite)
    np.testing.assert_allclose(result[~infinite], expected[~infinite], rtol=1e-6, atol=1e-8)


def test_exact_areas_give_an_inverse_gamma_whose_variance_barely_exists():
    areas = simulate(6)._replace(variance=np.zeros(N))
    squares = np.linalg.lstsq(areas.design[:6], areas.direct[:6])[1][0]
    exact = stats.invgamma(2.001, scale=SCALE**2 * (squares / 2 + 0.1))
    result = run(areas, Prior(VariancePrior(0.001, 0.1, 0.0)))
    np.testing.assert_allclose(result.area_variance, [exact.mean(), exact.std(), *exact.interval(0.95)], 1e-6)


def test_log_moments_outside_the_fit_diverge_with_few_areas():
    theta = run(simulate(7), transform="log").theta
    assert np.isposinf(theta.mean[7:]).all() and np.isposinf(theta.sd[7:]).all()
    assert np.isfinite(np.array(theta)[:, :7]).all() and np.isfinite(theta.upper).all()


def test_an_improper_posterior_is_nan():
    assert np.isnan(stacked(run(simulate(4)))).all()


def test_float32_under_vmap_follows_a_float64_loop():
    sets = [simulate(37), simulate(9), simulate(30, exact=True)]
    batch = jax.tree.map(lambda *x: np.stack(x).astype(bool if x[0].dtype == bool else np.float32), *sets)
    together = jax.vmap(run)(batch)
    assert {leaf.dtype for leaf in jax.tree.leaves(together)} == {np.dtype("float32")}
    for index, areas in enumerate(sets):
        single = jax.tree.map(lambda x, index=index: x[index], together)
        np.testing.assert_allclose(stacked(single), stacked(run(areas)), rtol=1e-3, atol=1e-5)
