import contextlib
import shutil

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import scaling
from benchmarks.collapsed import metropolis
from benchmarks.compilation import covered_seconds
from benchmarks.floor import normals
from benchmarks.jags import r_dump
from benchmarks.measure import measure
from benchmarks.output import markdown
from benchmarks.problem import REFERENCE, Entrant, Problem, Run
from benchmarks.problems import all_problems
from benchmarks.samplers import beside_nuts, cells, run_entrant, scored
from benchmarks.scores import agreement, columns, posterior_means, smallest_bulk_ess
from benchmarks.section import Skipped
from benchmarks.simulated import cross_section

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


@pytest.fixture(autouse=True)
def no_backing(monkeypatch):
    monkeypatch.setattr("benchmarks.measure.back_memory", lambda quick: None)


def toy(*entrants):
    return Problem("toy", lambda: cross_section(5), 2000, ("theta", "area_variance"), entrants)


def normal_draws(name, seconds=1.0, shift=0.0, on_run=lambda: None):
    """A measured entrant with independent draws, which reports the given time."""

    def run(data, draws, seed):
        on_run()
        values = np.random.default_rng(seed).normal(size=(2, draws // 2, len(data) + 1))
        return Run({"theta": values[..., 1:], "area_variance": values[..., 0] + shift}, seconds)

    return scored(measure(toy(), Entrant(name, run)))


def test_the_table_gives_the_ratio_to_nuts_and_flags_wrong_means():
    results = [normal_draws("fast", 0.1), normal_draws("biased", shift=0.3), normal_draws(REFERENCE)]
    fast, biased, nuts = rows = beside_nuts(results)
    assert fast["draws"] == 2000
    assert fast["ratio_to_nuts"] == pytest.approx(10 * fast["ess"] / nuts["ess"])
    assert fast["faults"] == nuts["faults"] == []
    lines = markdown([cells(row) for row in rows]).splitlines()
    assert "means agree" in lines[2]
    assert "MEANS DIFFER" in lines[3]
    assert biased["largest_gap"] > 5


def test_without_nuts_nothing_is_said_to_agree():
    (row,) = beside_nuts([normal_draws("alone")])
    assert cells(row)["× NUTS"] == cells(row)["Check"] == ""


def test_only_compiling_after_the_first_run_is_flagged():
    once = jax.jit(lambda x: x + 1)
    steady = normal_draws("steady", on_run=lambda: once(1.0))
    wasteful = normal_draws("wasteful", on_run=lambda: jax.jit(lambda x: x + 1)(1.0))
    assert steady["compile_seconds"] > 0
    assert [row["faults"] for row in beside_nuts([steady, wasteful])] == [[], ["COMPILED WHILE TIMED"]]


def test_overlapping_compilations_count_once():
    assert covered_seconds([(7, 8), (0, 4), (1, 2), (3, 5)]) == 6


def test_the_slowest_column_sets_the_ess():
    values = np.random.default_rng(0).normal(size=(2, 1000, 3))
    assert smallest_bulk_ess(values) > 1000
    values[..., 1] = values[..., 1].cumsum(axis=1)
    assert smallest_bulk_ess(values) < 100
    values[..., 1] = 1.0
    assert smallest_bulk_ess(values) == 0


def test_a_missing_mean_never_agrees():
    assert not agreement({"mean": [0, np.nan], "mcse": [1, 1]}, {"mean": [0, 0], "mcse": [1, 1]})[0]


def test_an_absent_program_is_skipped_with_a_notice():
    absent = Entrant("peer", run=None, program="a-sampler-that-is-not-installed")
    with pytest.raises(Skipped, match="not installed"):
        run_entrant("toy", absent, False)


def test_every_problem_has_fixed_data_and_nuts_with_all_the_draws_it_has_time_for():
    for problem in all_problems().values():
        with contextlib.suppress(*[Skipped] * bool(problem.files)):
            assert problem.simulate().equals(problem.simulate())
        (reference,) = (entrant for entrant in problem.entrants if entrant.name == REFERENCE)
        assert reference.draw_share == 1.0 or problem.name == "bonnery-51x288"


@pytest.mark.parametrize(("seconds", "runs"), [(0.5, 1 + 5), (2, 1 + 3), (5, 2), (11, 1)])
def test_runs_are_repeated_by_cost_and_a_long_first_one_counts(seconds, runs):
    calls = []

    def run(data, draws, seed):
        calls.append(("run", draws))
        values = np.random.default_rng(seed).normal(size=(2, draws // 2))
        return Run({"theta": values, "area_variance": values}, seconds)

    entrant = Entrant(
        "slow", run, draw_share=0.5, compile=lambda data, draws: calls.append(("compile", draws))
    )
    assert measure(toy(), entrant)["peak_megabytes"] > 10
    assert calls == [("compile", 1000)] + [("run", 1000)] * runs


def test_the_vectorised_scores_are_those_of_arviz():
    import arviz

    rng = np.random.default_rng(0)
    values = lfilter([1], [1, -0.5], rng.normal(size=(2, 601, 70)), axis=1)
    values[..., ::2] = np.exp(values[..., ::2]).round(1)  # skewed, with ties
    each = values.transpose(2, 0, 1)
    assert smallest_bulk_ess(values) == pytest.approx(min(arviz.ess(x, method="bulk") for x in each))
    mcse = [np.delete(x, 300, axis=1).std(ddof=1) / np.sqrt(arviz.ess(x, method="mean")) for x in each]
    np.testing.assert_allclose(posterior_means(values)["mcse"], mcse, rtol=1e-9)


def test_growth_is_measured_at_the_stated_sizes():
    for model, _, *size in scaling.CASES[4:]:
        assert scaling.survey(model, *size)[["area", "month"]].nunique().tolist() == size


def test_the_floor_fills_every_value_with_a_new_normal_variate():
    values, _ = normals(600_001)
    assert len(np.unique(values)) == 600_001
    assert abs(values.var() - 1) < 5 * np.sqrt(2 / len(values))


def test_the_numpy_metropolis_test_is_the_plain_loop():
    rng = np.random.default_rng(0)
    log_weight, log_uniform, held = rng.normal(size=500), np.log(rng.random(500)), [0]
    for step in range(1, 500):
        held.append(step if log_uniform[step] < log_weight[step] - log_weight[held[-1]] else held[-1])
    assert metropolis(log_weight, log_uniform).tolist() == held


def test_matrices_reach_jags_by_column():
    assert r_dump({"a": [[1, 2, 3], [4, 5, 6]]}) == '"a" <- structure(c(1, 4, 2, 5, 3, 6), .Dim = c(2, 3))\n'


def exact_means(data):
    """Posterior means of θ, β and the area variance, by the midpoint rule over the area variance."""
    y, psi = data["direct"].to_numpy(), data["variance"].to_numpy()
    design = np.column_stack([np.ones(len(y)), data["x"]])
    log_density, means = [], []
    for area_variance in np.arange(0.005, 20, 0.01):
        weight = 1 / (area_variance + psi)
        information = design.T * weight @ design
        beta = np.linalg.solve(information, design.T * weight @ y)
        residual = y - design @ beta
        log_density.append(np.log(weight).sum() - np.linalg.slogdet(information)[1] - weight @ residual**2)
        means.append([*(y - psi * weight * residual), *beta, area_variance])
    mean = np.average(means, axis=0, weights=np.exp((log_density - np.max(log_density)) / 2))
    return {"mean": mean, "mcse": np.zeros_like(mean)}


@pytest.mark.parametrize(
    "name", ["JAGS", "NumPy, collapsed", pytest.param(REFERENCE, marks=pytest.mark.slow)]
)
def test_the_peers_sample_the_fay_herriot_posterior(name, monkeypatch):
    monkeypatch.setattr("numpyro.set_host_device_count", lambda count: None)
    problem = all_problems()["fay-herriot-117"]
    (entrant,) = (entrant for entrant in problem.entrants if entrant.name == name)
    if entrant.program and not shutil.which(entrant.program):
        pytest.skip(f"{entrant.program} is not installed")
    data = problem.simulate()
    values = columns(entrant.run(data, 2000, 0).draws, problem.quantities)
    assert agreement(posterior_means(values), exact_means(data))[0]


@pytest.mark.slow
def test_nuts_with_vectorised_chains_samples_the_posterior(monkeypatch):
    monkeypatch.setattr("numpyro.set_host_device_count", lambda count: None)
    monkeypatch.setattr("benchmarks.entrants._vectorised", lambda: True)
    problem = all_problems()["fay-herriot-117"]
    (entrant,) = (entrant for entrant in problem.entrants if entrant.name == REFERENCE)
    values = columns(entrant.run(problem.simulate(), 1200, 0).draws, problem.quantities)
    assert values.shape[:2] == (4, 300)
    assert len(set(values[:, -1, 0])) == 4
    assert agreement(posterior_means(values), exact_means(problem.simulate()))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "peer"), [("you-2008-71x6", REFERENCE), ("you-2008-71x6", "JAGS"), ("bonnery-51x48", REFERENCE)]
)
def test_the_peers_sample_the_time_series_posteriors(name, peer, monkeypatch):
    monkeypatch.setattr("numpyro.set_host_device_count", lambda count: None)
    problem = all_problems()[name]
    entrants = {entrant.name: entrant for entrant in problem.entrants}
    if entrants[peer].program and not shutil.which(entrants[peer].program):
        pytest.skip(f"{entrants[peer].program} is not installed")
    runs = (entrants[who].run(problem.simulate(), 1000, 0) for who in ("sae-jax", peer))
    assert agreement(*(posterior_means(columns(run.draws, problem.quantities)) for run in runs))[0]
