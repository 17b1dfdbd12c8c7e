"""Studies of the milk model, against plain loops and known answers."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.engine import batch
from sae_jax.studies import orderings
from sae_jax.studies.digests import digest
from sae_jax.studies.plan import Plan
from sae_kernels import ensembles

MILK = sae.datasets.milk()
TRUTH = {"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}
# One batch size, so that the tests share their compiled programs.
SMALL = {"replicates": 21, "batch_size": 16, "seed": 3}


def build(table=MILK, **options):
    return sae.FayHerriot("direct ~ C(major_area)", table, area="area", se="se", n="n", **options)


MODEL = build()


def run(estimators, parameters=TRUTH, **options):
    return sae.study(MODEL, parameters, estimators=estimators, **SMALL | options)


def assert_same(a, b, rtol=1e-8):
    pd.testing.assert_frame_equal(a, b, rtol=rtol, atol=1e-10)


def around(key, parameters):
    """A fixed truth, and errors that all areas partly share."""
    noise = jax.random.normal(key, (44,))
    return parameters["truth"], parameters["truth"] + 0.1 * (noise[1:] + parameters["shared"] * noise[0])


FIXED = {"truth": MILK["direct"].to_numpy(), "shared": 1.0}


def test_metrics_equal_those_of_a_plain_loop():
    tables = []

    def keep(table):
        tables.append(table)
        return table["direct"]

    result = run(["reml", keep], FIXED, simulate=around)
    assert len(tables) == 21 and "truth" not in tables[0]
    fits, truth = [build(table).fit().estimates for table in tables], FIXED["truth"]
    estimate, se, lower, upper = (
        np.array([f[k] for f in fits]) for k in ("estimate", "se", "lower", "upper")
    )
    error = estimate - truth
    means = {
        "bias": error,
        "relative_error": abs(error / truth),
        "cv": se / abs(estimate),
        "coverage": (lower <= truth) & (truth <= upper),
        "width": upper - lower,
        "mse_bias": se**2 - error**2,
    }
    overall, by_area = result.summary.loc["reml"], result.by_area.query("estimator == 'reml'")
    for table, axis in ((overall, None), (by_area, 0)):
        expected = {name: values.mean(axis) for name, values in means.items()}
        expected["rmse"] = np.sqrt((error**2).mean(axis))
        expected["mse_relative_bias"] = (se**2).mean(axis) / (error**2).mean(axis) - 1
        for name, values in expected.items():
            np.testing.assert_allclose(table[name], values, rtol=1e-6, atol=1e-9, err_msg=name)
    losses = np.array([ensembles.losses(row, truth) for row in estimate])
    np.testing.assert_allclose(overall[list(ensembles.Losses._fields)], losses.mean(0), rtol=1e-6)
    assert overall["bias_mcse"] == pytest.approx(error.mean(1).std(ddof=1) / np.sqrt(21))
    assert by_area["area"].tolist() == MILK["area"].tolist()


def test_monte_carlo_errors_match_the_spread_of_repeated_studies():
    studies = [run("direct", FIXED, simulate=around, replicates=128, seed=seed).summary for seed in range(40)]
    table = pd.concat(studies)
    for name in ("bias", "rmse", "relative_error", "cv", "coverage", "mse_relative_bias", "rrasd", "risel"):
        ratio = table[name].std() / np.sqrt((table[f"{name}_mcse"] ** 2).mean())
        assert abs(np.log(ratio)) < 4 / np.sqrt(2 * 39), name


def test_direct_estimates_have_their_known_error_and_coverage():
    row = run("direct", replicates=800).summary.loc["direct"]
    assert abs(row["rmse"] - np.sqrt((MILK["se"] ** 2).mean())) < 4 * row["rmse_mcse"]
    assert abs(row["coverage"] - 0.95) < 4 * row["coverage_mcse"]
    assert (row["replicates"], row["areas"], row["failed"], row["width_mcse"]) == (800, 43, 0, 0)


def test_results_depend_on_neither_batch_size_nor_company():
    both = run(["reml", "direct"])
    assert_same(run("reml").summary, both.summary.loc[["reml"]])
    assert_same(run("direct", batch_size=5).summary, both.summary.loc[["direct"]])


@pytest.mark.parametrize(
    "estimators", [["direct"], pytest.param(["reml", "mcmc", "triple-goal"], marks=pytest.mark.slow)]
)
def test_four_devices_give_the_same(tmp_path, monkeypatch, estimators):
    (tmp_path / "in").write_bytes(pickle.dumps((MILK, TRUTH, SMALL | {"estimators": estimators})))
    script = f"""
