import jax
import numpy as np
import pytest
from numpyro import handlers, optim
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal

import sae_jax as sae
from sae_jax.engine.compiled import _program
from sae_jax.models.base import prepared
from tests.support.twins import disagreements, small_model, small_survey, twin_faults, twin_fit

slow = pytest.mark.slow
KINDS = [
    "known",
    pytest.param("ycm", marks=slow),
    pytest.param("yllm", marks=slow),
    pytest.param("stkm", marks=slow),
]


@pytest.mark.statistical
@pytest.mark.parametrize("sampler", ["auto", pytest.param("gibbs", marks=slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_samplers_agree_with_the_twin(kind, sampler):
    assert twin_fit(kind).convergence.converged
    assert twin_faults(kind, sampler) == {}


def test_nuts_reports_its_acceptance_and_divergences():
    fit = twin_fit("yllm")
    assert 0.8 < fit.statistics["acceptance"] < 1
    assert any("diverged" in text for text in fit.warnings) == (fit.statistics["divergences"] > 0)
    assert (fit.settings["sampler"], fit.settings["warmup"]) == ("nuts", 1000)


def test_data_in_other_units_program_nothing_and_give_the_same_posterior():
    first, data = twin_fit("yllm").draws, small_survey()
    data = data.assign(direct=data["direct"] * 1e-6, v=data["v"] * 1e-12)
    compilations = _program.cache_info().misses
    second = small_model("yllm", data).sample(sampler="nuts", draws=1000).draws
    assert _program.cache_info().misses == compilations
    factors = {"theta": 1e6, "beta": 1e6, "area_variance": 1e12, "sampling_variance": 1e12}
    restored = {name: values * factors.get(name, 1) for name, values in second.items()}
    restored["delta"] += [np.log(1e12), 0]
    assert disagreements(restored, first) == {}


@slow
@pytest.mark.parametrize(
    ("options", "factor"),
    [
        ({"prior": "inverse-gamma(3, 100)"}, 1),
        ({"prior": "half-normal(5)"}, 1),
        ({"transform": "log"}, 1),
        ({"transform": "arcsine"}, 1e-3),
        ({"sampling_variance": "smoothed"}, 1),
    ],
)
def test_every_option_agrees_with_the_twin(options, factor):
    data = small_survey()
    model = small_model(data=data.assign(direct=data["direct"] * factor, v=data["v"] * factor**2), **options)
    twin = model.sample(sampler="nuts", draws=3000)
    assert disagreements(model.sample(draws=5000).draws, twin.draws) == {}


@slow
def test_an_exact_area_stands_still_under_nuts():
    data = small_survey()
    data.loc[14, "v"] = 0
    model = small_model(data=data, zero_variance="exact")
    twin = model.sample(sampler="nuts", draws=3000)
    assert twin.convergence.converged
    np.testing.assert_allclose(twin.draws["theta"][..., 14], data["direct"][14], rtol=1e-12)
    pair = [{**fit.draws, "theta": np.delete(fit.draws["theta"], 14, -1)} for fit in (model.sample(), twin)]
    assert disagreements(*pair) == {}


@slow
def test_numpyros_own_nuts_agrees_in_single_precision():
    model = small_model()
    mcmc = MCMC(NUTS(model.numpyro_model()), num_warmup=500, num_samples=4000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    exact, samples = model.sample(draws=5000).draws, mcmc.get_samples(group_by_chain=True)
    assert samples["theta"].dtype == np.float32
    assert disagreements({name: np.asarray(samples[name], float) for name in exact}, exact) == {}


@slow
def test_svi_comes_near_the_posterior():
    model, key = small_model(), jax.random.key(0)
    twin, exact = model.numpyro_model(), model.fit("quadrature").estimates
    guide = AutoNormal(twin)
    result = SVI(twin, guide, optim.Adam(0.005), Trace_ELBO(8)).run(key, 3000, progress_bar=False)
    theta = Predictive(twin, guide=guide, params=result.params, num_samples=2000)(key)["theta"]
    assert (np.abs(theta.mean(0) - exact["estimate"].to_numpy()) < exact["se"].to_numpy() / 4).all()


def test_predictive_draws_new_direct_estimates_about_theta():
    count = 4000
    samples = {
        "standard_area_variance": np.ones(count),
        "whitened_beta": np.zeros((count, 2)),
        "whitened_theta": np.random.default_rng(0).normal(size=(count, 16)),
    }
    drawn = jax.device_get(jax.jit(Predictive(small_model().numpyro_model(), samples))(jax.random.key(0)))
    errors = (drawn["direct"] - drawn["theta"][:, :15]) / np.sqrt(small_survey()["v"].to_numpy()[:15])
    assert np.abs(errors.mean(0)).max() < 4 / np.sqrt(count)
    assert np.abs(errors.var(0) - 1).max() < 4 * np.sqrt(2 / count)


def test_flat_priors_have_no_prior_predictive():
    with pytest.raises(sae.InputError, match="no prior predictive"):
        jax.eval_shape(handlers.seed(small_model().numpyro_model(), 0))


def test_an_improper_posterior_has_no_twin():
    with pytest.raises(sae.InputError, match="Too few areas"):
        small_model(data=small_survey().head(4)).numpyro_model()


def test_nuts_refuses_single_precision():
    with pytest.raises(sae.InputError, match="float64"):
        small_model().sample(sampler="nuts", dtype="float32")


def test_a_subclass_finds_its_parents_twin():
    class Mine(sae.FayHerriot):
        pass

    mine = Mine("direct ~ x", small_survey().dropna(), variance="v")
    assert prepared(mine).twin().function is prepared(small_model()).twin().function
