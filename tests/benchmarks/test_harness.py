import shutil

import jax
import numpy as np
import pytest

from benchmarks import scaling
from benchmarks.__main__ import main
from benchmarks.comparison import beside_nuts, cells, run_entrants
from benchmarks.compilation import covered_seconds
from benchmarks.jags import r_dump
from benchmarks.measure import measure
from benchmarks.output import markdown
from benchmarks.problem import REFERENCE, Entrant, Problem, Run
from benchmarks.problems import all_problems
from benchmarks.scores import agreement, columns, posterior_means, smallest_bulk_ess
from benchmarks.simulated import cross_section

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning:arviz")


def toy(*entrants):
    return Problem("toy", lambda: cross_section(5), 2000, ("theta", "area_variance"), entrants)


def normal_draws(name, seconds=1.0, shift=0.0, on_run=lambda: None):
    """A measured entrant with independent draws, which reports the given time."""

    def run(data, draws, seed):
        on_run()
        values = np.random.default_rng(seed).normal(size=(2, draws // 2, len(data) + 1))
        return Run({"theta": values[..., 1:], "area_variance": values[..., 0] + shift}, seconds)

    return measure(toy(), Entrant(name, run), repeats=2)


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


def test_an_absent_program_is_skipped_with_a_notice(capsys):
    absent = Entrant("peer", run=None, program="a-sampler-that-is-not-installed")
    assert run_entrants(toy(absent), 1, 1.0) == ([], 0)
    assert "peer is skipped" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("argv", "message"), [(["--only", "nothing"], "fay-herriot-117"), (["--repeats", "0"], "at least 1")]
)
def test_bad_options_are_refused(argv, message, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(argv)
    assert message in capsys.readouterr().err


def test_every_problem_has_fixed_data_and_nuts_with_all_the_draws_it_has_time_for():
    for problem in all_problems().values():
        assert problem.simulate().equals(problem.simulate())
        (reference,) = (entrant for entrant in problem.entrants if entrant.name == REFERENCE)
        assert reference.draw_share == 1.0 or problem.name == "bonnery-51x288"


def test_a_slow_entrant_is_compiled_in_place_of_a_first_run():
    calls = []

    def run(data, draws, seed):
        calls.append(("run", draws))
        values = np.random.default_rng(seed).normal(size=(2, draws // 2))
        return Run({"theta": values, "area_variance": values}, 1.0)

    entrant = Entrant(
        "slow", run, draw_share=0.5, compile=lambda data, draws: calls.append(("compile", draws))
    )
    assert measure(toy(), entrant, repeats=1)["peak_megabytes"] > 10
    assert calls == [("compile", 1000), ("run", 1000)]


def test_scoring_in_chunks_changes_nothing(monkeypatch):
    values = np.random.default_rng(0).normal(size=(2, 200, 5))
    values[..., -1] = values[..., -1].cumsum(axis=1)
    whole = smallest_bulk_ess(values), posterior_means(values)["mcse"]
    monkeypatch.setattr("benchmarks.scores.COLUMNS_AT_ONCE", 2)
    assert smallest_bulk_ess(values) == whole[0]
    np.testing.assert_allclose(posterior_means(values)["mcse"], whole[1])


def test_scaling_measures_only_the_chosen_models_at_their_stated_sizes():
    chosen = scaling.cases(["you-2008", "bonnery"], [314])
    assert [case[2:] for case in chosen] == [(71, 6), (710, 6), (51, 48), (51, 144), (51, 288)]
    for model, _, *size in chosen:
        assert scaling.survey(model, *size)[["area", "month"]].nunique().tolist() == size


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


@pytest.mark.parametrize("name", ["JAGS", pytest.param(REFERENCE, marks=pytest.mark.slow)])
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
