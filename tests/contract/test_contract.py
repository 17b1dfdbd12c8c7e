"""What every model in the registry must do. A new one joins by a case in `cases.py`."""

import functools
import inspect
import json
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import sae_jax as sae
from benchmarks.compilation import watch_compilation
from sae_jax import cli
from sae_jax.engine import blocks, driver, pieces
from sae_jax.engine.identity import changed_data
from sae_jax.engine.settings import Settings
from sae_jax.models import registry
from sae_jax.models.base import prepared
from sae_jax.models.definition import RUNNING
from sae_jax.models.prepared import on_host
from sae_jax.studies import study_file
from sae_kernels.core.arrays import cast
from sae_kernels.core.random import Source
from tests.contract.cases import CASES, FAMILIES, FURTHER, VARIANTS
from tests.engine.test_checkpoint import killed
from tests.report.browser import assert_fit_to_hand_on, opened
from tests.report.leads import assert_true_to, opening
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance
from tests.support.lowering import faults
from tests.support.padding import GARBAGE, padded
from tests.support.replicates import KEY, Replicates
from tests.support.twins import disagreements

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
EVERY, WHOLE = CASES | VARIANTS | FAMILIES, CASES | FURTHER | FAMILIES
#: All models share one sampler for those effects. These two have both kinds, and both kinds of likelihood.
BROAD = ["bym2-regions", "poisson-regions"]
RUN = {"draws": 2000, "seed": 1}
SUMMARY = ["estimate", "se", "lower", "upper"]
FITTED = [
    name
    for name, case in WHOLE.items()
    if set(case.offered()) & set(case.definition.methods) and "bym2" not in name
]
#: One model for each sampler and each way to fit.
DISTINCT = [*CASES, *BROAD, "student-t", "noisy-covariate", "seasonal"]


def over(names, statistical=False):
    """Compiling makes all but Fay-Herriot's slow."""
    marks = [pytest.mark.statistical] * statistical
    cases = [pytest.param(name, marks=marks + [pytest.mark.slow] * (name != "fay-herriot")) for name in names]
    return pytest.mark.parametrize("name", cases)


def offering(sampler, cases):
    return [name for name, case in cases.items() if sampler in case.offered()]


@functools.cache
def built(name):
    return (EVERY | FURTHER)[name].build()


@functools.cache
def sampled(name):
    return built(name).sample(**RUN)


def fits(name):
    return {"mcmc": sampled(name)} | (
        {prepared(built(name)).methods[0]: built(name).fit()} if name in FITTED else {}
    )


def differences(first, second):
    return beyond_chance(agreement_scores(first, second))


def assert_same_draws(first, second):
    np.testing.assert_equal(dict(first.draws or {}), dict(second.draws or {}))


def test_every_model_has_a_case():
    assert sorted(CASES) == sorted(each.name for each in registry.MODELS)
    assert all(name == case.model for name, case in CASES.items())


@pytest.mark.parametrize("name", CASES)
def test_the_definition_describes_the_class(name):
    definition = WHOLE[name].definition
    kind, empty = definition.functions().model, inspect.Parameter.empty
    defaults = {key: each.default for key, each in inspect.signature(kind).parameters.items()}
    assert (kind.__name__, list(defaults)) == (definition.title, definition.keywords)
    assert [defaults[x.name] for x in definition.options] == [
        empty if x.required else x.default for x in definition.options
    ]
    if definition.methods:
        stated = {"method": definition.methods[0], "seed": 0} | {
            x.name: x.default for x in definition.fit_options
        }
        stated |= {key: getattr(Settings, key) for key in RUNNING if definition.long_fit}
        parameters = inspect.signature(built(name).fit).parameters
        assert {key: each.default for key, each in parameters.items()} == stated


