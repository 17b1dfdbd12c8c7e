import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.data.columns import refuse_repeats, sampling_variances
from sae_jax.data.formulas import build_design
from sae_jax.data.tables import as_frame, read_table
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError


@pytest.mark.parametrize(
    ("name", "scale", "ids"),
    [
        ("french_excel.csv", 1, {"Région 01"}),
        ("unicode_text.txt", 1, {1}),
        ("leading_zeros.csv", 1, {"06001"}),
        ("coded_ids.csv", 1, {"01", "2A", "NA"}),
        ("markup_ids.csv", 1, {"=1+1", "$x^$", "4"}),
        ("thousands.csv", 10_000, {1}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_milk_saved_another_way(shared, name, scale, ids):
    frame = read_table(shared / "inputs" / name)
    milk = pd.read_csv(shared / "data/milk.csv")
    np.testing.assert_allclose(frame.iloc[:, 1:], milk.iloc[:, 1:] * [1, 1, scale, scale], rtol=1e-15)
    assert ids <= set(frame.iloc[:, 0])


@pytest.mark.parametrize(
    ("name", "column", "rows", "missing"),
    [("suppressed.csv", "direct", 43, 3), ("acs_download.csv", "S1701_C03_015E", 52, 6)],
)
@pytest.mark.filterwarnings("error")
def test_suppressed_cells(shared, name, column, rows, missing):
    values = read_table(shared / "inputs" / name)[column].to_numpy()
    assert (len(values), np.isnan(values).sum()) == (rows, missing)


@pytest.mark.parametrize(
    ("name", "right", "message"),
    [
        ("sentinel_se.csv", "1", r"-555555555\) for area\(s\) \d+\."),
        ("repeated_area.csv", "1", r"area\(s\) 7\."),
        ("collinear.csv", "n + households", "covariates 'n', 'households' are"),
        ("unseen_level.csv", "C(major_area)", r"'5' only for area\(s\) 44"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_faults(shared, name, right, message):
    frame = as_frame(shared / "inputs" / name, ["area"])
    labels = frame["area"].to_numpy()
    with pytest.raises(InputError, match=message):
        refuse_repeats(labels, "area")
        design = build_design(f"direct ~ {right}", frame, labels)
        sampling_variances(frame, design.response, labels, se="se")
        whiten(design, ~np.isnan(design.response), labels)


@pytest.mark.parametrize(
    "name",
    [
        "french_excel.csv",
        "unicode_text.txt",
        "leading_zeros.csv",
        "coded_ids.csv",
        "markup_ids.csv",
        "thousands.csv",
    ],
)
@pytest.mark.filterwarnings("error")
def test_the_clean_result(shared, name):
    area, region, _, direct, se = read_table(path := shared / "inputs" / name).columns
    fit = sae.FayHerriot(f"`{direct}` ~ C(`{region}`)", path, area=area, se=se).fit("reml")
    expected = pd.read_csv(shared / "reference/milk-reml.csv")["estimate"] * (
        10_000 if "thous" in name else 1
    )
    np.testing.assert_allclose(fit.estimates["estimate"], expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::sae_jax.errors.InputWarning")
@pytest.mark.parametrize(("name", "predicted"), [("suppressed.csv", 3), ("zero_se.csv", 2)])
def test_areas_without_a_usable_estimate_are_predicted(shared, name, predicted):
    fit = sae.FayHerriot("direct ~ C(major_area)", shared / "inputs" / name, area="area", se="se").fit("reml")
    left_out = fit.estimates[~fit.estimates["in_sample"]]
    assert len(left_out) == predicted
    assert left_out["estimate"].notna().all()
    assert any(", ".join(map(str, left_out["area"])) in message for message in fit.warnings)


@pytest.mark.filterwarnings("ignore::sae_jax.errors.InputWarning")
@pytest.mark.slow
def test_acs_download(shared):
    path, formula = shared / "inputs/acs_download.csv", "S1701_C03_015E ~ S1701_C03_001E"
    estimates = sae.FayHerriot(formula, path, area="GEO_ID", moe="S1701_C03_015M").fit("reml").estimates
    assert (len(estimates), (~estimates["in_sample"]).sum()) == (52, 6)