import pickle, jax, sae_jax as sae
assert jax.device_count() == 4
milk, truth, options = pickle.load(open({str(tmp_path / "in")!r}, "rb"))
model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se", n="n")
sae.study(model, truth, **options).summary.to_pickle({str(tmp_path / "out")!r})
"""
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    subprocess.run([sys.executable, "-c", script], check=True, timeout=180)
    assert_same(pd.read_pickle(tmp_path / "out"), run(estimators).summary)


@pytest.mark.slow
def test_batches_shrink_to_the_memory_allowed(monkeypatch):
    def greedy(direct, variance):
        return direct + 0 * jnp.sort(direct[:, None] * jnp.arange(2000.0), axis=0)[:, 0].sum()

    def spy(self, lane, rest, size):
        sizes.append(size)
        return original(self, lane, rest, size)

    sizes, original = [], Plan._batch
    monkeypatch.setattr(Plan, "_batch", spy)
    result = run(jax.jit(greedy), batch_size=None, max_memory="4MB", replicates=32)
    assert sizes[-1] * 43 * 2000 * 8 <= 4e6
    assert result.summary["rmse"].item() == pytest.approx(run("direct", replicates=32).summary["rmse"].item())


def test_failures_are_counted_and_left_out():
    def fussy(table):
        if table["direct"].iloc[0] > 1:
            raise RuntimeError("too high")
        return table["direct"]

    silent = jax.jit(lambda direct, variance: jnp.where(direct[0] > 1, direct.at[5].set(jnp.nan), direct))
    with pytest.warns(sae.InputWarning, match="replicates failed") as caught:
        result = run({"fussy": fussy, "silent": silent, "direct": "direct"})
    summary = result.summary
    assert 0 < summary.loc["fussy", "failed"] < 21 and summary.loc["direct", "failed"] == 0
    np.testing.assert_allclose(summary.loc["fussy"], summary.loc["silent"])
    assert "RuntimeError: too high" in str(caught[0].message) and "too high" in repr(result)
    assert set(result.by_area["replicates"]) == {21, 21 - summary.loc["fussy", "failed"]}


def test_functions_may_return_fits_tables_or_arrays():
    summary = run(
        {
            "reml": "reml",
            "fit": lambda table: build(table).fit(),
            "direct": "direct",
            "reversed": lambda table: table.assign(estimate=table["direct"])[::-1],
            "arrays": lambda table: (table["direct"], table["se"]),
        },
        replicates=17,
    ).summary
    for first, second in (("reml", "fit"), ("direct", "reversed"), ("direct", "arrays")):
        np.testing.assert_allclose(summary.loc[first], summary.loc[second], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("method", ["ratio", pytest.param("additive", marks=pytest.mark.slow)])
def test_benchmarking_equals_that_of_a_fit(method):
    how = {"weights": "n", "by": "major_area", "method": method}

    def by_hand(table):
        targets = (table["n"] * table["direct"]).groupby(table["major_area"]).sum()
        return sae.benchmark(build(table).fit(), targets, **how)

    ours = {"method": "reml", "benchmark": {"to": "direct", **how}}
    summary = run([ours, by_hand], replicates=16).summary
    np.testing.assert_allclose(summary.loc["reml benchmarked"], summary.loc["by_hand"], rtol=1e-6, atol=1e-9)


def test_scenarios_are_crossed_and_equal_separate_studies():
    summary = run("direct", scenarios={"area_variance": [0.02, 0.5], "Intercept": [1, 2]}).summary
    assert len(summary) == 4
    alone = run("direct", {"beta": [2, 0.1, 0.2, -0.2], "area_variance": 0.5}).summary
    assert_same(summary.loc["area_variance=0.5, Intercept=2"], alone)
    assert_same(
        run("direct", scenarios={"wide": {"area_variance": 0.5, "Intercept": 2}}).summary.loc["wide"], alone
    )


def test_a_saved_study_resumes_and_refuses_another(tmp_path):
    run("direct", out=tmp_path)
    assert_same(run("direct", replicates=40, out=tmp_path).summary, run("direct", replicates=40).summary)
    with pytest.raises(sae.InputError):
        run("direct", TRUTH | {"area_variance": 0.03}, out=tmp_path)


def test_digests_see_what_a_function_reads():
    def scaled(settings):
        return lambda table: table["direct"] * settings["factor"]

    assert digest(scaled({"factor": 1})) == digest(scaled({"factor": 1})) != digest(scaled({"factor": 2}))
    assert digest(build()) == digest(MODEL) != digest(build(MILK.assign(se=MILK["se"] * 1.01)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": ["remll"]}, "Did you mean 'reml'"),
        ({"estimators": ["reml", "reml"]}, "Two estimators"),
        ({"estimators": [{"method": "reml", "draws": 3}]}, "no option draws"),
        ({"estimators": [{"method": "reml", "model_options": {"formula": "se ~ 1"}}]}, "response"),
        ({"estimators": [lambda direct, variance: direct]}, "jax.jit"),
        ({"estimators": [lambda table: [1, 2]]}, "43 numbers"),
        ({"simulate": lambda key, parameters: jnp.zeros(3)}, "must return"),
        ({"scenarios": {"area_varaince": [1]}}, "no parameter area_varaince"),
        ({"scenarios": {"area_variance": 1}}, "list of values"),
        ({"sample_size": 5}, "without a population"),
        ({"replicates": 0}, "replicates"),
        ({"device": "tpu"}, "finds none"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        run(**{"estimators": "direct"} | options)


def test_diagnostics_and_limits_of_draws():
    draws = np.random.default_rng(0).normal(size=(4, 512, 4))
    draws[0, :, 1] += 2  # one chain apart
    draws[..., 2] = draws[..., 2].cumsum(1)  # slow
    draws[..., 3] = 7
    flat = draws.reshape(-1, 4)

    def summarise(x):
        moments = batch.moments_of(x)
        return (
            moments.split_rhat(),
            moments.batch_ess(0),
            moments.constant(1),
            *orderings.moments(x.reshape(-1, 4)),
        )

    with jax.enable_x64(True):
        rhat, ess, constant, mean, sd, gaps = jax.device_get(jax.jit(summarise)(draws))
    assert rhat[0] < 1.05 < min(rhat[1:3]) and max(ess[1:3]) < 100 < ess[0]
    assert constant.tolist() == [False, False, False, True]
    np.testing.assert_allclose([mean, sd], [flat.mean(0), flat.std(0, ddof=1)], atol=1e-12)
    np.testing.assert_allclose(orderings.limits(mean, gaps), np.quantile(flat, [0.025, 0.975], 0), rtol=1e-6)


@pytest.mark.parametrize("form", [lambda function: function, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_periods_are_ranked_apart_in_numpy_and_in_jax(form):
    rows = pd.DataFrame({"time": list("abcabcbcb")})
    periods, draws = orderings.periods_of(rows), np.random.default_rng(0).normal(size=(2, 20, 9))

    def both(values):
        return orderings.losses(values[:, 0], values[:, 1], periods), orderings.triple_goal(values, periods)

    with jax.enable_x64(True):
        losses, estimates = jax.device_get(form(both)(draws))
    for period, name in enumerate("abc"):
        own = draws[1][:, rows["time"] == name]
        np.testing.assert_allclose(losses[1, :, period], ensembles.losses(own[0], own[1]))
        np.testing.assert_allclose(estimates[1, rows["time"] == name], ensembles.triple_goal(own).estimate)


@pytest.mark.statistical
@pytest.mark.slow
def test_mcmc_agrees_with_quadrature_and_shares_its_draws():
    names = ["quadrature", "mcmc", "triple-goal", "constrained-bayes"]
    summary = run([*names, {"method": "mcmc", "benchmark": "truth"}], replicates=64).summary
    # 2,048 draws give a posterior deviation to 1.6%, and the averages are over 64 replicates.
    for name in ("rmse", "cv", "width"):
        assert summary.loc["mcmc", name] == pytest.approx(summary.loc["quadrature", name], rel=4 * 0.016 / 8)
    assert summary.loc["constrained-bayes", "bias"] == pytest.approx(summary.loc["mcmc", "bias"])
    assert abs(summary.loc["mcmc benchmarked", "bias"]) < 1e-12
    assert summary["risel"][names].idxmin() == "triple-goal" and not summary["unconverged"].any()
    assert_same(run("mcmc", replicates=64, batch_size=5).summary, summary.loc[["mcmc"]])
    single = run("mcmc", replicates=64, dtype="float32").summary.loc["mcmc"]
    assert abs(single["rmse"] - summary.loc["mcmc", "rmse"]) < 4 * single["rmse_mcse"]


@pytest.mark.slow
def test_unconverged_replicates_are_counted_and_kept():
    with pytest.warns(sae.ConvergenceWarning, match="21 of 21 replicates did not converge"):
        result = run("mcmc", mcmc={"draws": 16})
    assert (result.by_area["replicates"] == 21).all()
