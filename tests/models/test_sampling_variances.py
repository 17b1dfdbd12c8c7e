"""Fay-Herriot with estimated sampling variances: g4, and the three models of You (2022)."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import sae_jax as sae
from sae_jax import cli
from sae_jax.models.base import prepared
from tests.support.models import posterior_warnings
from tests.support.twins import disagreements, small_model, small_survey

FORMULA = "direct ~ C(major_area)"
MILK = sae.datasets.milk()
# Areas 1 to 3 say nothing about their variance, and area 4 has a sample of two.
THIN = MILK.assign(n=[1, 5, 5, 2, *MILK["n"][4:]], se=[np.nan, 0, np.nan, *MILK["se"][3:]])
MODELLED = ["ycm", "yllm", "stkm"]
EXTRA = {
    "ycm": [],
    "yllm": ["variance_intercept", "variance_slope", "scatter_variance"],
    "stkm": ["variance_scale"],
}


def build(kind, data=MILK, formula=FORMULA, **options):
    options = {"area": "area", "se": "se", "n": "n", "sampling_variance": kind} | options
    return sae.FayHerriot(formula, data, **options)


@pytest.fixture(scope="module", params=MODELLED)
def sampled(request):
    return request.param, build(request.param).sample(seed=1)


@pytest.mark.parametrize(
    ("degrees", "d"), [(None, MILK["n"] - 1), (3, 3), ("major_area", MILK["major_area"])]
)
def test_direct_adds_g4(degrees, d):
    known, direct = build("known").fit(), build("direct", degrees=degrees).fit()
    a, s2 = known.parameters.loc["area_variance", "estimate"], MILK["se"] ** 2
    assert_allclose(direct.estimates["estimate"], known.estimates["estimate"])
    g4 = 4 * a**2 * s2**2 / (d * (a + s2) ** 3)
    assert_allclose(direct.estimates["se"] ** 2, known.estimates["se"] ** 2 + g4)


def test_direct_predicts_a_sample_of_one():
    with pytest.warns(sae.InputWarning, match=r"area\(s\) 1:.*predicted"):
        estimates = build("direct", THIN.assign(se=[np.nan, *MILK["se"][1:]])).fit().estimates
    assert list(estimates["in_sample"]) == [False] + [True] * 42
    assert np.isfinite(estimates["se"]).all()


def test_what_a_fit_holds(sampled):
    kind, fit = sampled
    assert fit.convergence.converged
    assert list(fit.parameters.index[4:]) == ["area_variance", *EXTRA[kind]]
    assert_allclose(fit.estimates["direct_se"], MILK["se"])
    # With 94 or more degrees of freedom, σ² lies within a few times √(2/d) of s².
    error = np.log(fit.draws["sampling_variance"].mean((0, 1)) / MILK["se"] ** 2)
    assert (np.abs(error) < 2 * np.sqrt(2 / (MILK["n"] - 1))).all()


def test_same_seed(sampled):
    kind, fit = sampled
    assert_array_equal(build(kind).sample(seed=1).draws["theta"], fit.draws["theta"])


def test_units_do_not_matter(sampled):
    kind, fit = sampled
    prior = "inverse-gamma(0.0001, 104.8576)" if kind == "ycm" else None  # b = 0.0001 · 1024²
    data = MILK.assign(direct=MILK["direct"] * 1024, se=MILK["se"] * 1024)
    scaled = build(kind, data, variance_prior=prior).sample(seed=1)
    assert_allclose(scaled.draws["theta"], 1024 * fit.draws["theta"], rtol=1e-6)
    for name in {"sampling_variance", "variance_scale"} & fit.draws.keys():
        assert_allclose(scaled.draws[name], 1024**2 * fit.draws[name], rtol=1e-6)
    if kind == "yllm":
        assert_allclose(scaled.draws["delta"], fit.draws["delta"] + [np.log(1024**2), 0], atol=1e-6)


def test_simulate_accepts_a_fit(sampled):
    kind, fit = sampled
    data = build(kind).simulate(fit, seed=3)
    assert (data["se"] != MILK["se"]).all()
    assert prepared(build(kind, data)).rows["in_sample"].all()


@pytest.mark.parametrize("kind", MODELLED)
def test_areas_without_a_usable_variance(kind):
    fate = "predicted" if kind == "ycm" else "variances from the model"
    with pytest.warns(sae.InputWarning, match=rf"area\(s\) 1, 2, 3:.*{fate}"):
        model = build(kind, THIN)
    assert list(prepared(model).arrays["degrees"][:4]) == [0, 0, 0, 1]
    assert list(prepared(model).rows["in_sample"][:4]) == [kind != "ycm"] * 3 + [True]


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("kind", [pytest.param("ycm", marks=pytest.mark.slow), "yllm", "stkm"])
def test_thin_samples_converge(kind):
    fit = build(kind, THIN).sample()
    assert fit.convergence.converged and np.isfinite(fit.estimates["se"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize("kind", MODELLED)
def test_samples_of_two_on_the_log_scale(kind):
    fit = build(kind, MILK.assign(n=2), transform="log").sample()
    assert fit.convergence.converged and "variance_slope" not in fit.parameters.index
    assert fit.estimates["estimate"].between(MILK["direct"].min(), MILK["direct"].max()).all()


def test_an_informative_prior_warns():
    small = MILK.assign(direct=MILK["direct"] / 100, se=MILK["se"] / 100)
    with pytest.warns(sae.InputWarning, match="not small beside"):
        posterior_warnings(build("ycm", small))
    assert not posterior_warnings(build("ycm", small, variance_prior="inverse-gamma(1e-4, 1e-9)"))
    assert not posterior_warnings(build("ycm"))


def test_simulated_variances_follow_their_models():
    n = np.tile([2, 5, 20, 50], 1000)
    noise = np.exp(np.random.default_rng(0).normal(size=n.size))
    frame = pd.DataFrame({"area": range(n.size), "direct": noise, "se": np.sqrt(noise / n), "n": n})

    def simulate(kind, degrees=None, **parameters):
        model = build(kind, frame, "direct ~ 1", degrees=degrees)
        data = model.simulate({"beta": [0], "area_variance": 1} | parameters, seed=1)
        return data["se"] ** 2, data["direct"] - data["truth"], prepared(model).arrays["variance"]

    def follows(values, law):
        return stats.kstest(law.cdf(values), "uniform").pvalue > 1e-4

    for kind in ("direct", "ycm"):
        s2, error, given = simulate(kind)
        assert follows((n - 1) * s2 / given, stats.chi2(n - 1))
        assert follows(error, stats.norm(0, np.sqrt(given)))
    s2, error, _ = simulate("stkm", variance_scale=3)
    assert follows(s2 * 2 * n / 3, stats.f(n - 1, 4)) and follows(error / np.sqrt(s2), stats.t(n - 1))
    s2, error, _ = simulate("yllm", degrees=1e9, delta=[1, -0.7], scatter_variance=0.25)
    assert follows(np.log(s2), stats.norm(1 - 0.7 * np.log(n), 0.5))
    assert follows(error, stats.norm(0, np.sqrt(s2)))
    s2, error, smoothed = simulate("smoothed")
    scatter = sae.smooth_variances(frame, se="se", n="n").regression.residual_variance
    assert follows(np.log(s2 / smoothed), stats.norm(-scatter / 2, np.sqrt(scatter)))
    assert follows(error, stats.norm(0, np.sqrt(smoothed)))


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("ylm", {}, "Did you mean 'yllm'"),
        ("ycm", {"n": None}, "needs n.*or degrees"),
        ("stkm", {"n": None, "degrees": 3}, "needs n"),
        ("yllm", {"zero_variance": "exact"}, "no exact areas"),
        ("known", {"degrees": 3}, "degrees needs"),
        ("ycm", {"degrees": 0}, "positive number"),
        ("ycm", {"degrees": "d", "data": MILK.assign(d=-1)}, "'d'.*negative"),
        ("yllm", {"variance_prior": "inverse-gamma(1, 1)"}, "needs sampling_variance='ycm'"),
        ("ycm", {"variance_prior": "flat"}, "must be 'inverse-gamma"),
        ("ycm", {"smoothing": "dick"}, "needs sampling_variance='smoothed'"),
        ("ycm", {"deff": 2}, "takes no deff"),
        ("stkm", {"data": MILK.assign(n=1)}, "there are none"),
    ],
)
def test_bad_options(kind, options, words):
    with pytest.raises(sae.InputError, match=words):
        build(kind, **options)


@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
@pytest.mark.parametrize(
    ("kind", "n", "words"),
    [
        ("yllm", [2, 3, 4, 5, 1, 1], "it takes 5"),
        ("yllm", [3, 3, 3, 3, 3, 1], "cannot learn"),
        ("stkm", [2, 1, 1, 1], "must exceed 4"),
    ],
)
def test_improper_posteriors(kind, n, words):
    with pytest.raises(sae.InputError, match=words):
        build(kind, MILK[: len(n)].assign(n=n), "direct ~ 1").sample()


def test_methods_that_do_not_apply():
    with pytest.raises(sae.InputError, match=r"needs sample\(\).*'smoothed' or 'direct'"):
        build("yllm").fit()
    with pytest.raises(sae.InputError, match="g4"):
        build("direct").fit(mse="bootstrap")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("direct --degrees 3", {"degrees": 3}),
        ("smoothed --smoothing dick --count area", {"smoothing": {"method": "dick", "count": "area"}}),
        (
            "smoothed --smoothing ardilly --rate se --deff 2 --bounds 0.01 0.02 --national-rate 0.1",
            {
                "deff": 2,
                "smoothing": {
                    "method": "ardilly",
                    "rate": "se",
                    "bounds": (0.01, 0.02),
                    "national_rate": 0.1,
                },
            },
        ),
    ],
)
def test_command_line(flags, options, tmp_path, monkeypatch):
    data = MILK.assign(direct=MILK["direct"] / 10, se=MILK["se"] / 10)
    monkeypatch.chdir(tmp_path)
    for module in (cli, cli.fit):  # start() changes settings of the whole process
        monkeypatch.setattr(module, "start", lambda: None)
    data.to_csv("in.csv", index=False)
    command = "sae-jax fit fay-herriot in.csv --se se --n n --method reml --no-report --out out"
    command += f" --sampling-variance {flags}"
    monkeypatch.setattr(sys, "argv", [*command.split(), "--formula", FORMULA])
    with pytest.raises(SystemExit) as stopped:
        cli.main()
    assert stopped.value.code == 0
    expected = build(flags.split()[0], data, **options).fit().estimates["se"]
    assert_allclose(pd.read_csv("out/estimates.csv")["se"], expected)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ycm", "yllm"])
def test_many_areas_outside_the_fit_change_nothing_for_the_others(kind):
    """The sampler then gathers the areas in the fit into fewer rows."""
    data = small_survey()
    outside = data.sample(90, replace=True, random_state=0).assign(direct=np.nan)
    mixed = pd.concat([data, outside], ignore_index=True).sample(frac=1, random_state=1)
    found = dict(small_model(kind, mixed.reset_index(drop=True)).sample(draws=4000).draws)
    found["theta"] = found["theta"][..., np.argsort(mixed.index)[: len(data)]]
    found["sampling_variance"] = found["sampling_variance"][..., np.argsort(mixed.dropna().index)]
    assert disagreements(found, small_model(kind).sample(draws=4000, seed=1).draws) == {}
