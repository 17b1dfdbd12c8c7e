import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.infer import HMC, NUTS, HMCGibbs, Predictive
from numpyro.infer.autoguide import AutoDelta

import sae_jax as sae
from sae_jax.engine.diagnostics import rhat_and_bulk_ess

DIRECT = np.array([1.0, -2.0, 4.0])


def conjugate(direct, *, se=1.0):
    centre = numpyro.sample("centre", dist.Normal())
    value = numpyro.sample("value", dist.Normal(centre).expand([len(direct)]))
    numpyro.deterministic("theta", jnp.stack([0.0, centre]))
    numpyro.deterministic("fixed/matrix", jnp.eye(2))
    numpyro.sample("direct", dist.Normal(value, se), obs=direct)


def assert_exact(fit):
    """Against the posterior mean of the conjugate model with se=1."""
    theta = fit.draws["theta"]
    error = theta.std((0, 1)) / np.sqrt(rhat_and_bulk_ess(theta)[1])
    assert (np.abs(fit.estimates["estimate"] - (DIRECT + DIRECT.sum() / 5) / 2) < 4 * error).all()


@pytest.fixture(scope="module")
def fit():
    direct = pd.Series(DIRECT, [7, 5, 6])
    return sae.interop.sample(
        conjugate,
        direct,
        model_kwargs={"se": np.ones(3)},
        theta="value",
        area=["01", "02", "03"],
        direct=direct.where(direct < 3),
        direct_se=np.ones(3),
    )


def test_the_run_converges_on_the_posterior_despite_constant_sites(fit):
    assert fit.convergence.converged and fit.warnings == ()
    assert fit.statistics["divergences"] == 0
    assert_exact(fit)


def test_sites_and_columns_are_named(fit):
    matrix = {f"fixed.matrix[{i},{j}]" for i in (0, 1) for j in (0, 1)}
    assert set(fit.parameters.index) == {"centre", "theta_[0]", "theta_[1]", *matrix}
    assert fit.estimates["area"].tolist() == ["01", "02", "03"]
    assert fit.estimates["in_sample"].tolist() == [True, True, False]
    np.testing.assert_array_equal(fit.estimates["direct"], [1, -2, np.nan])


def test_the_fit_prints_saves_and_loads(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert "NUTS sampler" in str(fit) and str(loaded) == str(fit)
    np.testing.assert_array_equal(loaded.draws["fixed.matrix"], fit.draws["fixed.matrix"])


@pytest.mark.slow
def test_divergences_are_counted_and_stuck_chains_do_not_converge():
    reckless = HMC(conjugate, step_size=1e3, num_steps=2, trajectory_length=None, adapt_step_size=False)
    with pytest.warns(sae.ConvergenceWarning) as caught:
        fit = sae.interop.sample(reckless, DIRECT, theta="value", chains=1, draws=10, thin=2, warmup=0)
    assert fit.statistics["divergences"] == 20
    assert any("20 of 20 transitions diverged" in str(warning.message) for warning in caught)
    assert not fit.convergence.converged and "stuck" in str(fit)


@pytest.mark.slow
def test_hmc_gibbs_runs_under_the_monitor_in_one_chain(tmp_path):
    def draw_centre(rng_key, gibbs_sites, hmc_sites):
        return {"centre": dist.Normal(hmc_sites["value"].sum() / 4, 0.5).sample(rng_key)}

    kernel = HMCGibbs(NUTS(conjugate), draw_centre, ["centre"])
    fit = sae.interop.sample(kernel, DIRECT, theta="value", chains=1)
    assert fit.convergence.converged and 0.5 < fit.statistics["acceptance"] < 1
    assert_exact(fit)
    fit.save(tmp_path / "fit.nc")
    assert str(sae.load(tmp_path / "fit.nc")) == str(fit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": "mean"}, "no site 'mean'.*'value'"),
        ({"theta": "centre"}, "must be a vector"),
        ({"area": [1, 2]}, "area has 2 values"),
        ({"area": [1, 2, 2]}, "area"),
        ({"direct": "direct"}, "a value for each area"),
        ({"direct_se": [1, -1, 1]}, "negative"),
        ({"chains": 0}, "chains"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.interop.sample(conjugate, DIRECT, **{"theta": "value", **options})


def test_a_missing_observation_is_refused():
    with pytest.raises(sae.InputError, match=r"'direct' is missing or infinite at position\(s\) 1"):
        sae.interop.sample(conjugate, np.array([1, np.nan, 2]), theta="value")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")
def test_single_precision_work_on_the_same_arrays_can_come_before_and_after():
    design, ours = np.eye(3) + 0.1, sae.Poisson("n ~ direct", sae.datasets.milk())

    def model():
        numpyro.deterministic("theta", design @ numpyro.sample("beta", dist.Normal(np.zeros(3), 1)))

    for each in (model, ours.numpyro_model()):
        single = jax.jit(Predictive(each, guide=AutoDelta(each), num_samples=2))
        assert single(jax.random.key(0))["theta"].dtype == "float32"
    assert ours.fit().convergence.converged
    assert sae.interop.sample(model, draws=20, warmup=20).draws["theta"].dtype == "float64"
    assert Predictive(model, num_samples=2)(jax.random.key(0))["theta"].dtype == "float32"
