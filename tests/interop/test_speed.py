"""``compare_samplers``. No test here depends on how long anything takes."""

import itertools
import json
import os
import subprocess
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import sae_jax as sae
from benchmarks.compilation import watch_compilation
from sae_jax.engine import driver, timing
from sae_jax.engine.settings import Settings
from sae_jax.interop import speed
from sae_jax.models.base import prepared
from tests.contract.cases import CASES, PANEL, VARIANTS

MILK = sae.datasets.milk()
slow = pytest.mark.slow


def milk(data=MILK, formula="direct ~ C(major_area)", **options):
    return sae.FayHerriot(formula, data, area="area", se="se", **options)


@pytest.mark.filterwarnings("error::sae_jax.ConvergenceWarning")
def test_the_table_has_the_ess_of_sample_in_the_order_asked_for():
    before = dict(jax.config.values)
    table = sae.compare_samplers(milk(), samplers=["gibbs", "auto"], seed=3)
    assert before.items() <= jax.config.values.items()
    assert table.index.name == "sampler" and list(table.index) == ["gibbs", "auto"]
    assert table.loc["auto", "ess"] == pytest.approx(milk().sample(draws=2500, seed=3).convergence.min_ess)
    assert table.loc["gibbs", "ess"] < table.loc["auto", "ess"] / 2
    np.testing.assert_allclose(table["ess_per_second"], table["ess"] / table["seconds"])
    assert table.loc["auto", "largest_gap"] == 0 < table.loc["gibbs", "largest_gap"]
    assert table[["agrees", "converged"]].all(axis=None)


@pytest.mark.parametrize("name", ["gibbs", *(pytest.param(x, marks=slow) for x in ("nuts", "blackjax"))])
def test_a_sampler_of_another_posterior_is_caught(name, monkeypatch):
    model, other = milk(), prepared(milk(MILK.assign(se=1.2 * MILK["se"])))
    job = prepared(model).job
    monkeypatch.setattr(prepared(model), "twin", other.twin)
    monkeypatch.setattr(
        prepared(model), "job", lambda x, dtype: (job if x == "auto" else other.job)(x, dtype)
    )
    with pytest.warns(sae.ConvergenceWarning, match=f"means of '{name}' differ from those of 'auto'"):
        table = sae.compare_samplers(model, samplers=["auto", name])
    assert table["agrees"].tolist() == [True, False] and table.loc[name, "largest_gap"] > 6


def test_chains_that_have_not_converged_are_named_once():
    with pytest.warns(sae.ConvergenceWarning, match="chains of 'gibbs' have not converged") as given:
        table = sae.compare_samplers(milk(), samplers="gibbs", draws=30)
    assert len(given) == 1 and given[0].filename == __file__
    assert not table.loc["gibbs", "converged"] and table.loc["gibbs", "largest_gap"] == 0


def test_compiling_sampling_and_judging_are_timed_apart(monkeypatch):
    """On a clock that counts ticks, a thousand for each program compiled and a million for each verdict."""
    ticks, verdicts, screen = itertools.count(), [], driver.screen
    monkeypatch.setattr(driver, "screen", lambda *x: verdicts.append(1) or screen(*x))
    model = prepared(milk())
    with watch_compilation() as seen:
        for module in (driver, timing):
            monkeypatch.setattr(
                module, "perf_counter", lambda: next(ticks) / 100 + 1e3 * seen.programs + 1e6 * len(verdicts)
            )
        result = timing.timed(lambda: model.job("gibbs", "float64"), Settings(draws=100))
    assert result.compile_seconds == pytest.approx(2000.01) and seen.programs == 2
    assert result.seconds == pytest.approx(0.02) and len(verdicts) == 5


def test_a_short_run_is_timed_on_optimised_code(monkeypatch):
    from sae_jax.engine import compiled

    efforts, original, model = [], compiled._compile, prepared(milk())
    monkeypatch.setattr(compiled, "_compile", lambda *x: efforts.append(x[1].name) or original(*x))
    assert model.job("auto", "float64").padded
    timing.timed(lambda: model.job("auto", "float64"), Settings(draws=100))
    assert sorted(efforts) == ["FULL", "LIGHT"]


TWICE = """
import json, os, jax, sae_jax as sae
from sae_jax.engine import compiled
real, original = [], jax._src.compiler.backend_compile_and_load
jax._src.compiler.backend_compile_and_load = lambda *x, **y: real.append(1) or original(*x, **y)
model = sae.FayHerriot("direct ~ 1", sae.datasets.milk(), area="area", se="se")
model.sample(draws=2500)
counts, files = [], lambda: sorted(name for *_, names in os.walk(".") for name in names)
kept = files()
for _ in range(2):
    real.clear()
    sae.compare_samplers(model, samplers="auto")
    counts.append(len(real))
print(json.dumps([counts, bool(kept), kept == files()]))
"""


