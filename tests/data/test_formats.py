import datetime
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_jax as sae
from sae_jax.data import batches, decoding, limits
from sae_jax.data.formulas import build_design
from sae_jax.data.period_spellings import read_moment
from sae_jax.data.tables import as_frame, read_table
from sae_jax.errors import InputError

WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(
        path, index=False, engine="xlsxwriter", startrow=2, startcol=1
    ),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "feather": pd.DataFrame.to_feather,
    "parquet": pd.DataFrame.to_parquet,
}
IDS = st.sampled_from(["06001", "2A", "NA", "1.10", "7", "x y"])
ROWS = st.lists(st.tuples(IDS, st.integers(-999, 10**6), st.integers(-(10**6), 10**6)), max_size=6)


def table(rows):
    frame = pd.DataFrame([("01", 3, 8), ("02", 4, 24), *rows], columns=["id", "n", "y"])
    return frame.assign(y=frame["y"] / 16)


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(rows=ROWS)
def test_formats_come_back_whatever_the_suffix(tmp_path_factory, kind, rows):
    path = tmp_path_factory.mktemp("format") / f"table.{kind}"
    WRITERS[kind](table(rows), str(path))
    path = path.rename(path.with_suffix(".csv"))
    assert read_table(path, text=["id"]).to_dict("list") == table(rows).to_dict("list")
    path.write_bytes(path.read_bytes()[:205])
    with pytest.raises(InputError, match=r"table\.csv"):
        read_table(path)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    ROWS,
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Résumé of the survey\n\n"]),
)
def test_dialects_come_back(tmp_path_factory, rows, separator, decimal, encoding, end, title):
    text = title + table(rows).to_csv(index=False, sep=separator, decimal=decimal) + "\nSource: a survey\n"
    path = tmp_path_factory.mktemp("dialect") / "table.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("table.txt", text.replace("\n", end).encode(encoding))
    assert read_table(path, text=["id"]).to_dict("list") == table(rows).to_dict("list")


def test_an_office_workbook(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        book.add_worksheet("Cover").write(0, 0, "About these tables")
        page = book.add_worksheet("Data")
        page.merge_range("A1:D1", "Table 1")
        page.merge_range("A2:A3", "fips")
        page.merge_range("B2:C2", "Income")
        page.write("D2", "date")
        page.write_row("B3", ["mean", "se"])
        page.write_column("A4", [6001, 6003, 48001], book.add_format({"num_format": "00000"}))
        page.write_column("B4", [1.234, "2,5", "x"])
        page.write_column("C4", [0.125, 0.25, 1.125])
        page.write_column("D4", [datetime.date(2024, 1, 31)] * 3, book.add_format({"num_format": "d/m/yy"}))
        page.write("A8", "Source: a survey")
    frame = read_table(path)
    assert list(frame) == ["fips", "Income mean", "Income se", "date"]
    assert list(frame["fips"]) == ["06001", "06003", "48001"]
    assert set(frame["date"]) == {"2024-01-31"}
    np.testing.assert_array_equal(frame["Income mean"], [1.234, 2.5, np.nan])


def test_several_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        table([]).to_excel(book, sheet_name="old", index=False)
        table([("03", 1, 1)]).to_excel(book, sheet_name="new", index=False)
    assert [len(read_table(path, sheet=sheet)) for sheet in ("old", "new", 2, "1")] == [2, 3, 3, 2]
    for sheet in (None, "other", 0):
        with pytest.raises(InputError, match="'old', 'new'"):
            read_table(path, sheet=sheet)


def test_spss_missing_values_and_labels(tmp_path):
    frame = pd.DataFrame({"id": [1.0, 2.0], "y": [0.5, -9.0]})
    labels = {"id": {1: "North", 2: "South"}}
    pyreadstat.write_sav(frame, str(tmp_path / "t"), missing_ranges={"y": [-9]}, variable_value_labels=labels)
    pd.testing.assert_frame_equal(
        read_table(tmp_path / "t"), pd.DataFrame({"id": [1, 2], "y": [0.5, np.nan]})
    )


def test_percent_signs_and_headings(tmp_path):
    (path := tmp_path / "t.csv").write_text("AREA,Re\u0301el Y,n\n1.10,12.5%,1\n1.2,−3 %,2\n", "utf-8")
    with pytest.warns(UserWarning, match="as printed"):
        frame = as_frame(path, ["area"])
    assert list(frame["area"]) == ["1.10", "1.2"]
    assert list(build_design("`réel y` ~ n", frame, np.arange(2)).response) == [12.5, -3]
    with pytest.raises(InputError, match="Did you mean 'n'"):
        build_design("`réel y` ~ N", frame, np.arange(2))


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_streamed_text(tmp_path, monkeypatch, encoding):
    monkeypatch.setattr(decoding, "BLOCK", 16)
    (path := tmp_path / "t.csv").write_text("AREA;x;w\nCôte;0,5;1.234\n01;2,25;12\n", encoding)
    (batch,) = batches.batches(path, dict.fromkeys(["area", "x", "w"], "formula"), ["area"], 9)
    assert batch.to_pydict() == {"area": ["Côte", "01"], "x": [0.5, 2.25], "w": [1234, 12]}


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("C(id)", r"3,000 coefficients.*C\(id\)"),
        ("C(a):C(b)", "3,000 coefficients"),
        ("*".join(f"x{i}" for i in range(40)), "terms"),
        ("(a + b + id)**99", "products"),
        ("(a + b + id)**(99 + a)", "products"),
        ("a + " * 6000 + "a", "characters"),
    ],
    ids=range(6),
)
def test_formulas_past_the_limits(right, message):
    ids = np.arange(3000)
    frame = pd.DataFrame({"y": 1.0, "id": ids, "a": ids % 50, "b": ids % 60})
    with pytest.raises(InputError, match=message):
        build_design(f"y ~ {right}", frame, ids)


def test_models_past_the_limits(monkeypatch):
    frame = pd.DataFrame({"y": 1.0, "se": 1.0, "id": np.arange(2000) // 2, "t": np.arange(2000)})
    with pytest.raises(InputError, match="1,000 areas by 2,000 periods"):
        sae.TimeSeries("y ~ 1", frame, area="id", time="t", se="se")
    monkeypatch.setattr(limits, "MOST_AREAS", 1999)
    with pytest.raises(InputError, match="2,000 areas"):
        sae.FayHerriot("y ~ 1", frame, se="se")


def test_open_document(tmp_path):
    number = '<table:table-cell office:value-type="float" office:value="{}"/>'
    word = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    rows = [word.format("id") + word.format("y"), word.format("01") + number.format(1.234)]
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(path := tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{body}</table:table>')
    assert read_table(path).to_dict("list") == {"id": ["01"], "y": [1.234]}


@pytest.mark.parametrize("text", ["31 Jan 2024", "31JAN2024", "January 31, 2024", "31-jan-2024"])
def test_dates_with_named_months(text):
    assert read_moment(text).day == datetime.date(2024, 1, 31)
