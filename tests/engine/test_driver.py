"""The engine on one toy kernel, whose faults are data, so that it compiles only a few times."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sae_jax.arguments import size_in_bytes
from sae_jax.engine import compiled, devices, driver
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import ConvergenceWarning, InputError, InputWarning
from sae_kernels.core.kernel import Kernel
from sae_kernels.core.metropolis import Info
from sae_kernels.core.random import Source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def _init(key, data):
    source = Source(key, "float64")
    return {"x": 5 * source.normal((3,)), "lot": source.uniform(), "steps": jnp.zeros(())}


def _advance(noise, state, data):
    x = data["rho"] * state["x"] + jnp.sqrt(1 - data["rho"] ** 2) * noise
    return {**state, "x": x, "steps": state["steps"] + 1}, Info(state["steps"] + 1)


def _complete(key, kept, data):
    faulty = (kept["lot"] <= data["share"]) & (kept["steps"] > data["after"])
    x = jnp.where(faulty[:, None] & data["columns"], data["value"], kept["x"])
    return {"theta": x[:, :2], "variance": jnp.exp(x[:, 2]), "lot": kept["lot"] + 100 * kept["x"][:, 0]}


KERNEL = Kernel(_init, lambda key, _, steps: Source(key, "float64").normal((steps, 3)), _advance, _complete)


def run(rho=0.0, columns=(), value=1.0, share=1.0, after=0.0, exact=(), **settings):
    """Three AR(1) series. Past step ``after``, a ``share`` of the chains show ``value`` in ``columns``."""
    numbers = {"rho": rho, "value": value, "share": share, "after": after}
    data = {"columns": np.isin(range(3), columns), **{k: np.float64(v) for k, v in numbers.items()}}
    return driver.run(Job(KERNEL, data, 1024, 100, frozenset({"variance"}), exact), Settings(**settings))


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)


@pytest.fixture
def one_chain():
    """The share that takes in exactly one of the four chains."""
    draws = run(draws=500).draws
    return np.sort(draws["lot"][:, 0] - 100 * draws["theta"][:, 0, 0])[:2].mean()


def test_a_slow_chain_runs_on_until_it_passes():
    quick, slow = run(), run(rho=0.9)
    assert quick.settings["draws"] == 500
    assert 4000 <= slow.settings["draws"] < 64_000  # an ESS of 1,000 takes about 4,750 draws a chain
    for result in quick, slow:
        verdict = result.convergence
        assert verdict.converged  # and any warning would be an error here
        assert max(verdict.max_rhat, verdict.max_gelman_rubin) <= 1.01
        assert verdict.min_ess == verdict.table.ess_bulk.min() >= 1000
        mean, deviation = result.theta_moments
        np.testing.assert_allclose(mean, 0, atol=4 / np.sqrt(verdict.min_ess))
        np.testing.assert_allclose(deviation, 1, atol=4 / np.sqrt(2 * verdict.min_ess))
    fixed = run(rho=0.9, draws=slow.settings["draws"])
    np.testing.assert_array_equal(fixed.draws["theta"], slow.draws["theta"])


def test_max_draws_ends_the_run_with_a_warning():
    with pytest.warns(ConvergenceWarning, match="after 1,300 draws.*max_draws"):
        result = run(rho=0.99, max_draws=1300)
    assert result.draws["theta"].shape == (4, 1300, 2)
    assert repr(result.convergence).startswith("NOT CONVERGED")
    with pytest.warns(ConvergenceWarning, match="effective sample size"):
        run(min_ess=50_000, max_draws=1000)


@pytest.mark.parametrize("draws", [4, 5, 200])
def test_a_fixed_length_warns_on_split_rhat(draws):
    with pytest.warns(ConvergenceWarning, match="split R-hat.*more draws"):
        assert not run(rho=0.999, draws=draws).convergence.converged


def test_a_fixed_length_short_of_the_ess_is_quiet_but_not_converged():
    assert not run(draws=500, min_ess=10_000).convergence.converged


@pytest.mark.parametrize("columns", [(2,), (0, 1), (0, 1, 2)])
@pytest.mark.parametrize("who", ["one", "all", "halfway", "alone"])
def test_stuck_chains_never_converge(columns, who, one_chain):
    case = {"one": {"share": one_chain}, "all": {}, "halfway": {"after": 300}, "alone": {"chains": 1}}[who]
    with pytest.warns(ConvergenceWarning, match="stuck"):
        verdict = run(columns=columns, max_draws=1000, min_ess=0, max_rhat=100, **case).convergence
    assert not verdict.converged
    assert (verdict.max_rhat, verdict.min_ess) == (np.inf, 0)


def test_chains_stuck_at_their_own_starts_never_converge():
    with pytest.warns(ConvergenceWarning, match="stuck"):
        assert not run(rho=1.0, max_draws=1000).convergence.converged


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(("column", "exact"), [(0, ()), (0, (0,)), (2, ())])
def test_one_draw_that_is_not_finite_ends_the_run(value, column, exact, one_chain):
    with pytest.warns(ConvergenceWarning, match="not finite"):
        result = run(columns=(column,), value=value, share=one_chain, after=599, exact=exact)
    assert not result.convergence.converged
    assert result.settings["draws"] == 500


@pytest.mark.parametrize("case", [{"exact": (0,)}, {"exact": (0,), "chains": 1}, {}])
def test_an_area_known_exactly_or_pinned_to_a_bound_is_no_fault(case):
    result = run(columns=(0,), **case)
    assert result.convergence.converged
    assert result.convergence.table.loc["theta[0]"].isna().all()
    assert result.theta_moments[1][0] == 0


def test_warmup_is_discarded():
    long, short = run(draws=1000, warmup=0), run(draws=863, warmup=137)
    np.testing.assert_array_equal(short.draws["theta"], long.draws["theta"][:, 137:])


def test_thinning():
    result = run(rho=0.8, draws=2000, thin=5)
    x = result.draws["theta"]
    assert x.shape == (4, 2000, 2)
    assert (x[:, 1:] * x[:, :-1]).mean() / x.var() == pytest.approx(0.8**5, abs=4 / np.sqrt(x.size))
    assert result.info["acceptance"] == pytest.approx(np.arange(101, 10_101).mean())  # the toy counts steps


@pytest.mark.parametrize("case", [{"draws": 1001}, {"rho": 0.8}])
def test_a_memory_budget_thins_but_keeps_the_moments_of_all_draws(case):
    with pytest.warns(InputWarning, match="max_memory=20kB, so one in") as given:
        small = run(max_memory="20kB", **case)
    full = run(**{**case, "draws": small.settings["draws"]})
    assert sum(values.nbytes for values in small.draws.values()) <= 20_000
    theta = full.draws["theta"]
    np.testing.assert_array_equal(small.draws["theta"], theta[:, :: small.settings["memory_thin"]])
    np.testing.assert_allclose(small.theta_moments, [theta.mean((0, 1)), theta.std((0, 1), ddof=1)])
    assert small.convergence.converged and len(given) == 1


@pytest.mark.parametrize(("cores", "chains"), [(1, 2), (2, 3), (2, 1), (8, 4), (3, 5)])
def test_a_chain_depends_on_the_seed_and_its_number_alone(cores, chains, monkeypatch):
    expected = run(rho=0.3, draws=2000).draws["theta"]
    monkeypatch.setattr(devices, "cores", lambda: cores)
    found = run(rho=0.3, draws=2000, chains=chains).draws["theta"]
    assert len(np.unique(found)) == chains * 2000 * 2
    np.testing.assert_allclose(found[:4], expected[:chains], rtol=0, atol=1e-13)


def test_seeds():
    draws = [run(seed=seed).draws["theta"][:, :500] for seed in (0, 1, 2**32, 2**63 - 1)]
    assert len(np.unique(draws)) == np.size(draws)
    np.testing.assert_array_equal(run(seed=1).draws["theta"][:, :500], draws[1])


def test_a_single_chain_has_no_gelman_rubin_factor():
    verdict = run(chains=1).convergence
    assert verdict.converged and np.isnan(verdict.max_gelman_rubin)


FRESH_PROCESS = """
import runpy, sys, jax, numpy
before = dict(jax.config.values)
import sae_jax
sae_jax.FayHerriot
draws = runpy.run_path(sys.argv[1])["run"](draws=500).draws["theta"]
assert {name: jax.config.values[name] for name in before} == before
assert jax.numpy.ones(1).dtype == "float32" and jax.local_device_count("cpu") == 3
numpy.save(sys.argv[2], draws)
"""


def test_forced_devices_give_the_same_draws_and_no_global_setting_changes(tmp_path):
    environment = {**os.environ, "XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    path = tmp_path / "draws.npy"
    subprocess.run([sys.executable, "-c", FRESH_PROCESS, __file__, path], env=environment, check=True)
    np.testing.assert_allclose(np.load(path), run(draws=500).draws["theta"], rtol=0, atol=1e-13)


def test_the_progress_bar(capsys, monkeypatch):
    run()
    assert capsys.readouterr() == ("", "")
    run(rho=0.8, chains=3, progress=True)
    out, err = capsys.readouterr()
    assert not out and "Sampling 3" in err and "100%" in err
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    run(progress=False)
    assert capsys.readouterr() == ("", "")
    run()
    assert "Sampling 4" in capsys.readouterr().err


BAD = {
    "chains": [0, 2.5, True, None],
    "draws": [3, "100"],
    "warmup": [-1],
    "thin": [0],
    "seed": [-1, 2**63, None],
    "max_rhat": [0.9, np.nan, True],
    "min_ess": [-1, np.inf],
    "max_draws": [0, None],
    "max_memory": [0, -5, "lots", None, True, 100],
    "device": ["abacus"],
}


@pytest.mark.parametrize(("name", "value"), [(name, value) for name in BAD for value in BAD[name]])
def test_bad_settings_are_named(name, value):
    with pytest.raises(InputError, match=name):
        run(**{name: value})


def test_sizes():
    sizes = [size_in_bytes(size, "") for size in ("1.5GB", "2 MiB", "300", 1e6)]
    assert sizes == [1_500_000_000, 2 * 2**20, 300, 10**6]


def test_a_missing_gpu_is_an_error():
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    with pytest.raises(InputError, match="device='cpu'"):
        run(device="gpu")


def test_compiled_code_is_dropped_before_linux_runs_out_of_memory_maps(tmp_path, monkeypatch):
    run()
    monkeypatch.setattr(compiled, "_MAPS", maps := tmp_path / "maps")
    monkeypatch.setattr(compiled, "_MOST_MAPS", limit := tmp_path / "limit")
    monkeypatch.setattr(jax, "clear_caches", partial((cleared := []).append, True))
    limit.write_text("100\n")
    for used, dropped in ((50, False), (51, True)):
        maps.write_text("a map\n" * used)
        monkeypatch.setattr(compiled, "_next_look", 0.0)
        compiled.make_room()
        assert bool(cleared) == (compiled._program.cache_info().currsize == 0) == dropped
