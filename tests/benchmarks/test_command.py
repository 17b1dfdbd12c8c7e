import json

import pytest

from benchmarks.__main__ import main
from benchmarks.figure import draw
from benchmarks.problems import all_problems
from benchmarks.publish import rewrite
from benchmarks.section import Section

MACHINE = {"processor": "toy", "cores": "2", "JAX devices": "cpu"}


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Run a section of toy cases; return the exit status and what was saved."""
    monkeypatch.setattr("benchmarks.__main__.describe", lambda: MACHINE)

    def run(cases, *argv):
        toy = Section("toy", "Toy", cases, lambda rows: " ".join(str(row["value"]) for row in rows.values()))
        status = main(["--out", str(tmp_path), *argv], [toy])
        return status, json.loads((tmp_path / "results.json").read_text())

    return run


def gives(value):
    return lambda quick: {"value": value}


def fails(quick):
    raise RuntimeError("no luck")


def test_a_failing_row_is_reported_and_can_be_rerun_alone(command, tmp_path):
    status, saved = command({"a": gives(1), "b": fails, "c": gives(3)})
    assert (status, list(saved["rows"])) == (1, ["toy/a", "toy/c"])
    assert "toy/b: FAILED: RuntimeError: no luck" in (tmp_path / "results.md").read_text()
    status, saved = command({"a": fails, "b": gives(2), "c": fails}, "--only", "toy/b")
    assert (status, saved["absent"]) == (0, {})
    assert {name: row["value"] for name, row in saved["rows"].items()} == {"toy/a": 1, "toy/b": 2, "toy/c": 3}


def test_each_row_is_saved_before_the_next_starts(command, tmp_path):
    def look(quick):
        return {"value": list(json.loads((tmp_path / "results.json").read_text())["rows"])}

    assert command({"a": gives(1), "b": look})[1]["rows"]["toy/b"]["value"] == ["toy/a"]


def test_rows_of_two_machines_are_not_merged(command, monkeypatch, capsys):
    cases = {"a": gives(1), "b": gives(2)}
    command(cases)
    monkeypatch.setattr("benchmarks.__main__.describe", lambda: MACHINE | {"cores": "64"})
    with pytest.raises(SystemExit, match="2"):
        command(cases, "--only", "toy/b")
    assert "another cores" in capsys.readouterr().err


def test_rendering_measures_nothing_and_keeps_the_prose(command, tmp_path):
    command({"a": gives(7)})
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- toy -->\nold\n<!-- end -->\nAfter")
    assert command({"a": fails}, "--render", "--page", str(page))[0] == 0
    assert page.read_text() == "Before\n<!-- toy -->\n\n7\n\n<!-- end -->\nAfter"


def test_a_marker_without_its_end_swallows_nothing():
    page = "<!-- a -->\nprose\n<!-- b -->\nold\n<!-- end -->"
    assert rewrite(page, {"a": "1", "b": "2"}) == page.replace("old", "\n2\n")


@pytest.mark.parametrize(
    ("argv", "message"), [(["--only", "nothing"], "--list"), (["--render"], "no results")]
)
def test_bad_options_are_refused(argv, message, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--out", str(tmp_path), *argv])
    assert message in capsys.readouterr().err


def test_the_whole_figure_is_small(tmp_path):
    rows = [
        {"problem": name, "sampler": entrant.name, "ratio_to_nuts": 40 / 6**place}
        for name, problem in all_problems().items()
        for place, entrant in enumerate(problem.entrants)
    ]
    draw(rows, MACHINE, tmp_path / "figure.png")
    assert 10_000 < (tmp_path / "figure.png").stat().st_size < 120_000