def assert_sound(fit, name):
    rows, keys = fit.estimates, list(WHOLE[name].definition.keys)
    assert fit.convergence.converged and np.isfinite(rows[SUMMARY]).all(axis=None)
    assert list(rows)[: len(keys)] == keys and not rows.duplicated(keys).any()
    assert ((rows["lower"] < rows["estimate"]) & (rows["estimate"] < rows["upper"]) & (rows["se"] > 0)).all()
    assert rows["estimate"].corr(rows["direct"]) > 0.8


@over(WHOLE)
def test_sample(name):
    fit = sampled(name)
    assert_sound(fit, name)
    assert fit.draws["theta"].shape == (4, RUN["draws"], len(fit.estimates))
    assert_allclose(fit.estimates["estimate"], fit.draws["theta"].mean((0, 1)))
    assert_same_draws(built(name).sample(**RUN), fit)
    assert (built(name).sample(**RUN | {"seed": 2}).draws["theta"] != fit.draws["theta"]).mean() > 0.9


@over(FITTED)
def test_fit(name):
    """The posterior differs from the classical fit only by what the variances leave uncertain."""
    fit, posterior = built(name).fit(), sampled(name).estimates
    assert_sound(fit, name)
    assert (abs(fit.estimates["estimate"] - posterior["estimate"]) < posterior["se"]).all()
    assert (fit.estimates["se"] / posterior["se"]).median() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("name", WHOLE)
def test_simulate(name):
    case, model = WHOLE[name], prepared(built(name))
    responses, truths = model.response.split(", "), model.truths
    drawn = [*responses, *model.remeasured, *["rate_v"] * (name == "logit")]
    first, again, other = (built(name).simulate(case.truth, seed) for seed in (1, 1, 2))
    assert_frame_equal(first, again)
    assert list(first) == [*case.table, *truths]
    assert_frame_equal(first.drop(columns=[*drawn, *truths]), case.table.drop(columns=drawn))
    assert (first[truths] != other[truths]).all(axis=None)
    many = pd.concat(built(name).simulate(case.truth, seed) for seed in range(100))
    for truth, response in zip(truths, responses, strict=True):
        assert np.polyfit(many[truth], many[response], 1)[0] == pytest.approx(1, abs=0.1)
    assert len(prepared(replace(case, table=first).build()).rows) == len(prepared(built(name)).rows)
    with pytest.raises(sae.InputError, match="no parameter other"):
        built(name).simulate(case.truth | {"other": 1})


@over(offering("nuts", WHOLE))
def test_the_sampler_agrees_with_the_twin(name):
    """NUTS is slow to cross the funnel of a panel's trend variance, and a short run overstates its ESS."""
    draws = 6000 if name == "time-series" else 1000 if name in FURTHER else 2000
    twin = built(name).sample(sampler="nuts", draws=draws)
    assert disagreements(sampled(name).draws, twin.draws) == {}


@over(WHOLE)
def test_save_and_load(name, tmp_path):
    for fit in fits(name).values():
        fit.save(tmp_path / "fit.nc")
        loaded = sae.load(tmp_path / "fit.nc")
        assert_frame_equal(loaded.estimates, fit.estimates)
        assert_frame_equal(loaded.parameters, fit.parameters)
        assert_same_draws(loaded, fit)
        assert (loaded.settings, loaded.warnings) == (fit.settings, fit.warnings)
        assert_frame_equal(built(name).simulate(loaded), built(name).simulate(fit))
        if WHOLE[name].definition.functions().likelihood is not None:
            assert_allclose(*map(sae.checks.standardised_residuals, (loaded, fit)))


