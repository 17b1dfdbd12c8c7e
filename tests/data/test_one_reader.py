"""A table reads the same whole and as a population, and whether it comes in one block or in many."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import sae_jax as sae
from sae_jax import InputError, InputWarning
from sae_jax.data import body, decoding
from sae_jax.data.batches import batches
from sae_jax.data.tables import File

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "area": RNG.choice(["01", "02", "2A"], 1500),
        "kind": [*RNG.choice(["a", "b c"], 1499), "Île"],
        "x": RNG.normal(900, 300, 1500).round(2),
    }
)
CLEAN = PEOPLE.to_csv(index=False, lineterminator="\n")
HEADER, *LINES = CLEAN.splitlines()
FRENCH = PEOPLE.to_csv(index=False, sep=";", decimal=",")


def lines(*parts):
    return "\n".join(line for part in parts for line in ([part] if isinstance(part, str) else part)) + "\n"


def zipped(content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("census.csv", content)
    return file.getvalue()


FORMS = {
    "clean": CLEAN,
    "no last line end": CLEAN[:-1],
    "title": 'Census of 2031, all "persons"\n\n' + CLEAN,
    "marked title": '"Census, all persons" 1 2\n\n' + CLEAN + '\nFootnotes:\n1,"Invented."\n2,"Rounded."\n',
    "declared": "sep=;\n" + FRENCH,
    "source": FRENCH + ";;\nSource : recensement, 2031;;\n",
    "thousands": PEOPLE.assign(x=PEOPLE["x"].map("{:,.2f}".format)).to_csv(index=False),
    "quoted": PEOPLE.to_csv(index=False, quoting=2),
    "padded quotes": PEOPLE.to_csv(index=False, quoting=1).replace(",", " , "),
    "spaces": PEOPLE.to_csv(index=False, sep=" ").replace("1 ", "1    "),
    "pages": lines("Census", HEADER, LINES[:700], "", "Census (continued)", HEADER, LINES[700:]),
    "joined files": lines(HEADER, LINES[:900], HEADER, LINES[900:]),
    "empty rows": lines(HEADER, LINES[:900], "", ",,", LINES[900:], ",,"),
    "some trailing commas": lines(HEADER, [line + "," * (i % 3 == 0) for i, line in enumerate(LINES)]),
    "notes in cells": PEOPLE.assign(note=np.resize(['two\nlines, "quoted"', "", "x"], 1500)).to_csv(
        index=False
    ),
    "old mac": CLEAN.replace("\n", "\r"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
}


@pytest.fixture(params=["one block", "many blocks"])
def write(request, tmp_path, monkeypatch):
    if request.param == "many blocks":
        monkeypatch.setattr(decoding, "BLOCK", 1999)
        monkeypatch.setattr(body, "_TAIL", 20)

    def write(content):
        (path := tmp_path / "census.dat").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return path

    return write


def streamed(source):
    found = batches(source, dict.fromkeys(PEOPLE, "formula"), ["area", "kind"], 400)
    return pa.concat_tables(found, promote_options="permissive").to_pandas()


def whole(path):
    return sae.read_table(path, text=["area"])[list(PEOPLE)]


@pytest.mark.parametrize("read", [whole, streamed])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_records(write, read, form):
    assert read(write(FORMS[form])).to_dict("list") == PEOPLE.to_dict("list")


@pytest.mark.parametrize("read", [whole, streamed])
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("01,a,1,5", r"Line\(s\) 1203 .* more cells"),
        ('01,"a,1', "Line 1203 .* quotation mark"),
        ('01,"a"b,1', "Line 1203 .* quotation mark"),
    ],
)
def test_a_fault_deep_in_a_file_is_given_its_line(write, read, line, message):
    with pytest.raises(InputError, match=message):
        read(write(lines(HEADER, '01,"two\nlines",1', LINES[:1199], line, LINES[1199:])))


@pytest.mark.parametrize("read", [whole, streamed])
@pytest.mark.parametrize("header", [HEADER, "region,sort,mean"])
def test_a_second_table_is_left_out(write, read, header):
    with pytest.warns(InputWarning, match="second table begins at line 1503 .*'Constant prices'"):
        found = read(write(lines(CLEAN, "Constant prices", header, LINES)))
    assert found.to_dict("list") == PEOPLE.to_dict("list")


@pytest.mark.parametrize("read", [whole, streamed])
def test_a_short_row_keeps_its_place(write, read):
    with pytest.warns(InputWarning, match=r"Line\(s\) 1001 .* fewer cells"):
        found = read(write(lines(HEADER, LINES[:999], "02,a", LINES[999:])))
    assert list(np.flatnonzero(found["x"].isna())) == [999] and found["x"].iloc[-1] == PEOPLE["x"].iloc[-1]


@pytest.mark.parametrize("read", [whole, streamed])
def test_rs_bare_na_is_missing_and_a_quoted_one_is_not(write, read):
    found = read(write(FORMS["quoted"] + '"NA",NA,NA\n')).iloc[-1]
    assert found["area"] == "NA" and not (found["kind"] and pd.notna(found["kind"])) and np.isnan(found["x"])


def test_a_population_takes_the_options_of_a_table(write):
    path = write(lines("area;kind;x", ["01;a;1,234"] * 1500))
    with pytest.raises(InputError, match="decimal="):
        streamed(path)
    assert set(streamed(File(path, decimal=","))["x"]) == {1.234}


def test_a_mark_that_changes_late_in_a_file_is_never_guessed(write):
    path = write(lines("area;kind;x", ["01;a;1.5"] * 1500, ["01;a;1,500"] * 1500, "01;a;2,25"))
    population = {"area": "area", "population": path}
    sample = pd.DataFrame({"area": "01", "x": range(20), "y": np.arange(20) % 3})
    with pytest.raises(InputError, match=r"'x'.*(2,25|1,500)"):
        sae.greg("y ~ x", sample, **population)


def test_a_census_past_the_size_of_a_block(tmp_path):
    sample = PEOPLE[:300].assign(y=PEOPLE["x"][:300] + RNG.normal(size=300))
    (path := tmp_path / "census.csv").write_text(
        "sep=;\nRecensement\n\n" + FRENCH + FRENCH.partition("\n")[2] * 479
    )
    assert path.stat().st_size > 2 * decoding.BLOCK
    large, small = (sae.greg("y ~ x", sample, area="area", population=source) for source in (path, PEOPLE))
    np.testing.assert_allclose(large["estimate"], small["estimate"], rtol=1e-10)
    assert (large["population_size"] == 480 * small["population_size"]).all()


def test_a_partitioned_folder(tmp_path):
    for (area, kind), rows in PEOPLE.groupby(["area", "kind"]):
        (folder := tmp_path / f"area={area}/kind={kind.replace(' ', '%20')}").mkdir(parents=True)
        own = rows[["x"]].astype(int) if area == "01" else rows[["x"]].round()  # each file has its own types
        own.to_parquet(folder / "part-0.parquet", index=False)
    (tmp_path / "_SUCCESS").touch()
    sizes = [
        table.astype({"area": str, "kind": str}).value_counts(["area", "kind"])
        for table in (streamed(tmp_path), PEOPLE)
    ]
    assert sizes[0].to_dict() == sizes[1].to_dict()
    (tmp_path / "readme.txt").write_text("notes")
    with pytest.raises(InputError, match=r"readme\.txt is not a Parquet file"):
        streamed(tmp_path)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["11.6 b", "9.4", ":", ": c", "7 ep"], [11.6, 9.4, np.nan, np.nan, 7]),
        (["12.3E", "8.1", "F", "1e3", "4.5r"], [12.3, 8.1, np.nan, 1000, 4.5]),
        (["12.3*", "8 [p]", "5(u)"], [12.3, 8, 5]),
    ],
)
def test_flags_are_taken_off_figures(write, cells, expected):
    with pytest.warns(InputWarning, match="'y' has flags"):
        found = sae.read_table(write(lines("id\ty", [f"a{i}\t{cell}" for i, cell in enumerate(cells)])))
    np.testing.assert_array_equal(found["y"], expected)


@pytest.mark.parametrize("cells", [["3*", "4*"], ["1 b", "2 c"], ["2A", "10"], ["1.2M", "3"], ["5 m", "7"]])
def test_classes_and_units_are_no_flags(write, cells):
    assert sae.read_table(write(lines("n,y", [f"1,{cell}" for cell in cells])))["y"].tolist() == cells


@pytest.mark.parametrize(
    "header",
    ["Zone,2031,,2030,\n,Mean,Error,Mean,Error", ",2031,2031,2030,2030\nZone,Mean,Error,Mean,Error"],
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_header_of_two_rows(tmp_path, header, suffix):
    text, path = f"Rents,,,,\n{header}\nA,1.5,2,3,4\nB,5.5,6,7,8\n", tmp_path / f"t.{suffix}"
    if suffix == "csv":
        path.write_text(text)
    else:
        pd.DataFrame([line.split(",") for line in text.splitlines()]).to_excel(
            path, header=False, index=False
        )
    found = sae.read_table(path)
    assert list(found) == ["Zone", "2031 Mean", "2031 Error", "2030 Mean", "2030 Error"]
    assert found["2030 Mean"].tolist() == [3, 7]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("start", [b"RDX3\nX\n\x00\x00\x00\x03", b"X\n\x00\x00\x00\x03"])
def test_rs_own_files_are_named(write, pack, start):
    with pytest.raises(InputError, match=r"an R data file\.(?!.*encoding)"):
        sae.read_table(write(pack(start + bytes(range(200)))))
