import gzip

import numpy as np
import pandas as pd
import pytest

from sae_jax.data.tables import as_frame, read_table
from sae_jax.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "zone,n,dépense\nÎle,12,1.25\nb,7,0.5\nc,30,-2.125\n"
EXPECTED = {"zone": ["Île", "b", "c"], "n": [12, 7, 30], "dépense": [1.25, 0.5, -2.125]}
FRENCH = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace(",", separator) for separator in ("\t", "|", ";", " , ", "   ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n", ",,,\n")),
        gzip.compress(CLEAN.encode(), mtime=0),
        FRENCH,
        "sep=;\n" + FRENCH,
        "Dépenses, par zone;;\n;;\n" + FRENCH + ";;\nSource : enquête, 1989;;\n",
        "Spending on milk, by zone, in euros\n\n" + CLEAN + "Source: survey, 1989\n",
        "# made by a script\n" + CLEAN,
        "```csv\n" + CLEAN + "```\n",
        CLEAN.replace("b,7", "zone,n,dépense\nb,7"),
        CLEAN.replace("-", "−"),
    ],
)
def test_one_table_saved_many_ways(read, content):
    assert read(content).to_dict("list") == EXPECTED


@pytest.mark.parametrize("ids", [["06001", "6002"], ["2A", "NA"], ["1.10", "1.1"], ["1e5", "+3"], ["x", "4"]])
def test_ids_stay_as_typed(read, ids):
    assert read(f"id,y\n{ids[0]},1.5\n{ids[1]},2\n", text=["id"])["id"].tolist() == ids


def test_types_without_a_hint(read):
    frame = read("a,b,c,d,e\n01,NA,N,1,12345678901234567890\n02,EU,S,2,12345678901234567891\n", text="d")
    assert frame.iloc[0].tolist() == ["01", "NA", "N", 1, "12345678901234567890"]


@pytest.mark.parametrize("mark", ["", "..", "x", "N", "(X)", "NA", ".", ":", "-", "#N/A", "[c]", "***"])
def test_missing_marks(read, mark):
    frame = read(f"id,y,z\na,{mark},{mark}\nb,1.5,2\nc,{mark},{mark}\n")
    np.testing.assert_array_equal(frame["y"], [np.nan, 1.5, np.nan])


def test_floats_are_exact(read):
    values = np.random.default_rng(0).normal(size=200) * 10.0 ** np.arange(-100, 100)
    assert read("y\n" + "\n".join(map(repr, values.tolist())))["y"].tolist() == values.tolist()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("1,234;1\n0,500;2", [1.234, 0.5]),
        ("1,234;1\n2,5;2", [1.234, 2.5]),
        ("1,234;1\n1,234,567;2", [1234, 1234567]),
        ("1.234;1\n1.234,5;2", [1234, 1234.5]),
        ("1,234;0.5\n2,345;2", [1234, 2345]),
        ("1,234;0,5\n2,345;2", [1.234, 2.345]),
        ("10,990;1\n800;2", [10990, 800]),
        ("1\u202f234,5;1\n1'000;2", [1234.5, 1000]),
        ("12,34,567;1\n5;2", [1234567, 5]),
    ],
)
def test_evidence_for_the_decimal_mark(read, rows, expected):
    assert read("y;z\n" + rows)["y"].tolist() == expected


@pytest.mark.parametrize("content", ['y,z\n"1,234",1\n5,2', "y;z\n1,234;1\n2,340;2", "y\tz\n1,234\t1\n0\t2"])
def test_a_doubtful_mark_needs_the_option(read, content):
    with pytest.raises(InputError, match=r"'y' has '1,234'.*decimal=.*--decimal"):
        read(content)
    assert read(content, decimal=",")["y"][0] == 1.234
    assert read(content, decimal=".")["y"][0] == 1234


def test_a_comma_separated_file_has_decimal_points(read):
    assert read("y,z\n1.230,1\n2,2")["y"].tolist() == [1.23, 2]


def test_a_row_with_only_an_id_is_data(read):
    assert read("id,y,se\nOhio,1.5,1\nNew York,,\n")["id"].tolist() == ["Ohio", "New York"]
    assert read("id,y,se\n1,1.5,1\n\n2,,\n")["id"].tolist() == [1, 2]


def test_a_starred_row_is_data(read):
    assert read("id,y\nOhio,1.5\n* Guam,2.5\n")["y"].tolist() == [1.5, 2.5]


def test_census_labels_are_left_out(read):
    frame = read('\ufeff"GEO_ID","E",\n"Geography","Estimate!!Total",\n"04US01","1.5",\n"04US02","N",\n')
    assert list(frame) == ["GEO_ID", "E"]
    np.testing.assert_array_equal(frame["E"], [1.5, np.nan])


@pytest.mark.parametrize(
    ("content", "message", "rows"),
    [
        (CLEAN + "\nAll figures are provisional\n", "6 .* notes", 3),
        (CLEAN.replace("Île", ",people,euros\nÎle"), "Line 2 .* labels", 3),
        (CLEAN.replace("Île", "-,-,-\nÎle"), "Line 2 .* labels", 3),
        (CLEAN + "* provisional,,\n", "5 .* notes", 3),
        (CLEAN + "d,4\n", "5 .* fewer cells", 4),
        (CLEAN + "Total,49,1.5\n", "Line 5 .* total", 4),
        ("id,y\nМосква,1.5\n".encode("cp1251"), "encoding=", 1),
    ],
)
def test_doubtful_lines_warn(read, content, message, rows):
    with pytest.warns(InputWarning, match=message):
        assert len(read(content)) == rows


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("a,b\n", {}, "no data rows"),
        ("1,2.5\n2,3.5\n", {}, "should name the columns"),
        (CLEAN + "d,1,234,5\n", {}, "5 .* more cells"),
        (CLEAN.replace("b,", '"b,'), {}, "Line 3 .* quotation mark"),
        (b"PK\x03\x04\x00", {}, "spreadsheet"),
        (b"PAR1\x00", {}, "Parquet"),
        (CLEAN, {"encoding": "ascii"}, "encoding="),
        (CLEAN, {"encoding": "klingon"}, "not a known encoding"),
        (CLEAN, {"decimal": ","}, "'1.25'"),
        (CLEAN, {"separator": ";;"}, "one character"),
    ],
)
def test_unreadable_files(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_as_frame(tmp_path):
    import polars as pl
    import pyarrow as pa

    given = pd.DataFrame(EXPECTED, index=[7, 7, 2])
    given.to_parquet(tmp_path / "t.parquet")
    polars = pl.DataFrame(EXPECTED)
    for data in (
        given,
        given.set_index("zone"),
        polars,
        polars.lazy(),
        pa.table(EXPECTED),
        tmp_path / "t.parquet",
    ):
        frame = as_frame(data, ["zone", None])
        assert frame.to_dict("list") == EXPECTED
        assert isinstance(frame.index, pd.RangeIndex)
    copy = as_frame(given)
    copy.loc[0, "n"] = -1
    assert given.to_dict("list") == EXPECTED
    assert given.index.tolist() == [7, 7, 2]
    with pytest.raises(InputError, match="not a list"):
        as_frame([1, 2])
    with pytest.raises(InputError, match="Cannot read"):
        as_frame(tmp_path / "absent.csv")
