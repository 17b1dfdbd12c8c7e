import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sae_jax import InputError
from sae_jax.data import census, decoding
from sae_jax.data.area_matching import match_areas
from sae_jax.data.census import Census, area_means
from sae_jax.data.formulas import build_design

# The ids 01, 1 and NA must stay apart, though they are doubted.
pytestmark = pytest.mark.filterwarnings("ignore:The population's 'area' has")

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "area": RNG.choice(["01", "02", "1", "NA"], 300),
        "kind": RNG.choice(["a", "b", "c"], 300),
        "band": RNG.integers(1, 3, 300),
        "x": RNG.normal(size=300).round(2),
        "w": RNG.uniform(0.5, 2, 300).round(2),
    }
)
SAMPLE = PEOPLE[:40].assign(y=1.0)
DESIGN = build_design("y ~ kind + C(band) + center(x)", SAMPLE, np.arange(40))


def source(form, folder):
    if form in ("csv", "large csv"):
        PEOPLE.to_csv(folder / "census.csv", index=False, sep=";")
        return folder / "census.csv"
    if form in ("parquet", "hive"):
        PEOPLE.to_parquet(folder / "census", partition_cols=["area", "band"] if form == "hive" else None)
        return str(folder / "census")
    if form == "polars":
        return pytest.importorskip("polars").from_pandas(PEOPLE).lazy()
    if form == "categorical":
        return PEOPLE.astype({"area": "category", "kind": "category", "band": str})
    return pa.Table.from_pandas(PEOPLE) if form == "arrow" else PEOPLE


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize(
    "form", ["pandas", "categorical", "polars", "arrow", "parquet", "hive", "csv", "large csv"]
)
def test_every_source_gives_the_weighted_means(form, held, tmp_path, monkeypatch):
    monkeypatch.setattr(census, "_BATCH", 110)
    monkeypatch.setattr(census, "_MOST_CELLS", 1000 if held else 50)
    if form == "large csv":
        monkeypatch.setattr(decoding, "BLOCK", 500)
    found = area_means(source(form, tmp_path), DESIGN, SAMPLE, area="area", weights="w")
    assert sorted(found.areas) == ["01", "02", "1", "NA"]
    assert form == "hive" or list(found.areas) == list(PEOPLE.area.unique())
    for area, size, means in zip(*found, strict=True):
        own = PEOPLE[PEOPLE.area == area]
        columns = [own.x * 0 + 1, own.kind == "b", own.kind == "c", own.band == 2, own.x - SAMPLE.x.mean()]
        assert size == pytest.approx(own.w.sum())
        np.testing.assert_allclose(means, np.array(columns, float) @ own.w / size, atol=1e-12)


def test_records_collapse_to_distinct_cells(monkeypatch):
    monkeypatch.setattr(census, "_BATCH", 70)
    (cells,) = Census(PEOPLE, build_design("y ~ kind", SAMPLE, np.arange(40)), SAMPLE, area="area").chunks()
    assert sorted(cells.weight) == sorted(PEOPLE.groupby(["area", "kind"]).size())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("kind", "z", r"'kind' has the level\(s\) 'z' for area\(s\) 02 .*not in the sample"),
        ("kind", "B ", "differ only by"),
        ("band", 7, r"'band' has the level\(s\) '7'"),
        ("kind", None, r"'kind' is missing.*area\(s\) 02 "),
        ("x", np.nan, r"'x' is missing.*area\(s\) 02 "),
        ("w", -1.0, r"'w'.*negative.*area\(s\) 02 "),
        ("w", np.nan, "'w'.*missing"),
        ("area", None, "no id"),
    ],
)
def test_a_bad_value_is_named(name, value, message):
    people = PEOPLE.copy()
    people.loc[people.index[people.area == "02"][0], name] = value
    with pytest.raises(InputError, match=message):
        area_means(people, DESIGN, SAMPLE, area="area", weights="w")


@pytest.mark.parametrize(
    ("people", "message"),
    [
        (PEOPLE.drop(columns="x"), "In the population.*'x'"),
        (PEOPLE[:0], "no rows"),
        (PEOPLE.assign(w=PEOPLE.w * (PEOPLE.area != "1")), r"0 throughout the area\(s\) 1,"),
        ("no-such-file.parquet", "Cannot read"),
    ],
)
def test_a_bad_population_is_refused(people, message):
    with pytest.raises(InputError, match=message):
        area_means(people, DESIGN, SAMPLE, area="area", weights="w")


def test_a_term_that_reads_the_whole_column_is_refused():
    design = build_design("y ~ I(x - np.mean(x))", SAMPLE, np.arange(40))
    with pytest.raises(InputError, match="other rows"):
        Census(PEOPLE, design, SAMPLE, area="area")


def test_ids_match_across_types_but_not_across_spellings():
    assert list(match_areas([7, 3, 7], ["3", "5", "7"], "id")) == [2, 0, 2]
    assert list(match_areas([5.0], [3, 5], "id")) == [1]
    with pytest.raises(InputError, match=r"leading zeros.*'7' and '007'"):
        match_areas([7], ["007"], "id")
    with pytest.raises(InputError, match=r"area\(s\) 70 of column 'id'.*Add them"):
        match_areas([70, 7], [7], "id")
