import shutil
import zipfile

import pandas as pd
import pytest
from typer.testing import CliRunner

import sae_jax as sae
from sae_jax import cli

IDS = ["<script>alert(1)</script>", "=1+1", "007", "https://example.org", "<r>x</r>"]


@pytest.fixture(scope="module")
def fit():
    data = sae.datasets.milk().assign(area=IDS + [f"a{i}" for i in range(38)])
    return sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_report_sorts_and_filters_offline(fit, tmp_path):
    api = pytest.importorskip("playwright.sync_api")
    path, problems = tmp_path / "report.html", []
    sae.write_report(fit, path)
    assert "It failed with" not in path.read_text(encoding="utf-8")
    with api.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        for event in ("console", "pageerror"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or problems.append(r.url))
        page.goto(path.as_uri())
        table = page.locator(".sortable").first
        table.get_by_role("button", name="estimate", exact=True).press("Enter")
        ids = table.locator("td:first-child")
        assert ids.all_text_contents() == list(fit.estimates.sort_values("estimate")["area"])
        table.get_by_label("Filter").fill("alert")
        assert ids.all_text_contents() == IDS[:1]
    assert not problems


def test_workbook_keeps_ids_as_text(fit, tmp_path):
    sae.write_excel(fit, path := tmp_path / "a.xlsx")
    table = pd.read_excel(path, engine="calamine", dtype={"area": object})
    assert list(table["area"][:5]) == IDS
    assert list(table["estimate"]) == pytest.approx(list(fit.estimates["estimate"]), rel=1e-14)
    with zipfile.ZipFile(path) as book:
        sheet = book.read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in sheet
    assert b"<hyperlink" not in sheet


def test_notebook_view_escapes_ids(fit):
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "<script>" not in fit._repr_html_()


def test_command_compares_saved_fits(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.report, "start", lambda: None)
    fit.save("a.nc")
    fit.save("b.nc")
    CliRunner().invoke(cli.app, ["report", "a.nc", "b.nc", "--excel"], catch_exceptions=False)
    assert list(pd.read_excel("results.xlsx", engine="calamine")["estimator"]) == ["direct", "a", "b"]
    assert "Comparison of estimators" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(sae.InputError, match="must end in"):
        sae.write_report(fit, "a.nc")
