"""Input that would give a wrong number without a word, tried wherever it can arise."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import sae_jax as sae
from sae_jax import InputError, InputWarning
from sae_jax.cli import app
from sae_jax.data.formulas import build_design
from sae_jax.models.base import prepared
from tests.support.panels import panel_model, small_panel

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
MILK = sae.datasets.milk()
CENSUS = pd.DataFrame({"area": np.repeat(["Elm", "Évry", "Oak Hill", "Yew", "Fir"], 200)})
CENSUS = CENSUS.assign(x=RNG.normal(size=1000), sex=RNG.choice(["f", "m"], 1000))
SURVEY = CENSUS[::5].reset_index(drop=True).assign(w=RNG.uniform(3, 7, 200))
SURVEY = SURVEY.assign(y=SURVEY["x"] + RNG.normal(size=200), answer=RNG.choice(["yes", "no"], 200))
SURVEY["yes"] = (SURVEY["answer"] == "yes") * 1
FROM_RECORDS = {
    "direct": lambda y, data, census=None: sae.direct(y, data, area="area"),
    "greg": lambda y, data, census=CENSUS: sae.greg(f"{y} ~ x", data, area="area", population=census),
    **{
        kind.__name__: lambda y, data, census=CENSUS, kind=kind: (
            prepared(kind(f"{y} ~ x", data, area="area", population=census)).rows
        )
        for kind in (sae.Logistic, sae.NestedError, sae.EblupB)
    },
}


def changed(frame, name, rows, value):
    frame = frame.astype({name: object}) if isinstance(value, str) else frame.copy()
    frame.loc[rows, name] = value
    return frame


def milk(data=MILK, formula="direct ~ 1", **options):
    return sae.FayHerriot(formula, data, area="area", **options or {"se": "se"})


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("noise", [1e-16, 2e-8, -3e-17])
@pytest.mark.parametrize("role", ["se", "variance", "moe", "cv"])
def test_an_error_that_is_zero_but_for_rounding_is_zero_in_any_units(unit, noise, role):
    data = changed(MILK, "se", [3, 9], noise)
    data = data.assign(direct=data["direct"] * unit, se=data["se"] * unit)
    errors = {"variance": data["se"] * data["se"].abs(), "cv": data["se"] / data["direct"]}
    with pytest.warns(InputWarning, match=r"variance of 0 for area\(s\) 4, 10,"):
        milk(data.assign(e=errors.get(role, data["se"])), **{role: "e"})


@pytest.mark.parametrize(
    "data",
    [
        MILK.assign(direct=MILK["direct"] + 1e9),
        changed(MILK, "se", 3, 1e-5),
        changed(MILK, "se", 3, 1e25),
        MILK.assign(**{name: MILK[name] * np.geomspace(1e-4, 1e6, 43) for name in ("direct", "se")}),
    ],
)
def test_small_errors_that_are_real_stay(data):
    assert prepared(milk(data)).rows["in_sample"].all()


def test_rounding_is_zero_when_most_errors_have_it_and_in_panels_and_smoothing():
    most = changed(changed(MILK, "se", range(30), 1e-17), "direct", range(15), 0)
    with pytest.warns(InputWarning, match="variance of 0"):
        assert prepared(milk(most)).rows["in_sample"].sum() == 13
    with pytest.warns(InputWarning, match="variance is 0"):
        assert not prepared(panel_model(changed(small_panel(), "variance", 7, 1e-34))).rows["in_sample"][7]
    tiny, zero = (sae.smooth_variances(changed(MILK, "se", 3, x), se="se", n="n").data for x in (1e-16, 0))
    assert_allclose(tiny["smoothed_variance"], zero["smoothed_variance"])


@pytest.mark.parametrize("estimator", FROM_RECORDS)
@pytest.mark.parametrize("mark", [None, "NA", "", "N/A", "NULL", "."])
def test_a_missing_answer_is_not_a_no(estimator, mark):
    data = changed(SURVEY, "answer", SURVEY.index[::7], mark)
    with pytest.warns(InputWarning, match="29 record"):
        found = FROM_RECORDS[estimator]("I(answer == 'yes')", data)
    expected = FROM_RECORDS[estimator]("yes", SURVEY.drop(SURVEY.index[::7]))
    assert_allclose(found[["direct", "n"]], expected[["direct", "n"]])


@pytest.mark.parametrize(
    ("values", "response"),
    [
        (("NA", "NZ"), "I(v == 'NA')"),
        (("Y", "N"), "I(v != 'N')"),
        (("None", "Some"), "I(v == 'None')"),
        (("01", "02"), "I(v == '01')"),
        (("01", "02"), "I(v == 1)"),
        ((1, 2), "I(v == '01')"),
        ((1.0, 2.0), "I(v.isin(['1']))"),
        ((True, False), "I(v == TRUE)"),
        ((True, False), "I(v == 'TRUE')"),
        (("TRUE", "FALSE"), "v"),
        (("TRUE", "FALSE"), "I(v == True)"),
    ],
)
def test_comparisons_that_should_match_do(values, response):
    data = SURVEY.assign(v=np.where(SURVEY["yes"], *values))
    assert_allclose(*(sae.direct(y, data, area="area")["direct"] for y in (response, "yes")))
    if response != "v":
        assert_allclose(build_design(f"y ~ {response}", data, data.index).matrix[:, 1], SURVEY["yes"])


@pytest.mark.parametrize("estimator", FROM_RECORDS)
@pytest.mark.parametrize("test", ["answer == 'Yes'", "'yes ' != answer", "answer == 1", "yes == 'yes'"])
def test_a_comparison_that_cannot_match_is_refused(estimator, test):
    with pytest.raises(InputError, match=r"no record has it.*has the values"):
        FROM_RECORDS[estimator](f"I({test})", SURVEY)


@pytest.mark.parametrize(
    ("data", "formula", "message"),
    [
        (SURVEY, "y ~ I((answer == 'oui') | (sex == 'f'))", "'oui', and no record has it"),
        (changed(SURVEY, "answer", 4, "YES"), "I(answer == 'yes') ~ 1", "'YES' as well as 'yes'"),
        (changed(SURVEY, "answer", 4, "Don't know"), "I(answer == 'yes') ~ 1", "know.*count as not 'yes'"),
        (changed(SURVEY, "sex", 4, "NA"), "y ~ sex", "'NA', which is how software writes a missing"),
        (
            changed(SURVEY, "sex", 4, "NA"),
            "y ~ I(sex == 'f')",
            "'NA', which is how software writes a missing",
        ),
        (SURVEY.assign(k=np.resize(["09", "12"], 200)), "y ~ k", r"'09'.*I\(1 \* k\)"),
        (SURVEY.assign(k=np.resize(["9", "12"], 200)), "y ~ k", "stored as text.*categorical"),
        (changed(SURVEY, "y", [4, 5], 9999), "y ~ x", r"9999 for area\(s\) 4, 5, far from"),
        (changed(SURVEY, "w", 4, -9), "y ~ log1p(w + 10)", r"-9 for area\(s\) 4, far from"),
        (changed(SURVEY, "yes", 4, 9), "yes ~ x", r"9 for area\(s\) 4, far from"),
    ],
)
def test_doubtful_values_are_named(data, formula, message):
    with pytest.warns(InputWarning, match=message):
        build_design(formula, data, data.index)


def test_ordinary_values_pass_in_silence():
    data = SURVEY.assign(age=np.resize(range(18, 100), 200), change=np.resize(range(-9, 40), 200))
    data = data.assign(region=np.resize([1, 2, 99], 200), k=np.resize(["09", "12", "15"], 200))
    design = build_design("age ~ change + C(region) + log(k) + I(region == 1):x", data, data.index)
    assert_allclose(design.matrix[:3, design.names.index("log(k)")], np.log([9, 12, 15]))


def test_the_population_must_spell_what_is_compared_as_the_sample_does():
    with pytest.raises(InputError, match="'F' and 'f'"):
        sae.greg("y ~ I(sex == 'f')", SURVEY, area="area", population=CENSUS.replace({"sex": {"f": "F"}}))


@pytest.fixture(params=[pyreadstat.write_dta, pyreadstat.write_sav])
def labelled(request, tmp_path):
    def write(values, labels):
        data = SURVEY[["area", "x"]].assign(v=np.resize(values, 200).astype(float))
        request.param(data, str(tmp_path / "survey"), variable_value_labels={"v": labels})
        return tmp_path / "survey"

    return write


@pytest.mark.parametrize("estimator", FROM_RECORDS)
def test_labelled_codes_are_never_averaged(labelled, estimator):
    path = labelled([0, 1, 1, 0, 0, 1, 8], {0: "no", 1: "yes", 8: "Don't know"})
    for source in (path, sae.read_table(path).sample(frac=1, random_state=0)):
        with pytest.raises(InputError, match=r"8 \(\"Don't know\"\)"):
            FROM_RECORDS[estimator]("v", source)


def test_what_labels_say(labelled):
    with pytest.warns(InputWarning, match=r"98 \('vet ikke'\).*other values do not"):
        sae.direct("v", labelled([30, 45, 95, 98], {98: "vet ikke"}), area="area")
    sae.direct("v", labelled(range(11), {0: "not at all", 10: "completely"}), area="area")
    path = labelled([1, 2, 2, 1, 2, 2, 9], {1: "Owner", 2: "Tenant", 9: "Refused"})
    with pytest.warns(InputWarning, match="'Refused', which count as not 1"):
        sae.direct("I(v == 1)", path, area="area")
    result = CliRunner().invoke(app, ["direct", str(path), "--area", "area", "--response", "I(v == 'owner')"])
    assert "'Owner' is the label of the code 1" in str(result.exception)


@pytest.mark.parametrize("name", ["direct", "n"])
def test_the_census_bureaus_codes_are_refused(name):
    data = changed(MILK, name, 6, -666666666)
    for build in (lambda: milk(data, "direct ~ n"), lambda: sae.Poisson("direct ~ n", data, area="area")):
        with pytest.raises(InputError, match=r"-666666666 for area\(s\) 7\."):
            build()


def test_a_wild_covariate_of_an_unsampled_area_stays_with_the_fit():
    data = changed(changed(MILK, "n", 6, 25_000), "direct", 6, np.nan)
    with pytest.warns(InputWarning) as caught:
        models = [milk(data, "direct ~ n"), sae.Poisson("direct ~ n", data, area="area")]
        models.append(panel_model(changed(changed(small_panel(), "x", 6, 250), "direct", 6, np.nan)))
    assert sum("far outside its range" in str(each.message) for each in caught) == 3
    assert all(
        any("far outside its range" in message for message in prepared(model).warnings) for model in models
    )


@pytest.mark.parametrize("mark", ["*****", -555555555])
@pytest.mark.parametrize("form", ["frame", "csv", "xlsx", "read"])
def test_a_controlled_figure_is_exact_or_refused(tmp_path, mark, form):
    data = changed(MILK, "se", [1, 2], mark)
    if form != "frame":
        path = tmp_path / f"t.{form}"
        data.to_excel(path, index=False, engine="xlsxwriter") if form == "xlsx" else data.to_csv(
            path, index=False
        )
        data = sae.read_table(path)[::-1] if form == "read" else path
    rows = prepared(milk(data, se="se", zero_variance="exact")).rows.set_index("area")
    assert rows["in_sample"].all() and sorted(rows.index[rows["direct_se"] == 0]) == [2, 3]
    for options in ({}, {"n": "n", "sampling_variance": "smoothed"}):
        with pytest.raises(InputError, match=r"without sampling error(?!.*blank).*write 0"):
            milk(data, se="se", **options)


def test_an_empty_error_beside_controlled_ones_is_not_taken_as_exact(tmp_path):
    changed(changed(MILK, "se", 1, "*****"), "se", 2, "").to_csv(tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=r"some of area\(s\) 2, 3"):
        milk(tmp_path / "t.csv", se="se", zero_variance="exact")


@pytest.mark.parametrize(("right", "typed"), [("Elm", "ELM"), ("Évry", "Evry"), ("Oak Hill", "Oak  Hill ")])
def test_ids_that_differ_only_in_spelling_are_named(right, typed):
    pair = f"{right!r}, {typed!r}, which differ only"
    survey = changed(SURVEY, "area", SURVEY.index[SURVEY["area"] == right][-12:], typed)
    census = changed(CENSUS, "area", CENSUS.index[CENSUS["area"] == right][-60:], typed)
    for name, estimate in FROM_RECORDS.items():
        with pytest.warns(InputWarning) as caught:
            estimate("yes", survey, census)
        assert any(pair in str(each.message) for each in caught), name
        if name != "direct":
            with pytest.warns(InputWarning, match=pair), pytest.raises(InputError, match="differ only"):
                estimate("yes", survey)
            with pytest.warns(InputWarning, match=pair):
                estimate("yes", SURVEY, census)
    with pytest.warns(InputWarning, match=pair):
        model = panel_model(changed(small_panel().replace({"area": {"a1": right}}), "area", 9, typed))
    assert any(pair in message for message in prepared(model).warnings)
    with pytest.warns(InputWarning, match=f"`strata`.*{pair}"):
        sae.direct("y", survey.assign(s=survey["area"], area=1), area="area", strata="s")


def test_ids_that_are_missing_marks():
    numbered = SURVEY.assign(area=np.resize(["1", "2", "3", "NA"], 200))
    with pytest.raises(InputError, match=r"'NA'.*among ids that are numbers"):
        sae.direct("y", numbered, area="area")
    with pytest.warns(InputWarning, match="'NA', which is how software writes"):
        sae.direct("y", changed(SURVEY, "area", [0, 1], "NA"), area="area")
    for ids in (["NZ", "NA"], ["1 11", "11 1"], ["1.10", "1.1"]):
        assert len(sae.direct("y", SURVEY.assign(area=np.resize(ids, 200)), area="area")) == 2


@pytest.mark.parametrize("estimator", [sae.greg, sae.Logistic])
def test_cells_are_not_taken_for_records(estimator):
    cells = CENSUS.value_counts(["area", "sex"]).reset_index()
    with pytest.raises(InputError, match=r"smaller than the sample.*population_weights"):
        estimator("yes ~ sex", SURVEY, area="area", population=cells)
    estimator("yes ~ sex", SURVEY, area="area", population=cells, population_weights="count")
    many = cells.merge(pd.DataFrame({"age": range(50)}), how="cross")
    with pytest.warns(InputWarning, match=r"exactly 50 time.*population_weights"):
        estimator("yes ~ sex", SURVEY, area="area", population=many)


@pytest.mark.parametrize("fractions", [False, True])
def test_weights_follow_from_the_fpc(fractions):
    n, people = SURVEY.groupby("sex")["y"].transform("size"), SURVEY["sex"].map({"f": 9000, "m": 300})
    data = SURVEY.assign(fpc=n / people if fractions else people, w=people / n)
    design = {"area": "area", "strata": "sex", "fpc": "fpc"}
    for estimate in (
        sae.direct,
        lambda y, *rest, **more: sae.greg(f"{y} ~ x", *rest, population=CENSUS, **more),
    ):
        pd.testing.assert_frame_equal(
            estimate("y", data, **design), estimate("y", data, weights="w", **design)
        )


def test_a_record_of_no_weight_is_out_of_scope_and_its_cluster_counts():
    data = SURVEY.assign(psu=np.arange(200) % 10)
    out, design = data["psu"] == 0, {"area": "area", "weights": "w", "clusters": "psu"}
    found = sae.direct("y", changed(changed(data, "w", out, 0), "y", 0, np.nan), **design)
    with pytest.warns(InputWarning, match="missing in 20"):
        pd.testing.assert_frame_equal(found, sae.direct("y", changed(data, "y", out, np.nan), **design))
    assert (found["se"] != sae.direct("y", data[~out], **design)["se"]).all()
    zeros, dropped = (
        sae.Logistic("yes ~ x", each, area="area", population=CENSUS, weights="w")
        for each in (changed(data, "w", out, 0), data[~out])
    )
    np.testing.assert_equal(prepared(zeros).arrays, prepared(dropped).arrays)
    with pytest.warns(InputWarning, match=r"0 throughout area\(s\) Yew"):
        assert sae.direct("y", changed(data, "w", data["area"] == "Yew", 0), **design)["n"].min() == 0


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("I(x^2 + 1)", "I(x**2 + 1)"),
        ("I(2^x) + I(w^-1) + I(w^(1/2))", "I(2**x) + I(w**-1) + I(w**(1/2))"),
        ("(x + w)^2", "x * w"),
        ("as.factor(yes) + factor(sex)", "C(yes) + C(sex)"),
        ("I((x > 0) ^ (w > 5))", "I((x > 0) != (w > 5))"),
    ],
)
def test_rs_syntax_means_what_it_does_there(theirs, ours):
    assert_allclose(*(build_design(f"y ~ {side}", SURVEY, SURVEY.index).matrix for side in (theirs, ours)))


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("y ~ x + offset(log(w))", "exposure="),
        ("cbind(yes, 1 - yes) ~ x", "row for each respondent"),
        ("y ~ ifelse(x > 0, 1, 0)", "np.where"),
        ("y ~ .", "Name each covariate"),
        ("y ~ I(x > 0 & yes == 1)", "brackets round each comparison"),
    ],
)
def test_the_rest_of_rs_syntax_is_told_what_to_write(formula, cure):
    with pytest.raises(InputError, match=cure):
        build_design(formula, SURVEY, SURVEY.index)


@pytest.mark.parametrize(
    ("write", "form", "origin", "unit"),
    [
        (pyreadstat.write_xport, "YYQ6.", "1960-01-01", "D"),
        (pyreadstat.write_xport, "YYMMN6.", "1960-01-01", "D"),
        (pyreadstat.write_sav, "QYR8", "1582-10-14", "s"),
        (pyreadstat.write_sav, "MOYR8", "1582-10-14", "s"),
    ],
)
def test_formats_of_months_and_quarters_are_dates(tmp_path, write, form, origin, unit):
    data = small_panel()
    starts = np.datetime64("2030-10") + 3 * (data["month"].to_numpy() - 1)
    counted = (starts.astype(f"M8[{unit}]") - np.datetime64(origin)).astype(float)
    write(data.assign(month=counted), str(tmp_path / "t"), variable_format={"month": form})
    model = panel_model(tmp_path / "t")
    assert (prepared(model).panel.periods.count, str(prepared(model).rows["time"][1])) == (5, "2031-01-01")


TOO_WIDE = """
import resource, numpy as np, pandas as pd, pytest
from sae_jax import InputError
from sae_jax.data.formulas import build_design
data = pd.DataFrame({"y": np.arange(40_000) / 7, "x": np.arange(40_000) + 0.5, "s": "a"})
build_design("y ~ C(x > 5) + bs(x, df=4)", data, data.index)
with open("/proc/self/statm") as file:
    resource.setrlimit(resource.RLIMIT_AS, (int(file.read().split()[0]) * resource.getpagesize() + 2**29, -1))
for formula in [
    "y ~ C(x + 1)", "y ~ C(np.floor(x))", "y ~ C(data=x * 2)", "y ~ C(x % 300):C(x // 300)", "C(x + 1) ~ 1",
    "y ~ I(x.astype(str))", "y ~ C(s, levels=list(range(30_000)))", "y ~ I(2 * bs(x, df=200 * 200))",
]:
    with pytest.raises(InputError, match="limit is 2,000"):
        build_design(formula, data, data.index)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it caps the address space as Linux does")
def test_a_factor_made_by_an_expression_is_refused_before_it_takes_memory():
    subprocess.run([sys.executable, "-c", TOO_WIDE], check=True, timeout=120)
