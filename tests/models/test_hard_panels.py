"""Panels whose parameters trade off against each other, or whose rates lie against a bound."""

import jax
import numpy as np
import pytest

import sae_jax as sae
from benchmarks.simulated import HARD_PANELS, LAG_CORRELATIONS, high_rates
from sae_jax.engine.diagnostics import rhat_and_bulk_ess
from sae_jax.models.base import prepared
from sae_kernels.time_series import bounded, collapsed, tuned
from tests.contract.cases import FAMILIES, PANEL, VARIANTS
from tests.support.twins import disagreements


def build(data, **options):
    own = {"area": "area", "time": "month", "variance": "variance", "lag_correlations": LAG_CORRELATIONS}
    return sae.TimeSeries("direct ~ x", data, **own | options)


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize("name", HARD_PANELS)
def test_they_converge_by_default_with_an_ess_of_a_tenth_of_the_draws(name):
    simulate, options = HARD_PANELS[name]
    for seed in range(2):
        fit = build(simulate(seed=seed), **options).sample()
        chains, draws = fit.draws["theta"].shape[:2]
        least = min(rhat_and_bulk_ess(x.reshape(chains, draws, -1))[1].min() for x in fit.draws.values())
        assert fit.convergence.converged and least >= chains * draws / 10


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")
def test_with_pinned_cells_the_posterior_is_that_of_the_plain_cycle():
    """No simulation from the model gives a direct estimate on the bound, and NUTS diverges there."""
    data = high_rates(8, seed=3)
    model = build(data, preset="you-2008", area_effect="random")
    assert (data["direct"] == 1).sum() >= 2
    plain = model.sample(sampler="gibbs", draws=4000, thin=40)
    assert disagreements(model.sample(draws=1000).draws, plain.draws) == {}


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize(
    ("case", "kernel"),
    [
        (PANEL, tuned),
        (VARIANTS["you-2008"], tuned),
        (PANEL.varied(preset="you-2008"), collapsed),
        (VARIANTS["you-2008"].varied(area_effect="random"), collapsed),
        (VARIANTS["ar1"], collapsed),
        (VARIANTS["near-one"].varied(link="logit"), tuned),
        (VARIANTS["near-one"], bounded),
    ],
)
def test_each_panel_gets_the_sampler_that_suits_it(case, kernel):
    assert prepared(case.build()).job("auto", "float64").kernel == kernel.kernel


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ar1", "near-one"])
def test_their_kernels_run_in_the_single_precision_of_a_callers_own_loop(name):
    model = VARIANTS[name].build()
    algorithm = sae.interop.blackjax_algorithm(model)

    def step(state, key):
        state, _ = algorithm.step(key, state)
        return state, state.position["theta"]

    keys = jax.random.split(jax.random.key(0), 601)
    theta = jax.lax.scan(step, algorithm.init(None, keys[0]), keys[1:])[1][100:]
    expected = model.sample(draws=500).draws
    assert theta.dtype == "float32"
    assert disagreements({"theta": np.asarray(theta, float)[None]}, {"theta": expected["theta"]}) == {}


def test_a_seasonal_kernel_refuses_single_precision():
    with pytest.raises(sae.InputError, match="needs float64"):
        sae.interop.blackjax_algorithm(FAMILIES["seasonal"].build()).init(None, jax.random.key(0))
