"""`Multivariate`, through the public interface."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import sae_jax as sae
from benchmarks.simulated import two_responses
from sae_jax.models.multivariate.options import MULTIVARIATE
from sae_jax.studies import study_file

pytestmark = pytest.mark.filterwarnings("ignore:.*has no direct estimate")
WHOLE, NAMES = two_responses(40, 1), ["first", "second"]
DATA = WHOLE.assign(first=WHOLE["first"].mask(WHOLE.index < 4), second=WHOLE["second"].mask(WHOLE.index == 3))
VARIANCES = ["first_variance", "second_variance"]


def build(data=DATA, formulas=("first ~ x", "second ~ x"), **options):
    return sae.Multivariate(
        formulas, data, **{"area": "area", "variance": VARIANCES, "covariance": ["covariance"]} | options
    )


@functools.cache
def sampled():
    return build().sample(seed=1)


def dense(entries):
    """The weights of the BLUP, its g1 + g2, P and V, from the variances and the covariance of the effects."""
    seen = DATA[NAMES].notna().to_numpy().ravel()
    effects = np.kron(np.eye(40), np.array(entries)[[[0, 2], [2, 1]]])
    errors = linalg.block_diag(*DATA[[*VARIANCES, "covariance"]].to_numpy()[:, [[0, 2], [2, 1]]])
    x, whole = (
        np.vstack([np.kron(np.eye(2), [1, own]) for own in DATA["x"]]),
        (effects + errors)[np.ix_(seen, seen)],
    )
    weighted, gain = np.linalg.solve(whole, x[seen]), np.linalg.solve(whole, effects[seen]).T
    of_beta, left = np.linalg.inv(x[seen].T @ weighted), x - gain @ x[seen]
    mse = np.diag(effects - gain @ effects[seen] + left @ of_beta @ left.T)
    projection = np.linalg.inv(whole) - weighted @ of_beta @ weighted.T
    return gain, gain + left @ of_beta @ weighted.T, mse, projection, whole, of_beta


def test_the_fit_with_missing_responses_is_that_of_dense_algebra():
    y = DATA[NAMES].to_numpy().ravel()
    y, fit = y[~np.isnan(y)], build().fit()

    def deviance(entries):
        *_, projection, whole, of_beta = dense(entries)
        return y @ projection @ y + np.linalg.slogdet(whole)[1] - np.linalg.slogdet(of_beta)[1]

    a, b, correlation = fit.parameters["estimate"].iloc[-3:]
    entries = np.array([a, b, correlation * (a * b) ** 0.5])
    best = optimize.minimize(
        deviance, [1, 4, 1], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}
    ).x
    assert_allclose(entries, best, rtol=1e-4)
    gain, weights, mse, projection, whole, _ = dense(entries)
    moved = [dense(entries + step) for step in 1e-6 * np.eye(3)]
    slopes, gains = (
        np.array([(each[j] - own) / 1e-6 for each in moved]) for j, own in ((4, whole), (0, gain))
    )
    information = np.einsum("iab,jba->ij", projection @ slopes, projection @ slopes) / 2
    g3 = np.einsum("ij,ira,jra->r", np.linalg.inv(information), gains @ whole, gains)
    assert_allclose(fit.estimates[["estimate", "se"]].T, [weights @ y, (mse + 2 * g3) ** 0.5], rtol=1e-5)
    assert list(fit.estimates["in_sample"][:8]) == [False, True] * 3 + [False] * 2


def test_with_nothing_correlated_it_is_fay_herriot_for_each_response():
    fit = build(correlated=False, covariance=None).fit()
    for name in NAMES:
        alone = sae.FayHerriot(f"{name} ~ x", DATA, area="area", variance=f"{name}_variance").fit(
            information="exact"
        )
        own = fit.estimates.query("response == @name")
        assert_allclose(own[["estimate", "se"]], alone.estimates[["estimate", "se"]], rtol=1e-5)
        assert_allclose(
            fit.parameters.filter(like=f"{name}:", axis=0)["estimate"],
            alone.parameters["estimate"],
            rtol=1e-5,
        )


def test_a_missing_response_borrows_from_the_other():
    rows = sampled().estimates.query("response == 'first'")["se"].to_numpy()
    assert sampled().convergence.converged and rows[:3].max() < rows[3]


def test_standard_errors_and_a_single_covariance_column_will_do():
    data = DATA.assign(s=DATA[VARIANCES[0]] ** 0.5, t=DATA[VARIANCES[1]] ** 0.5)
    found = build(data, variance=None, se=("s", "t"), covariance="covariance").fit().estimates
    pd.testing.assert_frame_equal(found, build().fit().estimates)


def test_effects_that_move_as_one_are_estimated_at_the_edge():
    data = WHOLE.assign(second=20 + 2 * WHOLE["first"], covariance=0.0)
    with pytest.warns(sae.InputWarning, match="area_correlation is estimated at the edge"):
        fit = build(data).fit()
    assert fit.convergence.converged and np.isfinite(fit.estimates["se"]).all()


def test_effects_that_do_not_vary_are_estimated_as_0():
    data = WHOLE.assign(first=WHOLE["x"] + 0.01 * np.cos(WHOLE.index), covariance=0.0)
    with pytest.warns(sae.InputWarning, match="first:area_variance is estimated as 0"):
        assert build(data, correlated=False).fit().convergence.converged


def test_the_analyses_keep_the_responses_apart():
    fit, regions = sampled(), DATA.index % 3
    for own in (fit, build().fit()):
        totals = sae.aggregate(own, list(regions), weights=np.ones(40)).estimates
        means = own.estimates.groupby([np.repeat(regions, 2), "response"])["estimate"].mean()
        assert_allclose(totals["estimate"], means)
    assert sae.triple_goal(fit).groupby("response")["rank"].max().tolist() == [40, 40]
    with pytest.raises(sae.InputError, match="several responses"):
        sae.benchmark(fit, 100.0)
    moved = sae.benchmark(fit, 300.0, indicator="first").estimates.groupby("response")["estimate"].sum()
    assert_allclose(moved, [300, fit.estimates["estimate"][1::2].sum()])
    with pytest.raises(sae.InputError, match="Choose among first, second"):
        sae.checks.bias_regression(fit)
    assert sae.checks.bias_regression(fit, indicator="second")["p_value"] > 0.01
    truth = WHOLE.set_index("area")[["first_truth", "second_truth"]].set_axis(
        pd.Index(NAMES, name="response"), axis=1
    )
    table = sae.compare({"hb": fit, "reml": build().fit()}, truth=truth.stack())
    assert table.index.names[0] == "response" and list(table.index.unique(0)) == NAMES


def test_the_checks_are_of_each_response_given_the_other():
    residuals, fit = sae.checks.standardised_residuals(build().fit()), build().fit()
    a, b, correlation = fit.parameters["estimate"].iloc[-3:]
    beta, precision = (
        fit.parameters["estimate"].to_numpy()[:4],
        np.linalg.inv(dense([a, b, correlation * (a * b) ** 0.5])[4]),
    )
    gaps = (DATA[NAMES].to_numpy() - beta[::2] - np.outer(DATA["x"], beta[1::2])).ravel()
    assert_allclose(residuals, precision @ gaps[~np.isnan(gaps)] / precision.diagonal() ** 0.5)
    assert list(residuals.index.names) == ["area", "response"]
    assert 0.05 < sae.checks.posterior_predictive_p_value(sampled()) < 0.95
    assert np.isfinite(sae.checks.cpo(sampled())["log_cpo"]).all() and sae.checks.laud_ibrahim(sampled()) > 0


def changed(column, value):
    return DATA.assign(**{column: DATA[column].mask(DATA.index == 9, value)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"data": changed("covariance", 50)}, "not positive definite.*A00009"),
        ({"data": changed("second_variance", 0)}, "not positive definite.*'second_variance' is 0.*A00009"),
        ({"data": changed("covariance", np.nan)}, "'covariance'.*is missing.*A00009"),
        ({"data": changed("first_variance", np.nan)}, "'first_variance' is missing.*A00009"),
        (
            {"data": DATA.assign(first=DATA["first"].where(DATA.index > 37))},
            "response 'first': Too few areas",
        ),
        ({"formulas": "first ~ x"}, "must be a list"),
        ({"formulas": ["first ~ x"]}, "use FayHerriot"),
        ({"formulas": ["first ~ x", "first ~ 1"]}, "a response of its own"),
        ({"formulas": ["first ~ x", "second ~ (1 | x)"]}, "random terms"),
        ({"variance": VARIANCES[:1]}, "must list 2 column"),
        ({"variance": None}, "exactly one of"),
        ({"covariance": ["covariance"] * 3}, "for first with second"),
        ({"correlated": "yes"}, "correlated must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(sae.InputError, match=message):
        build(**changes)


def test_three_correlations_that_are_each_possible_but_not_together():
    data = WHOLE.assign(third=WHOLE["first"] + 1, one=1.0, high=0.3, low=np.where(WHOLE.index == 9, -0.95, 0))
    with pytest.raises(sae.InputError, match=r"not positive definite for area.s. A00009\."):
        build(
            data,
            ["first ~ x", "second ~ x", "third ~ 1"],
            variance=["one"] * 3,
            covariance=["high", "high", "low"],
        )


def test_responses_that_no_area_has_together_have_no_correlation_to_estimate():
    odd = WHOLE.index % 2 == 1
    model = build(WHOLE.assign(first=WHOLE["first"].where(odd), second=WHOLE["second"].mask(odd)))
    with pytest.raises(sae.InputError, match="Set correlated=False"):
        model.fit()


def test_a_flag_of_formulas_is_parted_outside_brackets():
    assert MULTIVARIATE.options[0].parse("a ~ poly(x, 2); `b,c` ~ z,d ~ 1") == [
        "a ~ poly(x, 2)",
        "`b,c` ~ z",
        "d ~ 1",
    ]


def test_a_study_file_runs_no_code_from_a_formula(tmp_path):
    lines = ['name = "multivariate"', 'data = "milk"', """formulas = ["direct ~ 1", "n ~ print('run')"]"""]
    (tmp_path / "study.toml").write_text("\n".join(["[model]", *lines]))
    with pytest.raises(sae.InputError, match="print"):
        study_file.read(tmp_path / "study.toml")