@over(DISTINCT)
def test_kill_and_resume(name, tmp_path):
    job = prepared(built(name)).job("auto", "float64")
    killed(3 + job.warmup // blocks.block_length(job.width, 1), tmp_path, built(name).sample, **RUN)
    assert 0 < pieces.read_header(pieces.found_in(tmp_path)[-1])["end"] < RUN["draws"]
    kept = {path: path.read_bytes() for path in tmp_path.glob("checkpoint-0*")}
    case = WHOLE[name]
    with pytest.raises(sae.InputError, match="data differ"):
        replace(case, table=case.table.assign(a=case.table["a"] + 1e-6)).build().sample(
            **RUN, checkpoint=tmp_path
        )
    resumed = case.build().sample(**RUN, checkpoint=tmp_path)
    assert_same_draws(resumed, sampled(name))
    assert resumed.warnings == sampled(name).warnings
    assert all(path.read_bytes() == content for path, content in kept.items())


@over(WHOLE)
@pytest.mark.filterwarnings("error:.*rebuilt")
def test_a_vmapped_study_is_a_loop_over_the_model(name):
    case = WHOLE[name]
    estimators = {"direct": "direct", "mcmc": "mcmc"}
    estimators["looped mcmc"] = lambda table: replace(case, table=table).build().sample(**RUN)
    if name in FITTED:
        estimators["fit"] = prepared(built(name)).methods[0]
        estimators["looped fit"] = lambda table, seed: replace(case, table=table).build().fit(seed=seed)
    whole = sae.study(built(name), case.truth, estimators=estimators, replicates=8, batch_size=8).summary
    assert (whole["replicates"] == 8).all() and not whole["failed"].any()
    for summary in (
        [whole.loc[each] for each in whole.index.unique(0)] if whole.index.nlevels > 1 else [whole]
    ):
        mcmc, looped = summary.loc["mcmc"], summary.loc["looped mcmc"]
        assert abs(mcmc["rmse"] - looped["rmse"]) < looped["rmse_mcse"]
        assert abs(mcmc["coverage"] - looped["coverage"]) < 0.04 and mcmc["coverage"] > 0.85
        if name in FITTED:
            assert_allclose(summary.loc["fit"], summary.loc["looped fit"], rtol=1e-5, atol=1e-9)


def in_files(case):
    """Its keywords, with each table written to the working folder."""
    keywords = {case.definition.table: case.table} | case.options
    for key, value in keywords.items():
        if isinstance(value, pd.DataFrame):
            value.to_csv(f"{key}.csv", index=False)
            keywords[key] = f"{key}.csv"
    return keywords


def as_flag(value):
    return ",".join(map("=".join, value.items()) if isinstance(value, dict) else map(str, np.ravel(value)))


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {json.dumps(x)}" for key, x in value.items()) + "}"
    return json.dumps(value)


@over(DISTINCT)
def test_the_command_line(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.fit, "start", lambda: None)  # it changes settings of the whole process
    keywords = in_files(WHOLE[name])
    command = ["sae-jax", "fit", WHOLE[name].model, keywords.pop(WHOLE[name].definition.table), "--no-report"]
    for method, expected in fits(name).items():
        options = keywords | {"method": method, "out": method} | (RUN if method == "mcmc" else {})
        flags = [f"--{key.replace('_', '-')}={as_flag(x)}" for key, x in options.items()]
        monkeypatch.setattr(sys, "argv", command + flags)
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        assert stopped.value.code == 0
        for found in (
            pd.read_csv(f"{method}/estimates.csv", dtype={"area": str}),
            sae.load(f"{method}/fit.nc").estimates,
        ):
            assert_frame_equal(found, expected.estimates, check_dtype=False, rtol=1e-10)


