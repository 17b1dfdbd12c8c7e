"""The conditional updates leave the right distribution, alone, in cycles and under HMCGibbs."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from blackjax.util import run_inference_algorithm
from numpyro.infer import MCMC, NUTS, HMCGibbs
from scipy import stats

import sae_jax as sae
from sae_jax import interop
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance
from tests.support.exact import MILK, moment_scores, quadrature_faults

Y, PSI = MILK["direct"].to_numpy(), MILK["se"].to_numpy() ** 2
X = np.column_stack([np.ones(43), *(MILK["major_area"] == k for k in (2, 3, 4))])
START = {"theta": Y, "beta": np.zeros(4), "area_variance": 1}
KEY = jax.random.key(0)


def residuals(sites):
    return sites["theta"] - X @ sites["beta"]


def theta(**changes):
    inputs = {"direct": Y, "sampling_variance": PSI, "prior_variance": "area_variance"}
    return interop.theta_update("theta", prior_mean=lambda s: X @ s["beta"], **inputs | changes)


def beta(**changes):
    return interop.beta_update(
        "beta", **{"values": "theta", "design": X, "variance": "area_variance"} | changes
    )


def run(position, *updates, steps=20_000):
    """One long chain, cut in four."""
    history = run_inference_algorithm(KEY, interop.gibbs_cycle(*updates), steps + 500, None, position)[1]
    states, info = jax.tree.map(lambda x: np.asarray(x)[500:].reshape(4, -1, *x.shape[1:]), history)
    return states.position, info


@pytest.mark.slow
def test_the_three_updates_make_fay_herriot():
    draws, info = run(START, theta(), beta(), interop.variance_update("area_variance", residuals=residuals))
    assert draws["theta"].dtype == np.float32 and info == {}
    assert quadrature_faults(draws) == {}


def test_a_blackjax_step_takes_the_place_of_one(x64):
    def log_density(sites):
        return jax.scipy.stats.norm.logpdf(residuals(sites), 0, sites["area_variance"] ** 0.5).sum()

    block = interop.blackjax_update(
        "area_variance", log_density, blackjax.mala, positive="area_variance", step_size=0.04
    )
    draws, info = run(START | {"area_variance": 0.05, "beta": [1, 0, 0, 0]}, theta(), beta(), block)
    assert draws["theta"].dtype == np.float64 and 0.5 < info["area_variance"].is_accepted.mean() < 1
    assert quadrature_faults(draws) == {}


def log_moments(log_density):
    """The mean and sd of log v on a grid, from the log density of v (nodes, 1) → (nodes, columns)."""
    t = np.linspace(-12, 12, 4001)[:, None]
    weight = np.exp(log_density(np.exp(t)) + t)
    mean = (weight * t).sum(0) / weight.sum(0)
    return mean, np.sqrt((weight * (t - mean) ** 2).sum(0) / weight.sum(0))


def test_each_update_has_its_conditional_with_priors_and_gaps():
    y, s2, d = np.array([1, -2, np.nan, np.nan, 1]), np.array([0.5, np.nan, 2, np.nan, 3]), np.arange(1.0, 6)
    spread, errors = np.array([0.5, 1, 2, 3, 4]), np.array([1.0, -2, 0.5, 3, -1])
    design = np.column_stack([np.ones(5), 2020 + np.arange(5)])  # X'X has no digits left in float32
    data = {"direct": y, "theta": 0.2, "estimated_variance": s2, "degrees_of_freedom": d}
    draws, info = run(
        dict.fromkeys(("t", "ig", "ln"), np.ones(5)) | {"b": np.zeros(2), "v": 1, "h": 1},
        interop.theta_update("t", direct=y, sampling_variance=y**2, prior_mean=3, prior_variance=spread),
        interop.beta_update(
            "b", values=errors, design=design, variance=spread, prior_mean=1, prior_variance=[np.inf, 0.25]
        ),
        interop.variance_update("v", residuals=errors, prior="inverse-gamma(2, 3)"),
        interop.variance_update("h", residuals=errors, prior="half-normal(2)"),
        interop.sampling_variance_update("ig", **data, prior_shape=2, prior_scale=spread),
        interop.lognormal_sampling_variance_update("ln", **data, prior_mean=0.3, prior_variance=spread),
    )

    def areas(v):
        terms = stats.norm.logpdf(y, 0.2, v**0.5), stats.gamma.logpdf(s2, d / 2, scale=2 * v / d)
        return np.nansum(terms, 0)

    def pooled(v):
        return stats.norm.logpdf(errors, 0, v**0.5).sum(1, keepdims=True)

    densities = {
        "v": lambda v: pooled(v) + stats.invgamma.logpdf(v, 2, scale=3),
        "h": lambda v: pooled(v) + stats.halfnorm.logpdf(v**0.5, scale=2) - np.log(v) / 2,
        "ig": lambda v: areas(v) + stats.invgamma.logpdf(v, 2, scale=spread),
        "ln": lambda v: areas(v) + stats.lognorm.logpdf(v, spread**0.5, scale=np.exp(0.3)),
    }
    scores = {name: moment_scores(np.log(draws[name]), *log_moments(f)) for name, f in densities.items()}
    precision = np.nan_to_num(y**-2) + 1 / spread
    scores["t"] = moment_scores(draws["t"], (np.nan_to_num(1 / y) + 3 / spread) / precision, precision**-0.5)
    covariance = np.linalg.inv(design.T / spread @ design + np.diag([0, 4]))
    mean = covariance @ (design.T @ (errors / spread) + [0, 4])
    scores["b"] = moment_scores(draws["b"], mean, np.diag(covariance) ** 0.5)
    assert beyond_chance(scores) == {}
    moved = np.diff(draws["ln"], axis=1) != 0
    np.testing.assert_allclose(info["ln"].acceptance[:, 1:].mean(), moved.mean(), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
def test_hmc_gibbs_agrees_with_nuts_on_an_extension(wide):
    d = np.full(43, 6.0)
    jax.clear_caches()  # JAX remembers the precision that it last gave X and Y

    def model():
        coefficients = numpyro.sample("beta", dist.Normal(0, 2).expand([4]))
        scale = numpyro.sample("scale", dist.LogNormal(-2, 0.3))  # HMC moves its logarithm
        level = numpyro.sample("level", dist.Normal(-4, 1))
        with numpyro.plate("area", 43):
            psi = numpyro.sample("sampling_variance", dist.LogNormal(level, 0.8))
            true = numpyro.sample("theta", dist.Normal(X @ coefficients, scale))
            numpyro.sample("s2", dist.Gamma(d / 2, d / 2 / psi), obs=PSI)
            numpyro.sample("y", dist.Normal(true, jnp.sqrt(psi)), obs=Y)

    def sample(kernel):
        mcmc = MCMC(kernel, num_warmup=500, num_samples=12_000, progress_bar=False)
        mcmc.run(KEY)
        return {k: np.asarray(x, float).reshape(4, 3000, -1) for k, x in mcmc.get_samples().items()}

    gibbs_fn = interop.gibbs_fn(
        theta(sampling_variance="sampling_variance", prior_variance=lambda s: s["scale"] ** 2),
        beta(variance=lambda s: s["scale"] ** 2, prior_variance=4),
        interop.lognormal_sampling_variance_update(
            "sampling_variance",
            direct=Y,
            theta="theta",
            estimated_variance=PSI,
            degrees_of_freedom=d,
            prior_mean="level",
            prior_variance=0.64,
        ),
    )
    with jax.enable_x64(wide):
        ours, theirs = sample(HMCGibbs(NUTS(model), gibbs_fn, gibbs_fn.sites)), sample(NUTS(model))
    jax.clear_caches()
    assert beyond_chance(agreement_scores(ours, theirs)) == {}


def trace(update, **sites):
    start = jax.tree.map(lambda x: np.asarray(x, float), START | sites)
    own = {name: start.pop(name) for name in update.sites}
    return jax.eval_shape(interop.gibbs_fn(update), KEY, own, start)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: theta(sampling_variance=np.where(np.arange(43) == 7, np.nan, PSI)), "rows 7"),
        (lambda: theta(prior_variance=0), "prior_variance must be finite and positive"),
        (lambda: theta(direct=["a"]), "must be numbers"),
        (lambda: beta(design=X[:, [0, 1, 1]]), "collinear"),
        (lambda: trace(beta(design=X[:, :3])), "column for each coefficient"),
        (lambda: trace(theta(direct=Y[:, None])), r"direct has shape \(43, 1\)"),
        (lambda: trace(theta(prior_variance="A")), "no site 'A'"),
        (lambda: trace(interop.variance_update("theta", residuals=Y)), "one variance"),
        (lambda: trace(interop.variance_update("area_variance", residuals=[1, 2])), "too few"),
        (lambda: interop.variance_update("v", residuals=Y, prior="half-normal"), "numbers of prior"),
        (lambda: interop.gibbs_fn([theta()]), "separate arguments"),
        (lambda: interop.gibbs_fn(theta())(KEY, START, {}), "gibbs_sites has"),
        (lambda: interop.gibbs_cycle(theta()).init({}), "starting value for theta"),
        (lambda: interop.blackjax_update("a", sum, blackjax.mala, positive="b"), "positive"),
    ],
)
def test_bad_input_is_refused(attempt, message):
    with pytest.raises(sae.InputError, match=message):
        attempt()
