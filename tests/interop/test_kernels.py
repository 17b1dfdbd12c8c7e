"""The models' kernels under NumPyro's and BlackJAX's loops, against quadrature."""

import os
import subprocess
import sys

import arviz as az
import blackjax
import jax
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from numpyro.infer import MCMC

import sae_jax as sae
from sae_jax import interop
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance
from tests.support.exact import MILK, milk_model, quadrature_faults


def run_mcmc(kernel, chain_method, draws=2000, **options):
    mcmc = MCMC(
        kernel, num_warmup=300, num_samples=draws, num_chains=4, chain_method=chain_method, progress_bar=False
    )
    mcmc.run(jax.random.key(1), **options)
    return mcmc


def run_chains(algorithm, position, steps=2300, transform=lambda state, info: (state.position, info)):
    def chain(key):
        return run_inference_algorithm(key, algorithm, steps, initial_position=position, transform=transform)

    history = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(2), 4))[1]
    return jax.tree.map(lambda x: np.asarray(x)[:, 300:], history)


@pytest.mark.slow
def test_numpyro_runs_a_kernel_in_single_precision(capsys):
    mcmc = run_mcmc(interop.numpyro_kernel(milk_model()), "vectorized")
    draws = mcmc.get_samples(group_by_chain=True)
    assert not jax.config.jax_enable_x64
    assert {name: (x.shape[2:], x.dtype.name) for name, x in draws.items()} == {
        "theta": ((43,), "float32"),
        "beta": ((4,), "float32"),
        "area_variance": ((), "float32"),
    }
    assert quadrature_faults(draws) == {}
    moved = np.diff(draws["area_variance"]) != 0
    acceptance = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["acceptance"])
    assert not moved[acceptance[:, 1:] == 0].any() and acceptance.mean() > 0.9
    mcmc.print_summary()
    assert "theta[42]" in capsys.readouterr().out
    data = az.from_numpyro(mcmc)
    assert data.posterior["theta"].shape == (4, 2000, 43) and "acceptance" in data.sample_stats


def test_blackjax_runs_a_kernel_in_the_precision_set_when_it_runs():
    algorithm = interop.blackjax_algorithm(milk_model(), sampler="gibbs")
    with jax.enable_x64(True):
        draws, info = run_chains(algorithm, {})
    assert draws["theta"].dtype == np.float64 and info.acceptance.min() == 1
    assert quadrature_faults(draws) == {}
    starts = jax.vmap(algorithm.init)({"area_variance": np.array([1.0, 2.0, 1.0])}).position["area_variance"]
    assert starts.dtype == np.float32 and starts[0] == starts[2] != starts[1]


@pytest.mark.slow
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_sequential_chains(sampler, wide):
    with jax.enable_x64(wide):
        kernel = interop.numpyro_kernel(milk_model(), sampler=sampler)
        with pytest.warns(sae.InputWarning, match="init_params"):
            mcmc = run_mcmc(kernel, "sequential", init_params={"area_variance": np.ones(4)})
        assert quadrature_faults(mcmc.get_samples(group_by_chain=True)) == {}


@pytest.mark.slow
def test_parallel_chains():
    script = """
import jax, numpyro, sae_jax as sae
from tests.support.exact import milk_model, quadrature_faults
kernel = sae.interop.numpyro_kernel(milk_model())
mcmc = numpyro.infer.MCMC(kernel, num_warmup=10, num_samples=2000, num_chains=2)
mcmc.run(jax.random.key(0))
assert mcmc.chain_method == "parallel"
assert quadrature_faults(mcmc.get_samples(group_by_chain=True)) == {}
"""
    root = os.path.dirname(os.path.dirname(os.path.dirname(__file__)))
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment, cwd=root)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ycm", "yllm", "stkm"])
def test_models_of_the_sampling_variances_agree_with_their_own_runs(name):
    model = sae.FayHerriot("direct ~ C(major_area)", MILK, se="se", n="n", sampling_variance=name)
    draws = run_mcmc(interop.numpyro_kernel(model), "vectorized").get_samples(group_by_chain=True)
    expected = model.sample(draws=2000)._record.draws
    assert draws.keys() == expected.keys()
    assert beyond_chance(agreement_scores(jax.tree.map(np.float64, draws), expected)) == {}


@pytest.mark.slow
def test_nuts_on_the_log_density_finds_the_posterior():
    logdensity_fn, position, to_draws = interop.log_density(milk_model())
    warmup = blackjax.window_adaptation(blackjax.nuts, logdensity_fn)
    (state, parameters), _ = warmup.run(jax.random.key(0), position, 500)
    nuts = blackjax.nuts(logdensity_fn, **parameters)
    draws = run_chains(nuts, state.position, transform=lambda state, _: to_draws(state.position))
    assert draws.keys() == {"theta", "beta", "area_variance"}
    assert quadrature_faults(draws) == {}


def test_bad_input_is_refused():
    with pytest.raises(sae.InputError, match="sampler"):
        interop.blackjax_algorithm(milk_model(), sampler="nuts")
    with pytest.raises(sae.InputError, match="not a DataFrame"):
        interop.log_density(MILK)
    with pytest.raises(sae.InputError, match="proper"):
        interop.numpyro_kernel(sae.FayHerriot("direct ~ 1", MILK[:3], se="se"))
    with pytest.raises(sae.InputError, match="no model arguments"):
        interop.numpyro_kernel(milk_model()).init(jax.random.key(0), 0, None, (MILK,), {})


def test_every_name_is_there():
    assert all(callable(getattr(interop, name)) for name in interop.__all__)


@pytest.mark.slow
def test_blackjax_use_does_not_load_numpyro():
    script = (
        "import sys; from sae_jax.interop import blackjax_algorithm, theta_update;"
        "assert 'numpyro' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
