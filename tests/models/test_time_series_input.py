"""What TimeSeries makes of its input, seen in the arrays that it builds. Nothing here is sampled."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import toeplitz

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_kernels.core import transforms
from tests.support.models import kernel_data, posterior_warnings
from tests.support.panels import LAGS, panel_model, small_panel

pytestmark = pytest.mark.filterwarnings("error")
CORRELATION = toeplitz([1, *LAGS[:4]])
MATRICES = {"variance": None, "lag_correlations": None}


@pytest.fixture
def data():
    return small_panel()


def assert_same(first, second):
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-9, atol=1e-10), first, second)


def covariances(data):
    errors = data.groupby("area")["variance"]
    return {area: CORRELATION * np.sqrt(np.outer(variance, variance)) for area, variance in errors}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, "identity random random-walk False known flat"),
        ({"preset": "you-rao-gambino"}, "identity random random-walk False smoothed-cv inverse-gamma"),
        ({"preset": "you-chen-gambino"}, "log random random-walk False smoothed-cv inverse-gamma"),
        ({"preset": "you-2008"}, "log fixed random-walk True constant-deff inverse-gamma"),
        ({"preset": "bonnery"}, "logit fixed random-walk False known flat"),
        (
            {"preset": "you-2008", "irregular": False, "trend": False},
            "log fixed None False constant-deff inv",
        ),
        ({"preset": "bonnery", "trend": "ar1", "area_effect": "random"}, "logit random ar1 False known flat"),
    ],
)
def test_presets_and_overrides(data, options, expected):
    settings = prepared(panel_model(data, **options)).settings
    names = ("link", "area_effect", "trend", "irregular", "sampling_variance", "prior")
    assert " ".join(str(settings[name]) for name in names).startswith(expected)


def test_the_order_of_rows_and_the_spelling_of_time_change_nothing(data):
    shuffled = data.sample(frac=1, random_state=1)
    shuffled["month"] = [pd.Period("2005-10") + month for month in shuffled["month"]]
    first, second = (panel_model(frame, preset="you-2008") for frame in (data, shuffled))
    one, other = (kernel_data(model).data for model in (first, second))
    assert_same(one[:5], other[:5])
    assert_array_equal(one.units.cells[shuffled.index], other.units.cells)
    pd.testing.assert_series_equal(
        prepared(second).rows["time"], shuffled["month"], check_index=False, check_names=False
    )


def test_a_missing_row_is_a_gap_like_a_blank_one(data):
    absent = (data["month"] == 3) | ((data["area"] == "a1") & (data["month"] == 1))
    with pytest.warns(sae.InputWarning, match="stay as gaps"):
        dropped = panel_model(data[~absent])
    with pytest.warns(sae.InputWarning, match=r"no direct estimate for a0 \(3\), a1 \(1\)"):
        blank = panel_model(data.assign(direct=data["direct"].mask(absent)))
    assert_same(kernel_data(dropped).survey, kernel_data(blank).survey)
    assert_array_equal(prepared(blank).rows["in_sample"], ~absent)
    assert len(prepared(dropped).warnings) == len(prepared(blank).warnings) == 1
    for area, seen in enumerate([[0, 1, 3, 4], [1, 3, 4], [0, 1, 3, 4]]):
        expected = np.zeros((5, 5))
        expected[np.ix_(seen, seen)] = np.linalg.inv(CORRELATION[np.ix_(seen, seen)])
        assert_allclose(kernel_data(dropped).survey.precision[:, :, area], expected)


def test_future_periods_and_unsampled_areas_share_one_precision(data):
    data.loc[(data["month"] == 5) | (data["area"] == "a0"), ["direct", "variance"]] = np.nan
    with pytest.warns(sae.InputWarning):
        precision = kernel_data(panel_model(data)).survey.precision
    assert_allclose(precision, np.pad(np.linalg.inv(CORRELATION[:4, :4]), (0, 1)))
    with pytest.warns(sae.InputWarning), pytest.raises(sae.InputError, match=r"a0 have no .*'random'"):
        panel_model(data, preset="bonnery")


@pytest.mark.parametrize("given", [0, np.nan])
@pytest.mark.parametrize("kind", ["known", "smoothed-cv", "constant-cv", "constant-deff"])
def test_a_rate_of_zero(data, kind, given):
    data.loc[0, ["direct", "variance"]] = 0, given
    rates, variances = data["direct"][1:5], data["variance"][1:5]
    cv, tau = np.mean(np.sqrt(variances) / rates), np.mean(variances / rates / (1 - rates))
    if kind.startswith("constant"):
        arrays = prepared(panel_model(data, link="log", sampling_variance=kind)).arrays
        assert arrays["observed"].all()
        expected = (0, cv**2) if kind == "constant-cv" else (tau, -tau)
        assert_allclose((arrays["linear"][0], arrays["quadratic"][0]), expected)
        return
    with pytest.warns(sae.InputWarning, match=r"variance is 0 for a0 \(1\)"):
        arrays = prepared(panel_model(data, link="log", sampling_variance=kind)).arrays
    assert np.flatnonzero(~arrays["observed"]).tolist() == [0]
    assert_allclose(arrays["variance"][1:5], variances if kind == "known" else (cv * rates) ** 2)


def test_an_area_of_zeros_has_no_design_effect(data):
    data.loc[:4, ["direct", "variance"]] = 0
    with pytest.warns(sae.InputWarning, match=r"area\(s\) a0. They are predicted"):
        assert (
            prepared(panel_model(data, preset="you-2008", area_effect="random")).arrays["observed"].sum()
            == 35
        )
    with pytest.warns(sae.InputWarning), pytest.raises(sae.InputError, match="a0 have no usable"):
        panel_model(data, preset="you-2008")


def test_fixed_effects_absorb_what_is_constant_within_areas(data):
    data["size"] = 1e6 / 7 * (1 + data.index // 5)
    with pytest.warns(sae.InputWarning, match="absorb the intercept and 'size'"):
        model = panel_model(data, "direct ~ size + x", preset="bonnery")
    assert (prepared(model).labels["beta"], prepared(model).settings["absorbed"]) == (
        ["x"],
        ["Intercept", "size"],
    )
    assert_same(kernel_data(model), kernel_data(panel_model(data, preset="bonnery")))
    assert_allclose(kernel_data(model).design.sum(1), 0, atol=1e-12)
    assert_allclose((kernel_data(model).design ** 2).sum(), 40)
    empty = panel_model(data, "direct ~ 1", preset="bonnery")
    assert "beta" not in prepared(empty).labels and kernel_data(empty).design.shape == (0, 5, 8)
    with pytest.raises(sae.InputError, match=r"collinear.*changes within areas"):
        panel_model(data, "direct ~ x + I(x + size / 1e5)", preset="bonnery")
    data.loc[4, ["direct", "size"]] = np.nan, 1
    with pytest.warns(sae.InputWarning), pytest.raises(sae.InputError, match=r"'size' change.*a0 \(5\)"):
        panel_model(data, "direct ~ size + x", preset="bonnery")


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
def test_the_kernel_regression_is_the_users(data, link, x64):
    built = kernel_data(panel_model(data, link=link))
    beta = np.array([[0.3, -0.2]])
    draws = built.restore(jax.numpy.asarray(built.offset + np.tensordot(beta, built.design, 1)), beta, {})
    expected = draws["beta"][0, 0] + draws["beta"][0, 1] * data["x"].to_numpy()
    assert_allclose(transforms.link(link, draws["theta"][0]), expected)


@pytest.mark.parametrize("kind", ["known", "smoothed-cv", "constant-cv"])
@pytest.mark.parametrize("link", ["identity", "log"])
def test_the_kernel_never_sees_the_units(data, link, kind):
    other = data.assign(direct=1e7 * data["direct"], variance=1e14 * data["variance"], x=data["x"] / 1e4)
    options = {"link": link, "sampling_variance": kind, "prior": "half-normal"}
    first, second = (kernel_data(panel_model(frame, **options)) for frame in (data, other))
    assert_same(first[:5], second[:5])
    assert_allclose(second.units.scale, 1e7 * first.units.scale)


def test_whole_matrices_in_each_form(data):
    matrices, months = covariances(data), np.arange(1, 6)
    frames = {area: pd.DataFrame(m, months, months).iloc[::-1, ::-1] for area, m in matrices.items()}
    expected = kernel_data(panel_model(data.drop(6))).survey
    own = matrices | {"a1": np.delete(np.delete(matrices["a1"], 1, 0), 1, 1)}
    for given in (matrices, frames, own, np.stack(list(matrices.values()))):
        assert_same(kernel_data(panel_model(data.drop(6), covariance=given, **MATRICES)).survey, expected)
    independent = matrices | {"a2": np.diag(np.diag(matrices["a2"]))}
    precision = kernel_data(panel_model(data[::-1], covariance=independent, **MATRICES)).survey.precision
    assert_allclose(precision[:, :, 2], np.eye(5))
    assert_allclose(precision[:, :, 5], np.linalg.inv(CORRELATION))


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (np.eye(4), r"a0 has shape \(4, 4\)"),
        (np.ones((5, 5)), "a0 is not positive definite"),
        (np.tril(CORRELATION), "not symmetric"),
        (-np.eye(5), "negative variance"),
        (pd.DataFrame(np.eye(5)), "Label it by period"),
        (pd.DataFrame(np.eye(6)), "Label it by period"),
    ],
)
def test_bad_matrices(data, matrix, words):
    with pytest.raises(sae.InputError, match=words):
        panel_model(data, covariance=covariances(data) | {"a0": matrix}, **MATRICES)


def test_matrices_are_never_matched_to_areas_by_guessing(data):
    with pytest.raises(sae.InputError, match="unclear which matrix"):
        panel_model(data[::-1], covariance=np.stack(list(covariances(data).values())), **MATRICES)
    with pytest.raises(sae.InputError, match=r"no matrix for area\(s\) a0"):
        panel_model(data, covariance=covariances(data[5:]), **MATRICES)


def test_kept_periods(data):
    data["month"] = "2005-0" + data["month"].astype(str)
    model, whole = panel_model(data, keep_periods=["2005M5", pd.Period("2005-02")]), panel_model(data)
    rows = np.flatnonzero(data["month"].isin(["2005-02", "2005-05"]))
    assert prepared(model).settings["keep_periods"] == ["2005-02", "2005-05"]
    assert_same(kernel_data(model)[:5], kernel_data(whole)[:5])
    assert_array_equal(prepared(model).arrays["kept"], rows)
    assert_array_equal(kernel_data(model).units.cells, kernel_data(whole).units.cells[rows])
    pd.testing.assert_frame_equal(
        prepared(model).rows, prepared(whole).rows.iloc[rows].reset_index(drop=True)
    )


def test_one_period(data):
    model = panel_model(data[::5], time=None, lag_correlations=None, link="log")
    assert kernel_data(model).form.parameters == ("area_variance",) and kernel_data(model).offset.shape == (
        1,
        8,
    )
    assert "time" not in prepared(model).rows and posterior_warnings(model) == []


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"month": 1}, {}, r"same area and period: a0 \(1\)"),
        ({"month": None}, {}, "'month'.*no id"),
        ({"variance": np.nan}, {}, "'variance' is missing"),
        ({"direct": 7.5}, {"preset": "bonnery"}, "Divide percentages"),
        ({"direct": 7.5}, {"preset": "you-2008"}, "Divide percentages"),
        ({"direct": -0.1}, {"link": "log"}, "is negative"),
        ({}, {"lag_correlations": [0.9]}, "not positive definite over 5"),
        ({}, {"lag_correlations": [1, 0.4]}, "starting at lag 1"),
        ({}, {"preset": "you2008"}, "Did you mean 'you-2008'"),
        ({}, {"irregular": "no"}, "irregular must be"),
        ({}, {"prior": "vague"}, "prior must be"),
        ({}, {"covariance": {}}, "drop `variance`, `lag_correlations`"),
        ({}, {"keep_periods": 9}, "run from 1 to 5"),
        ({}, {"keep_periods": []}, "no period"),
        ({}, {"area": None}, "needs `area`"),
        ({}, {"time": None}, "lag_correlations needs `time`"),
        ({}, {"time": None, "lag_correlations": None}, "give `time`"),
    ],
)
def test_refusals(data, change, options, words):
    with pytest.raises(sae.InputError, match=words):
        panel_model(data.assign(**change), **options)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((3, 5), {}),
        ((1, 5), {"prior": "inverse-gamma"}),
        ((8, 1), {"preset": "you-2008"}),
        ((1, 3), {"preset": "bonnery"}),
        ((2, 3), {"preset": "bonnery", "irregular": True}),
    ],
)
def test_improper_posteriors_are_refused_and_a_proper_prior_cures_them(shape, options):
    with pytest.raises(sae.InputError, match="improper"):
        panel_model(small_panel(*shape), "direct ~ 1", **options).sample()
    cured = panel_model(small_panel(shape[0], 5), "direct ~ 1", **options | {"prior": "half-normal"})
    assert posterior_warnings(cured) == []


@pytest.mark.parametrize(
    ("shape", "options", "words"),
    [
        ((4, 5), {}, "no posterior mean"),
        ((20, 1), {}, "not identified"),
        ((20, 2), {"preset": "you-2008"}, "not identified"),
        ((8, 5), {"preset": "you-rao-gambino"}, "so it is informative"),
    ],
)
def test_doubtful_posteriors_warn(shape, options, words):
    with pytest.warns(sae.InputWarning, match=words):
        assert len(posterior_warnings(panel_model(small_panel(*shape), **options), tails=True)) == 1


@pytest.mark.parametrize(("link", "rate"), [("log", 0.05), ("logit", 0.05), ("logit", 0.95)])
def test_levels_that_are_not_determined(data, link, rate):
    def check(z, area_effect="fixed"):
        data.loc[:4, ["direct", "variance"]] = rate, (0.05 / z) ** 2 * np.linalg.inv(CORRELATION).sum()
        return posterior_warnings(panel_model(data, link=link, area_effect=area_effect))

    with pytest.raises(sae.InputError, match=r"a0 are within 3 .*area_effect='random'"):
        check(2.9)
    with pytest.warns(sae.InputWarning, match="a0 are within 5.5"):
        check(3.1)
    assert check(5.6) == check(1, "random") == []


def test_a_zero_under_a_constant_cv_and_the_identity_link_is_improper(data):
    data.loc[0, "direct"] = 0
    with pytest.raises(sae.InputError, match=r"improper.*a0 \(1\)"):
        panel_model(data, sampling_variance="constant-cv").sample()


def test_nothing_but_zeros_is_improper(data):
    with pytest.raises(sae.InputError, match="Every direct estimate in the fit is 0"):
        panel_model(data.assign(direct=0.0), link="log").sample()


def test_there_is_no_classical_fit_under_a_link(data):
    with pytest.raises(sae.InputError, match="sample"):
        panel_model(data, link="logit").fit("reml")


def test_many_zero_rates_get_a_warning(data):
    data.loc[::5, ["direct", "variance"]] = 0
    model = panel_model(data, preset="you-2008", area_effect="random")
    with pytest.warns(sae.InputWarning, match="20% of the direct estimates are 0"):
        posterior_warnings(model)