@pytest.mark.parametrize("name", WHOLE)
def test_a_study_file(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = [
        f"{key} = {as_toml(value)}"
        for key, value in ({"name": WHOLE[name].model} | in_files(WHOLE[name])).items()
    ]
    (tmp_path / "study.toml").write_text("\n".join(["[model]", *lines]))
    found, expected = prepared(study_file.read("study.toml")["model"]), prepared(built(name))
    assert (found.kind, found.settings) == (expected.kind, expected.settings)
    assert_frame_equal(found.rows, expected.rows)
    assert not changed_data(found.identity().data, expected.identity().data)


@functools.cache
def reported(name):
    """The text of the report, and what was compiled for it."""
    fit = sampled(name)
    with tempfile.TemporaryDirectory() as folder, watch_compilation() as seen:
        sae.write_report(fit, path := Path(folder, "report.html"))
        return path.read_text("utf-8"), seen


@over([*CASES, *BROAD, *FAMILIES])
def test_the_report(name):
    """It runs the checks. Neither they, nor ranks or benchmarking, wait for the compiler."""
    fit, rows = sampled(name), sampled(name).estimates
    page, while_writing = reported(name)
    with watch_compilation() as seen:
        sae.triple_goal(fit)
        keys = [key for key in WHOLE[name].definition.keys if key != "time"]
        sae.benchmark(fit, 1.02 * rows.groupby(keys)["estimate"].sum(), by="area")
    assert not while_writing.spans and not seen.spans
    assert "It failed with" not in page and page.count("data:image/png") >= 5
    assert WHOLE[name].definition.title in page and all(area in page for area in rows["area"])


@over(CASES)
def test_the_report_in_a_browser(name, tmp_path):
    (path := tmp_path / "report.html").write_text(reported(name)[0], "utf-8")
    with opened(path) as page:
        assert_fit_to_hand_on(page, ["summary", "figures", "estimates", "checks", "parameters", "settings"])


@over(CASES)
def test_the_report_opens_with_true_numbers(name):
    for fit in fits(name).values():
        limits = tuple(fit.estimates["cv"].quantile([0.41, 0.83]).clip(upper=1))
        assert_true_to(fit, opening(fit, thresholds=limits), *limits)


def in_both_precisions(name, sampler, draws):
    options = enumerate(("float32", "float64"))
    return [built(name).sample(draws=draws, sampler=sampler, dtype=x, seed=seed).draws for seed, x in options]


@over(EVERY, statistical=True)
def test_float32(name):
    assert differences(*in_both_precisions(name, "auto", 2000)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in offering("gibbs", EVERY) if name != "many-areas"])
def test_float32_in_the_published_sampler(name):
    assert differences(*in_both_precisions(name, "gibbs", 8000)) == {}


@over([*EVERY, *BROAD, "sar"])
def test_the_samplers_lower_for_cuda(name, x64):
    model = prepared(built(name))
    own = ["auto"] if name in FURTHER else [each for each in model.samplers if each != "nuts"]
    jobs = {each: model.job(each, "float64") for each in own}
    if name in offering("nuts", CASES) or name in ("yllm", "you-2008"):
        jobs["nuts"] = model.twin().job(jobs["auto"], None)
    if jobs["auto"].padded:
        jobs["padded"] = replace(jobs["auto"], data=jobs["auto"].padded())

    def start_and_block(job, seed, paths, data):
        data, (states,) = blocks.start(job.kernel, seed, paths, data)
        return blocks.run_block(job.kernel, job.positive, 8, 1, seed, paths[0], states, data)

    for sampler, job in jobs.items():
        arguments = np.int64(0), np.zeros((1, 2, 3), np.uint32), jax.device_put(job.data)
        assert not faults(functools.partial(start_and_block, job), *arguments), sampler


@over([*DISTINCT, "sar"])
def test_a_replicate_lowers_for_cuda(name, x64):
    replicates = Replicates(built(name))
    model, functions = replicates.model, replicates.functions
    _, posterior, arguments, *_ = model.sampler("auto", "float64", varying=True)
    methods = {"sar": ["reml"], "bym2-regions": []}.get(name, model.methods)  # BYM2 has MCMC alone

    def replicate(key, layout, parameters):
        sample = functions.simulate(Source(key, "float64"), layout, parameters)
        fitted = [replicates.classical(method)(key, sample, layout) for method in methods]
        return fitted, posterior(functions.standardise(sample, layout)[0], "float64", *arguments)

    assert not faults(replicate, KEY, model.layout, cast(model.parameters(WHOLE[name].truth), "float64"))


