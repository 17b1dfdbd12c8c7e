"""The direct and GREG estimators. Figures marked R are from Thomas Lumley's survey package, 4.1.1."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from sae_jax.models.base import prepared

CLUSTERED = {"strata": "h", "clusters": "psu"}
KEYS = {"area": "area", "weights": "w"}


@pytest.fixture
def sample():
    i = np.arange(60)
    area = np.array(list("abc"))[(i * i + i // 7) % 3]
    frame = pd.DataFrame(
        {"area": area, "h": i // 20, "psu": i // 4 % 5, "w": 1.0 + i * 7 % 5, "x": i * 13 % 17}
    )
    return frame.assign(
        g=np.where(i % 4 == 1, "v", "u"),
        y=2.0 * frame["x"] + i * 11 % 7 + 3 * (i % 4 == 1),
        size=10 * (frame["h"] + 1),
        fraction=0.5 / (frame["h"] + 1),
        lonely=np.where(i < 4, 9, frame["h"]),
    )


@pytest.fixture
def means():
    return pd.DataFrame({"area": list("abc"), "x": [8, 7, 9], "g_v": [0.3, 0.2, 0.25]})


@pytest.mark.parametrize(
    ("design", "se_from_r"),
    [
        ({}, [1.915480720010, 3.036060194614, 2.196856249202]),
        ({"strata": "h"}, [1.948120324314, 3.066666448608, 2.210821724716]),
        (CLUSTERED, [1.700582820547, 2.533513809053, 2.280725257142]),
        (CLUSTERED | {"fpc": "size"}, [1.426481943095, 2.061820913896, 1.902182558487]),
        (CLUSTERED | {"fpc": "fraction"}, [1.426481943095, 2.061820913896, 1.902182558487]),
        (
            {"strata": "lonely", "clusters": "psu", "lonely_psu": "certainty"},
            [1.670021759080, 2.509935314119, 2.300022248662],
        ),
    ],
)
def test_direct_agrees_with_r(sample, design, se_from_r):
    found = sae.direct("y", sample, **KEYS, **design)
    assert_allclose(found["direct"], [15.796875, 22.28070175439, 20.1186440678], rtol=1e-11)
    assert_allclose(found["se"], se_from_r, rtol=1e-11)
    assert found["n"].tolist() == [22, 18, 20]


def test_a_lonely_psu_is_named_and_adjusted_as_in_r(sample):
    with pytest.warns(sae.InputWarning, match="Strata 9 have one"):
        found = sae.direct("y", sample, **KEYS, strata="lonely", clusters="psu")
    assert_allclose(found["se"], [1.691983765290, 2.525107567154, 2.300022248662], rtol=1e-11)
    with pytest.raises(sae.InputError, match="Strata 9 have one"):
        sae.direct("y", sample, **KEYS, strata="lonely", clusters="psu", lonely_psu="fail")


def test_greg_agrees_with_calibration_in_r(sample, means):
    found = sae.greg("y ~ x + g", sample, population=means, **KEYS, **CLUSTERED)
    assert_allclose(found["direct"], [19.39939010896, 17.91378899738, 21.54442722607], rtol=1e-11)
    assert_allclose(found["se"], [0.5737285307155, 0.6250715423041, 0.3777470341645], rtol=1e-11)
    assert_allclose(found["ratio_se"], [1.700582820547, 2.533513809053, 2.280725257142], rtol=1e-11)


def test_design_effects_by_hand():
    units = pd.DataFrame({"area": 1, "x": [0, 0, 1, 1], "y": [1, 3, 4, 8], "w": [1, 1, 1, 1], "d": 2})
    table = pd.DataFrame({"area": [1], "x": [0.75], "regional": [2]})
    found = sae.greg("y ~ x", units, population=table, deff="regional", min_n=3, **KEYS)
    assert_allclose(found.loc[0, ["direct", "variance"]].tolist(), [2 + 4 * 0.75, 2 * (10 / 4) / 4])
    for deff in (2, "d"):
        found = sae.direct("I(y > 3)", units.assign(w=[1, 2, 3, 4]), deff=deff, **KEYS)
        assert_allclose(found.loc[0, ["direct", "variance"]].tolist(), [0.7, 2 * 0.7 * 0.3 / 4])


def test_census_records_and_cells_give_what_their_means_give(sample, tmp_path):
    census = pd.concat([sample, sample[::3], sample[:5].assign(area="d")])[["area", "x", "g"]]
    table = census.assign(g_v=census["g"] == "v").groupby("area")[["x", "g_v"]].mean()
    census.to_parquet(tmp_path / "census.parquet")
    expected = sae.greg("y ~ x + g", sample, population=table, **KEYS)
    cells = {"population": census.value_counts().reset_index(), "population_weights": "count"}
    for source in ({"population": census}, {"population": tmp_path / "census.parquet"}, cells):
        found = sae.greg("y ~ x + g", sample, **source, **KEYS).sort_values("area")
        assert_allclose(found[["direct", "se", "x", "n"]], expected[["direct", "se", "x", "n"]])
    assert found["population_size"].iloc[-1] == 5


def test_greg_drops_covariates_area_by_area(sample, means):
    other = np.select(
        [sample["area"] == "a", sample["area"] == "b"], [0.1, 1e6 + sample["x"] / 3], sample["h"]
    )
    with pytest.warns(sae.InputWarning, match="dropped there: z in a, b"):
        found = sae.greg("y ~ x + z", sample.assign(z=other), population=means.assign(z=1), **KEYS)
    smaller = sae.greg("y ~ x", sample, population=means, **KEYS)
    assert found["dropped"].tolist() == ["z", "z", ""]
    assert_allclose(found[["direct", "se"]][:2], smaller[["direct", "se"]][:2])
    assert found["direct"][2] != pytest.approx(smaller["direct"][2])


def test_small_samples_keep_the_direct_estimate(sample, means):
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) b have too few"):
        found = sae.greg("y ~ x", sample, population=means, min_n=20, **KEYS)
    assert found["calibrated"].tolist() == [True, False, True]
    assert_allclose(found.loc[1, ["direct", "se"]].tolist(), [22.28070175439, 3.036060194614])


def test_greg_warns_of_totals_given_for_means(sample, means):
    with pytest.warns(sae.InputWarning, match=r"area\(s\) b is outside the range"):
        sae.greg("y ~ x", sample, population=means.assign(x=[8, 700, 9]), **KEYS)


def test_degenerate_areas_have_exactly_no_variance_and_feed_fay_herriot(sample):
    extra = pd.DataFrame(
        {
            "area": ["one", "zeros", "zeros", *["equal"] * 3, *["cluster"] * 3],
            "y": [3, 0, 0, 0.1, 0.1, 0.1, 0.1, 0.7, 1.3],
            "psu": [0, 0, 1, 0, 1, 2, 3, 3, 3],
            "w": np.linspace(1.1, 2.3, 9),
            "h": 0,
        }
    )
    areas = pd.DataFrame({"area": ["none", "one", "zeros", "equal", "cluster", *"abc"], "u": range(8)})
    with pytest.warns(sae.InputWarning, match=r"is 0 for area\(s\) one, zeros, equal, cluster,"):
        found = sae.direct("y", pd.concat([sample, extra]), covariates=areas, **KEYS, **CLUSTERED)
    assert found["n"][:5].tolist() == [0, 1, 2, 3, 3]
    assert found["lower"].notna().tolist() == [False] * 5 + [True] * 3
    with pytest.warns(sae.InputWarning):
        model = sae.FayHerriot("direct ~ u", found, area="area", se="se", n="n")
    assert prepared(model).rows["in_sample"].tolist() == [False] * 5 + [True] * 3


def test_a_missing_response_leaves_its_area_but_not_the_design(sample):
    gone = sample.index < 4
    with pytest.warns(sae.InputWarning, match=r"missing in 4 record\(s\), of area\(s\) a, b"):
        found = sae.direct("y", sample.assign(y=sample["y"].mask(gone)), **KEYS, **CLUSTERED)
    expected = sae.direct("y", sample.assign(area=sample["area"].mask(gone, "z")), area="area", weights="w")
    assert_allclose(found[["direct", "n"]], expected[["direct", "n"]][:3])
    with pytest.warns(sae.InputWarning, match="standard error is 0"):
        apart = sae.direct("y", sample.assign(area=sample["area"].mask(gone, "z")), **KEYS, **CLUSTERED)
    assert_allclose(found["se"], apart["se"][:3])


def test_a_panel_has_a_row_for_each_area_and_period(sample, means):
    table = pd.concat([means, means[:1].assign(area="d")])
    found = sae.direct("y", sample, time="h", covariates=table, **KEYS)
    joined = sae.direct("y", sample.assign(area=sample["area"] + sample["h"].astype(str)), **KEYS)
    assert_allclose(found[["direct", "se"]][:9], joined[["direct", "se"]])
    assert found[["area", "time", "n", "x"]].iloc[-1].tolist() == ["d", 2, 0, 8]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"w": [-1.0, *[1] * 59]}, {}, r"'w'.*row\(s\) 1, .*area\(s\) a\."),
        ({"w": [1, np.nan, *[1] * 58]}, {}, r"'w'.*row\(s\) 2, .*area\(s\) b\."),
        ({"y": np.nan}, {}, "missing in every record"),
        ({}, {"covariates": pd.DataFrame({"area": ["a", "c"]})}, r"area\(s\) b .*not in the population"),
        ({"area": 1}, {"covariates": pd.DataFrame({"area": ["01"]})}, "leading zeros"),
        ({}, {"deff": 2, "strata": "h"}, "drop either it or strata"),
        ({}, {"deff": "w"}, "varies within area"),
        ({}, {"strata": "h", "fpc": "size"}, "below the number of sampled units in strata 0"),
        ({}, {"fpc": "size"}, "varies within strata"),
    ],
)
def test_bad_input_is_named(sample, change, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.direct("y", sample.assign(**change), **KEYS, **options)


def test_ids_that_differ_by_leading_zeros_are_pointed_out(sample):
    with pytest.warns(sae.InputWarning, match="'01', '1', which differ only by leading zeros"):
        sae.direct("y", sample.replace({"area": {"a": "01", "b": "1"}}), **KEYS)


def test_as_a_fit_it_is_compared_benchmarked_and_saved(sample, means, tmp_path):
    table = sae.greg("y ~ x", sample, population=pd.concat([means, means[:1].assign(area="d")]), **KEYS)
    with pytest.warns(sae.InputWarning, match=r"Area\(s\) d have no estimate"):
        fit = sae.as_fit(table)
    table = table[:3]
    cvs = [(table["ratio_se"] / table["ratio"]).mean(), table["cv"].mean()]
    assert_allclose(sae.compare({"greg": fit})["mean_cv"], cvs)
    sae.benchmark(fit, 4000, weights="weight_sum").save(tmp_path / "fit.nc")
    adjusted = sae.load(tmp_path / "fit.nc")
    assert adjusted.estimates["estimate"] @ table["weight_sum"] == pytest.approx(4000)
    assert "GREG" in repr(adjusted)
