"""The three ways of smoothing, beside the papers' formulas, alone and through the model."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax.models.base import prepared

FORMULA = "direct ~ C(major_area)"
MILK = sae.datasets.milk()
RATES = MILK.assign(
    direct=MILK["direct"] / 10,
    se=MILK["se"] / 10,
    census=MILK["n"] * 100 + MILK["area"] ** 2,
    rate=np.linspace(0.01, 0.2, 43),
    deff=MILK["major_area"] / 2 + 1,
)
ARDILLY = {"method": "ardilly", "rate": "rate", "deff": "deff", "bounds": (0.03, 0.16), "national_rate": 0.08}
SYNTHETIC = RATES["rate"].where(RATES["rate"].between(0.03, 0.16), 0.08)


def you(variance, n):
    used = variance > 0
    line, (squares,), *_ = np.polyfit(np.log(n[used]), np.log(variance[used]), 1, full=True)
    return np.exp(np.polyval(line, np.log(n)) + squares / (used.sum() - 2) / 2)


def smoothed_model(data, **options):
    return sae.FayHerriot(FORMULA, data, **{"se": "se", "n": "n", "sampling_variance": "smoothed"} | options)


def test_you_predicts_zero_and_missing_variances():
    data = MILK.assign(se=[0, np.nan, *MILK["se"][2:]])
    result = sae.smooth_variances(data, se="se", n="n")
    assert_allclose(result.data["smoothed_variance"], you(data["se"] ** 2, data["n"]))
    x, y = np.log(data["n"][2:]), np.log(data["se"][2:] ** 2)
    line, covariance = np.polyfit(x, y, 1, cov=True)
    assert_allclose(result.regression.coefficients[::-1].T, [line, np.sqrt(np.diag(covariance))])
    assert_allclose(result.regression.r_squared, np.corrcoef(x, y)[0, 1] ** 2)
    assert "41 areas" in repr(result) and "slope" in repr(result)
    assert "smoothed_variance" not in data

    estimates = smoothed_model(data).fit().estimates
    assert estimates["in_sample"].all()
    assert_allclose(estimates["direct_se"], data["se"])


def test_dick_recovers_the_published_line_without_a_correction():
    census = np.repeat([1e4, 1e5, 1e6], 2)
    line = np.exp(-6.133 - 0.285 * np.log(census))
    data = MILK[:6].assign(census=census, v=line * np.exp([1, -1] * 3))
    result = sae.smooth_variances(data, method="dick", variance="v", count="census")
    assert_allclose(result.regression.coefficients["estimate"], [-6.133, 1.715])
    assert_allclose(result.data["smoothed_variance"], line)


def test_ardilly_falls_back_to_the_national_rate(tmp_path):
    RATES.to_csv(tmp_path / "rates.csv", index=False)
    result = sae.smooth_variances(tmp_path / "rates.csv", n="n", **ARDILLY)
    assert_allclose(
        result.data["smoothed_variance"], RATES["deff"] * SYNTHETIC * (1 - SYNTHETIC) / RATES["n"]
    )
    assert result.regression is None
    unaided = smoothed_model(RATES, se=None, smoothing=ARDILLY)
    assert_allclose(prepared(unaided).arrays["variance"], result.data["smoothed_variance"])


def test_equal_sizes_need_no_slope():
    result = sae.smooth_variances(MILK.assign(n=5), se="se", n="n")
    logs = np.log(MILK["se"] ** 2)
    assert_allclose(result.data["smoothed_variance"], np.exp(logs.mean() + logs.var() / 2))


@pytest.mark.parametrize("recipe", [{}, {"method": "dick", "count": "census"}, ARDILLY])
def test_the_model_does_what_the_function_does(recipe):
    alone = sae.smooth_variances(RATES, se="se", n="n", **recipe).data
    expected = sae.FayHerriot(FORMULA, alone, variance="smoothed_variance").fit().estimates
    model = smoothed_model(RATES, smoothing=recipe)
    assert_allclose(model.fit().estimates[["estimate", "se"]], expected[["estimate", "se"]])
    assert json.loads(json.dumps(prepared(model).settings)) == prepared(model).settings


def test_smoothing_is_on_the_scale_of_the_model():
    def variance(data, **options):
        return prepared(smoothed_model(data, **options)).arrays["variance"]

    y, n = RATES["direct"], RATES["n"]
    assert_allclose(variance(RATES, transform="log"), you((RATES["se"] / y) ** 2, n))
    edge = RATES.assign(direct=[0, *y[1:]])
    expected = you((RATES["se"] ** 2 / (4 * y * (1 - y))).where(edge["direct"] > 0), n)
    assert_allclose(variance(edge, transform="arcsine"), expected)
    assert_allclose(variance(edge, transform="arcsine", smoothing=ARDILLY), RATES["deff"] / (4 * n))
    expected = RATES["deff"] * (1 - SYNTHETIC) / (n * SYNTHETIC)
    assert_allclose(variance(RATES, transform="log", smoothing=ARDILLY), expected)


def test_exact_areas_stay_exact():
    model = smoothed_model(MILK.assign(se=[0, *MILK["se"][1:]]), zero_variance="exact")
    assert_allclose(model.fit().estimates["estimate"][0], MILK["direct"][0])


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (RATES, {"n": None}, "needs n"),
        (RATES, {"method": "dik"}, "Did you mean 'dick'"),
        (RATES, {"method": "dick"}, "needs count"),
        (RATES, {"count": "census"}, "does not use count"),
        (RATES, {"se": None, "cv": "se"}, "cv needs direct"),
        (RATES[:2], {}, "at least 3 areas"),
        (RATES.assign(n=[np.nan, *RATES["n"][1:]]), {"area": "area"}, r"'n'.*area\(s\) 1\."),
        (RATES.assign(census=0), {"method": "dick", "count": "census"}, "'census'"),
        (RATES, ARDILLY | {"bounds": (3, 16)}, "two rising proportions"),
        (RATES, ARDILLY | {"national_rate": None}, "both bounds and national_rate"),
        (RATES, ARDILLY | {"deff": None}, "needs deff"),
        (RATES.assign(rate=8.0), ARDILLY, "Divide percentages"),
        (RATES.assign(direct=8.0), ARDILLY | {"direct": "direct"}, "Divide percentages"),
    ],
)
def test_refusals(data, options, words):
    with pytest.raises(sae.InputError, match=words):
        sae.smooth_variances(data, **{"se": "se", "n": "n"} | options)