def assert_same_results(name, other, factor=1):
    """``other`` has the same rows in any order, and its estimates are ``factor`` times as large."""
    keys, fit = list(WHOLE[name].definition.keys), other.sample(**RUN | {"seed": 2})
    order = sampled(name).estimates[keys].merge(fit.estimates.reset_index(), how="left")["index"].to_numpy()
    assert differences({"theta": fit.draws["theta"][..., order] / factor}, sampled(name).draws) == {}
    if name in FITTED:
        found = other.fit().estimates[SUMMARY].iloc[order] / factor
        assert_allclose(found, built(name).fit().estimates[SUMMARY], rtol=1e-6)


@over(WHOLE)
@pytest.mark.parametrize("factor", [1e-6, 1e9])
def test_other_units(name, factor):
    case = WHOLE[name]
    powers = case.powers | {"a": -1}
    other = case.with_tables(lambda x: x.assign(**{k: x[k] * factor**p for k, p in powers.items() if k in x}))
    other = other.varied(**{k: case.options[k] * factor**p for k, p in powers.items() if k in case.options})
    assert_same_results(name, other.build(), factor if case.powers else 1)


@over(WHOLE)
def test_other_row_orders(name):
    other = WHOLE[name].with_tables(lambda x: x.sample(frac=1, random_state=0, ignore_index=True)).build()
    rows = "table" if name == "poverty-map" else "rows"  # whose estimates are in the order of the ids
    assert not getattr(prepared(other), rows)["area"].equals(getattr(prepared(built(name)), rows)["area"])
    assert_same_results(name, other)


def with_padding(name, garbage):
    model = prepared(built(name))
    return padded(
        (model.sample, model.layout),
        len(model.labels["beta"]),
        garbage,
        len(model.rows) if "response" in model.rows else None,
    )


def padded_data(name, garbage):
    data, valid = on_host(EVERY[name].definition.functions().standardise, *with_padding(name, garbage))
    assert valid
    return cast(data, "float64")


def padded_job(name, sampler, garbage):
    job, posterior, arguments, *_ = prepared(built(name)).sampler(sampler, "float64", varying=False)
    data, proper = on_host(posterior, padded_data(name, garbage), "float64", *arguments)
    assert proper
    return replace(job, data=data)


@pytest.mark.parametrize("name", EVERY)
def test_no_garbage_in_masked_rows_reaches_a_kernel(name):
    for sampler in set(prepared(built(name)).samplers) - {"nuts"}:
        first, *others = (padded_job(name, sampler, garbage).data for garbage in GARBAGE)
        for other in others:
            jax.tree.map(assert_array_equal, first, other)


@over([name for name in FITTED if name not in FURTHER])
def test_masked_rows_change_no_fit(name, x64):
    fit = jax.jit(Replicates(built(name)).classical(prepared(built(name)).methods[0]))
    if name == "poverty-map":  # whose kernels end at the area effects, from which the census is simulated
        expected = np.transpose(prepared(built(name)).reml.estimates[:4])
    else:
        expected = built(name).fit().estimates[SUMMARY]
    for garbage in GARBAGE:
        found = fit(KEY, *with_padding(name, garbage))
        assert found.converged
        assert_allclose(np.transpose(found[:4])[: len(expected)], expected, rtol=1e-6)


def assert_padding_changes_no_posterior(name, sampler, draws):
    expected = dict(built(name).sample(sampler=sampler, draws=draws, seed=1).draws)
    if name == "poverty-map":
        expected["theta"] = expected.pop("area_effect")
    found = driver.run(padded_job(name, sampler, GARBAGE[0]), Settings(draws=draws)).draws
    real = {key: found[key][tuple(map(slice, values.shape))] for key, values in expected.items()}
    assert all(np.isfinite(values).all() for values in real.values())
    assert differences(real, expected) == {}


@over(EVERY)
def test_masked_rows_change_no_posterior(name):
    assert_padding_changes_no_posterior(name, "auto", 2000)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*offering("gibbs", CASES), "yllm", "stkm", "you-2008"])
def test_masked_rows_change_no_posterior_of_the_published_sampler(name):
    assert_padding_changes_no_posterior(name, "gibbs", 8000)
