"""The surveys in the shared folder that other software wrote, with the results that its README gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax import InputError, InputWarning
from sae_jax.models.base import prepared

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def area_level(shared):
    def build(name, formula="y ~ x", **options):
        errors = {} if "moe" in options else {"se": "se"}
        return sae.FayHerriot(formula, shared / "inputs" / name, area="area", **errors, **options)

    return build


@pytest.fixture
def direct(shared):
    return lambda name, response, **options: sae.direct(
        response, shared / "inputs" / name, **{"area": "area"} | options
    )


def test_tiny_standard_errors(area_level):
    with pytest.warns(InputWarning, match=r"variance of 0 for area\(s\) A04, A11,"):
        rows = area_level("tiny_se.csv").fit().estimates
    assert_allclose(rows["estimate"][~rows["in_sample"]], [8.917, 9.082], atol=5e-4)
    smoothed = area_level("tiny_se_smoothed.csv", n="n", sampling_variance="smoothed").fit()
    assert_allclose(smoothed.estimates["se"].median(), 0.6092, atol=5e-5)


@pytest.mark.parametrize(
    ("name", "response", "expected"),
    [
        ("r_export_na.csv", "I(smoker == 'yes')", [0.5, 0.25]),
        ("logical_na.csv", "poor", [1 / 3, 2 / 3]),
        ("logical_na.csv", "I(poor == True)", [1 / 3, 2 / 3]),
    ],
)
def test_missing_answers(direct, name, response, expected):
    with pytest.warns(InputWarning, match="is missing in"):
        assert_allclose(direct(name, response, weights="w")["direct"], expected)


@pytest.mark.parametrize(
    ("name", "response", "options", "message"),
    [
        ("never_matches.csv", "I(answer == 'yes')", {}, "no record has it.*'Yes', 'No'"),
        ("label_compare.dta", "I(tenure == 'Owner')", {}, "'Owner' is the label of the code 1"),
        (
            "labelled_codes.dta",
            "haz",
            {"area": "district", "weights": "wt"},
            "9998.*9999.*other values do not",
        ),
        ("area_na.csv", "y", {"weights": "w"}, r"row\(s\) 4, 7.*unquoted NA"),
    ],
)
def test_records_that_are_refused(direct, name, response, options, message):
    with pytest.raises(InputError, match=message):
        direct(name, response, **options)


def test_the_census_bureaus_codes(area_level):
    with pytest.raises(InputError, match=r"-666666666 for area\(s\) T07"):
        area_level("acs_api_sentinel.csv", "y ~ income", moe="moe")
    exact = area_level("controlled_moe.csv", moe="moe", zero_variance="exact").fit().estimates
    assert_allclose(exact.loc[1, ["estimate", "se"]].astype(float), [14.2, 0], atol=1e-12)
    with pytest.raises(InputError, match=r"Z01, Z02.*write 0"):
        area_level("controlled_moe.csv", moe="moe")


@pytest.mark.parametrize(("estimator", "response"), [(sae.greg, "inc"), (sae.Logistic, "jobless")])
def test_cells_without_their_counts(shared, estimator, response):
    sample, population = (shared / f"inputs/cells_{name}.csv" for name in ("sample", "population"))
    with pytest.raises(InputError, match=r"smaller than the sample.*population_weights"):
        estimator(f"{response} ~ age", sample, area="area", weights="w", population=population)


def test_designs_agree_with_the_survey_package(direct):
    found = direct("fpc_no_weights.csv", "staff", strata="size", fpc="N")
    assert_allclose(found[["direct", "se"]], [[5.9406, 0.5814]] * 2, atol=5e-5)
    found = direct("zero_weights.csv", "y", weights="w", strata="stratum", clusters="psu")
    assert_allclose(found["direct"], [49.678, 53.619], atol=5e-4)
    assert_allclose(found["se"], [1.8302, 2.6650], atol=5e-5)


def test_the_ml_error_of_an_unsampled_area(area_level):
    with pytest.warns(InputWarning, match="no direct estimate"):
        assert_allclose(area_level("ml_unsampled.csv").fit("ml").estimates["se"][0], 0.9766, atol=5e-5)


def test_a_padded_covariate(area_level):
    with pytest.warns(InputWarning, match="'09'.*categorical"):
        area_level("padded_covariate.csv")


def test_formulas_from_r(area_level):
    squared = area_level("r_formula.csv", "y ~ I(age^2)").fit()
    assert_allclose(squared.parameters.loc["area_variance", "estimate"], 1.545, atol=5e-4)
    assert "C(region)[T.2]" in area_level("r_formula.csv", "y ~ as.factor(region)").fit().parameters.index


def test_sas_months(shared):
    model = sae.TimeSeries("y ~ 1", shared / "inputs/sas_months.xpt", area="area", time="month", se="se")
    assert (prepared(model).panel.periods.count, prepared(model).panel.periods.spacing) == (6, "1 month")


def test_agencies_layouts(shared):
    with pytest.warns(InputWarning, match="flags"):
        eurostat = sae.read_table(shared / "inputs/flagged_values.tsv.gz")
    assert_allclose(eurostat["2031"][2:5], [11.6, 6.9, np.nan])
    assert_allclose(
        sae.read_table(shared / "inputs/title_footnote_marks.csv")["Estimate"], [1204.5, 988, np.nan]
    )
    with pytest.warns(InputWarning, match="second table"):
        stacked = sae.read_table(shared / "inputs/stacked_years.csv")
    assert stacked["2030 (4) Mean rent"].tolist() == [11_900, 10_050, 13_660]
    with pytest.raises(InputError, match=r"an R data file\.(?!.*encoding)"):
        sae.read_table(shared / "inputs/r_data.rda")
