"""NumPyro's samplers in a study: on the user's own model, and on the twins of ours."""

import functools

import jax.numpy as jnp
import numpyro
import pandas as pd
import pytest
from numpyro import distributions as dist
from numpyro.infer import HMC

import sae_jax as sae
from sae_jax.models.base import prepared
from tests.support.numpyro_models import fay_herriot
from tests.support.populations import AREAS, UNITS

MILK = sae.datasets.milk()
MODEL = sae.FayHerriot("direct ~ 1", MILK, area="area", se="se", n="n")
TRUTH = {"beta": [1.0], "area_variance": 0.02}
SHORT = {"chains": 2, "draws": 256, "warmup": 150}


def known_prior(direct, variance, scale=0.02**0.5):
    theta = numpyro.sample("theta", dist.Normal(1, scale).expand([len(direct)]).to_event(1))
    numpyro.sample("direct", dist.Normal(theta, jnp.sqrt(variance)).to_event(1), obs=direct)


def assert_same_posteriors(result, replicates, ess):
    """Of the two estimators of a study, area by area, within the Monte Carlo error of such chains."""
    ours, exact = (rows.reset_index() for _, rows in result.by_area.groupby("estimator", sort=False))
    error = exact["width"] / 3.92 * (2 / ess / replicates) ** 0.5
    assert not result.summary["failed"].any() and (ours["replicates"] == replicates).all()
    assert (abs(ours["bias"] - exact["bias"]) < 4.5 * error).all()
    assert (abs(ours["width"] - exact["width"]) < 4.5 * 3.8 * error).all()


def test_it_gives_the_known_posterior_and_predicts_an_area_without_a_sample():
    def exact(table):
        precision = (1 / table["se"] ** 2).where(table["direct"].notna(), 0)
        return (50 + precision * table["direct"].fillna(0)) / (50 + precision), (50 + precision) ** -0.5

    model = sae.FayHerriot("direct ~ 1", MILK.assign(direct=MILK["direct"][2:]), area="area", se="se")
    result = sae.study(model, TRUTH, estimators=[sae.interop.estimator(known_prior), exact], replicates=6)
    assert list(result.summary.index) == ["known_prior", "exact"] and not result.warnings
    assert_same_posteriors(result, 6, ess=1000)


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::sae_jax.errors.ConvergenceWarning")
def test_it_agrees_with_quadrature_on_samples_that_miss_areas():
    model = sae.FayHerriot("y ~ x", AREAS.assign(variance=0.1), area="county", variance="variance")
    estimators = [sae.interop.estimator(fay_herriot), "quadrature"]
    design = {"population": UNITS, "sample_size": 120, "mcmc": {"draws": 2048}}
    assert_same_posteriors(sae.study(model, estimators=estimators, replicates=4, **design), 4, ess=800)


@pytest.mark.slow
def test_it_is_traced_for_the_study_and_not_for_each_replicate_or_batch():
    def counted(direct, variance, n):
        calls.append(n.shape)
        known_prior(direct, variance)

    def study(replicates, batch_size):
        calls.clear()
        options = {"mcmc": SHORT, "replicates": replicates, "batch_size": batch_size}
        return sae.study(MODEL, TRUTH, estimators=sae.interop.estimator(counted), **options).by_area, len(
            calls
        )

    calls = []
    (whole, once), (parted, often) = study(12, 12), study(12, 2)
    assert often == once and set(calls) == {(43,)}
    pd.testing.assert_frame_equal(parted, whole, rtol=1e-8)


@pytest.mark.slow
def test_a_kernel_that_does_not_move_is_counted_as_unconverged():
    stuck = functools.partial(HMC, step_size=1e-4, trajectory_length=2e-4, adapt_step_size=False)
    estimators = {"stuck": sae.interop.estimator(known_prior, kernel=stuck)}
    with pytest.warns(sae.ConvergenceWarning, match="stuck: 3 of 3"):
        sae.study(MODEL, TRUTH, estimators=estimators, replicates=3, mcmc=SHORT)


@pytest.mark.slow
def test_a_saved_study_notices_an_edit_that_no_digest_sees(tmp_path):
    class Prior:
        __slots__ = ()

    def study(scale):
        Prior.scale = property(lambda _: scale)
        own = sae.interop.estimator(lambda direct, variance: known_prior(direct, variance, Prior().scale))
        return sae.study(MODEL, TRUTH, estimators=own, replicates=2, mcmc=SHORT, out=tmp_path)

    pd.testing.assert_frame_equal(study(0.1).summary, study(0.1).summary)
    with pytest.raises(sae.InputError, match=r"lambda|estimators"):
        study(0.2)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (MODEL, {}, "not a FayHerriot"),
        (lambda direct, x: None, {}, "functools.partial"),
        (lambda variance: None, {}, "needs an argument `direct`"),
        (known_prior, {"kernel": "nuts"}, "MCMCKernel"),
    ],
)
def test_what_is_no_model_is_refused(function, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.interop.estimator(function, **options)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda direct: numpyro.sample("mu", dist.Normal()), "theta"),
        (lambda direct: numpyro.sample("theta", dist.Normal().expand([5])), "43"),
        (lambda direct, n: None, "takes `n`"),
    ],
)
def test_a_model_that_does_not_suit_the_study_is_refused(function, message):
    model = sae.FayHerriot("direct ~ 1", MILK, area="area", se="se")
    with pytest.raises(sae.InputError, match=message):
        sae.study(model, TRUTH, estimators=sae.interop.estimator(function), replicates=2)


def panel():
    table = sae.datasets.simulated_labour_force().query("area <= 12")
    model = sae.TimeSeries("direct ~ x", table, area="area", time="month", variance="variance")
    return model, {name: 1e-4 for names in prepared(model).labels.values() for name in names}


def counts():
    table = AREAS.assign(count=(AREAS["poor"] * AREAS["people"]).round())
    return sae.Poisson("count ~ x", table, area="county", exposure="people"), {
        "beta": [-1, 0],
        "area_variance": 0.3,
    }


@pytest.mark.slow
@pytest.mark.statistical
@pytest.mark.filterwarnings("ignore::sae_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize("case", [panel, counts])
def test_a_twin_reads_each_replicate_as_the_tuned_sampler_does(case):
    estimators = {name: {"method": "mcmc", "sampler": name} for name in ("nuts", "auto")}
    result = sae.study(*case(), estimators=estimators, replicates=3, mcmc={"draws": 2048})
    assert not [text for text in result.warnings if "rebuilt" in text]
    assert_same_posteriors(result, 3, ess=800)