@slow
@pytest.mark.parametrize("cache", ["SAE_JAX_CACHE", "JAX_COMPILATION_CACHE_DIR"])
def test_every_call_compiles_and_leaves_the_caches_alone(cache, tmp_path):
    variables = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    variables[cache] = str(tmp_path / "cache")
    done = subprocess.run([sys.executable, "-c", TWICE], cwd=tmp_path, env=variables, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [[2, 2], True, True]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("poisson", {"samplers": ["auto", "gibbs"]}, "Poisson has no sampler 'gibbs'.*'nuts', 'blackjax'"),
        ("fay-herriot", {"samplers": ["auto", "blakjax"]}, "Did you mean 'blackjax'"),
        ("fay-herriot", {"samplers": 3}, "samplers must be one of"),
        ("fay-herriot", {"samplers": []}, "samplers is empty"),
        ("fay-herriot", {"samplers": ["nuts", "nuts"]}, "'nuts' more than once"),
        ("fay-herriot", {"samplers": ["nuts", "blackjax"], "dtype": "float32"}, "NUTS computes in float64"),
        ("fay-herriot", {"dtype": "float16"}, "dtype must be"),
        ("fay-herriot", {"device": "abacus"}, "device must be"),
        ("fay-herriot", {"draws": None}, "draws must be"),
        ("fay-herriot", {"chains": 0}, "chains must be"),
        ("fay-herriot", {"warmup": 5}, "at least 20 for NUTS"),
        ("fay-herriot", {"target_acceptance": 1}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused_before_any_work(model, options, message, monkeypatch):
    monkeypatch.setattr(speed, "timed", None)
    with pytest.raises(sae.InputError, match=message):
        sae.compare_samplers(CASES[model].build(), **options)


def test_only_a_model_is_taken():
    with pytest.raises(sae.InputError, match="not a DataFrame"):
        sae.compare_samplers(MILK)


def test_a_model_without_a_twin_has_no_nuts(monkeypatch):
    model = prepared(milk())
    monkeypatch.setattr(model, "definition", replace(model.definition, twin=None))
    assert speed._chosen(model, None) == ["auto", "gibbs"]


@slow
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning", "ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("name", [*CASES, "ycm", "yllm", "stkm", "you-2008"])
def test_the_samplers_of_every_model_agree(name):
    # The paper's Metropolis step sticks in some cell of a large panel, so the small one is compared.
    case = PANEL.varied(preset=name) if name == "you-2008" else (CASES | VARIANTS)[name]
    table = sae.compare_samplers(case.build())
    gibbs = [] if name in ("binomial", "poisson", "logistic", "multivariate") else ["gibbs"]
    assert list(table.index) == ["auto", *gibbs, "nuts", "blackjax"]
    assert np.isfinite(table.select_dtypes("number")).all(axis=None)
    assert table.drop(gibbs)["converged"].all() and table.loc[table["converged"], "agrees"].all()
    assert 0.5 < table.loc["blackjax", "ess"] / table.loc["nuts", "ess"] < 2  # both have adapted


@slow
def test_float32_leaves_nuts_in_float64_and_an_exact_area_is_no_fault(monkeypatch):
    kinds, timed = [], speed.timed

    def watched(make_job, settings):
        kinds.append({x.dtype.name for x in jax.tree.leaves(make_job().data) if x.dtype.kind == "f"})
        return timed(make_job, settings)

    monkeypatch.setattr(speed, "timed", watched)
    model = milk(MILK.assign(se=MILK["se"].where(MILK.index != 3, 0)), zero_variance="exact")
    table = sae.compare_samplers(model, samplers=["auto", "blackjax"], dtype="float32", chains=3)
    assert table["dtype"].tolist() == ["float32", "float64"]
    assert "float32" in kinds[0] and kinds[1] == {"float64"}
    assert table[["agrees", "converged"]].all(axis=None)


@slow
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
def test_samplers_agree_where_means_do_not_exist():
    few = MILK[:5].assign(direct=MILK["direct"].where(MILK.index != 4))
    with pytest.warns(sae.InputWarning, match="area_variance has no posterior mean"):
        table = sae.compare_samplers(
            milk(few, "direct ~ 1"), samplers=["auto", "nuts"], target_acceptance=0.95
        )
    assert table["agrees"].all()


@slow
@pytest.mark.parametrize("name", ["nuts", "blackjax"])
def test_divergences_are_counted_and_named(name):
    with pytest.warns(sae.ConvergenceWarning) as given:
        table = sae.compare_samplers(milk(), samplers=name, draws=300, target_acceptance=0.02)
    count = table.loc[name, "divergences"]
    assert 0 < count <= 1200
    assert any(f"{count:,} transition(s) of '{name}' diverged" in str(each.message) for each in given)
