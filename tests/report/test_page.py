import zipfile

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sae_jax as sae
from sae_jax import cli
from tests.report import browser

IDS = ["<script>alert(1)</script>", "=1+1", "007", "https://example.org", "<r>x</r>"]


@pytest.fixture(scope="module")
def fit():
    data = sae.datasets.milk().assign(area=IDS + [f"a{i}" for i in range(38)])
    return sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit()


def opened(subject, tmp_path, **options):
    sae.write_report(subject, path := tmp_path / "report.html", **options)
    return browser.opened(path)


def test_report_sorts_and_filters_offline(fit, tmp_path):
    with opened(fit, tmp_path) as page:
        assert page.get_by_alt_text("Coefficients of variation").is_visible()
        table = page.locator(".sortable").first
        table.get_by_role("button", name="estimate", exact=True).press("Enter")
        ids = table.locator("td:first-child")
        assert ids.all_text_contents() == list(fit.estimates.sort_values("estimate")["area"])
        table.get_by_label("Filter").fill("alert")
        assert ids.all_text_contents() == IDS[:1]


def test_workbook_keeps_ids_as_text(fit, tmp_path):
    sae.write_excel(fit, path := tmp_path / "a.xlsx")
    table = pd.read_excel(path, engine="calamine", dtype={"area": object})
    assert list(table["area"][:5]) == IDS
    assert list(table["estimate"]) == pytest.approx(list(fit.estimates["estimate"]), rel=1e-14)
    with zipfile.ZipFile(path) as book:
        sheet = book.read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in sheet
    assert b"<hyperlink" not in sheet


def test_a_workbook_replaces_only_an_earlier_export(fit, tmp_path):
    sae.write_excel(fit, tmp_path / "results.xlsx")
    sae.write_excel(fit, tmp_path / "results.xlsx")
    sae.datasets.milk().to_excel(path := tmp_path / "input.xlsx")
    before = path.read_bytes()
    with pytest.raises(sae.InputError, match="may be an input"):
        sae.write_excel(fit, path)
    assert path.read_bytes() == before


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


def test_maps_name_the_areas_that_do_not_join(fit, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i, 0, i + 1, 9) for i in range(42)]
    shapes = geopandas.GeoDataFrame({"id": list(fit.estimates["area"][:42])}, geometry=boxes)
    with pytest.warns(sae.InputWarning, match="a37.*no boundary"):
        sae.write_report(fit, tmp_path / "a.html", boundaries=shapes, on="id")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert 'alt="Map of CVs"' in page
    assert page.index('alt="Map of estimates"') == page.index("alt=") < page.index('id="estimates"')
    assert "have no boundary" in page


def _subject(kind):
    model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
    if kind == "comparison":
        return {method: model.fit(method) for method in ("reml", "ml")}
    many = pd.concat([sae.datasets.milk()] * 73, ignore_index=True)
    return sae.FayHerriot("direct ~ C(major_area)", many, se="se").fit()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "rows"), [("comparison", 86), ("large", 3139)])
def test_longer_tables_sort_as_numbers(kind, rows, tmp_path):
    with opened(_subject(kind), tmp_path) as page:
        table = page.locator(".sortable", has=page.get_by_role("heading", name="Estimates"))
        table.get_by_role("button", name="cv", exact=True).click()
        if rows > 100:
            browser.show_all(table)
        cvs = [float(text[:-1]) for text in table.locator("td").all_text_contents() if text.endswith("%")]
        assert len(cvs) == rows
        assert cvs == sorted(cvs)


@pytest.mark.slow
def test_long_names_fit_and_the_first_rows_need_no_script(tmp_path):
    data = sae.datasets.milk().assign(area=[f"{'Llanfairpwllgwyngyll' * 4}{i}" for i in range(43)])
    fit = sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit()
    with opened({"x" * 90: fit, "b": fit}, tmp_path, title="T" * 90, thresholds=0.15) as page:
        sections = ["summary", "figures", "comparison", "estimates", "parameters", "settings"]
        browser.assert_fit_to_hand_on(page, sections)
    with browser.opened(tmp_path / "report.html", java_script_enabled=False) as page:
        assert page.locator("#estimates tbody tr").count() == 86


@pytest.mark.slow
def test_15000_rows_sort_filter_and_print_with_few_in_the_page(tmp_path):
    rng, count = np.random.default_rng(0), 15_000
    table = pd.DataFrame({"area": [f"a{i}" for i in range(count)], "estimate": rng.lognormal(0, 3, count)})
    table = table.assign(se=np.where(table.index % 1000, 0.1, np.nan), lower=0.0, upper=1e6)
    in_order = list(table.sort_values("estimate")["area"])
    with opened(sae.as_fit(table), tmp_path) as page:
        assert page.locator("*").count() < 2000 and (tmp_path / "report.html").stat().st_size < 3e6
        section = page.locator("#estimates")

        def shown():
            return section.evaluate(
                "x => [...x.querySelectorAll('tbody tr')].map(r => r.cells[0].textContent)"
            )

        def sort(name):
            section.get_by_role("button", name=name, exact=True).click()

        sort("estimate")
        assert shown() == in_order[:100]
        sort("estimate")
        assert shown() == in_order[:-101:-1]
        page.evaluate(
            "addEventListener('beforeprint', () => said = document.querySelector('.printed').innerHTML)"
        )
        page.pdf()
        assert "The first 100 of 15,000 rows. To print the rest" in page.evaluate("said")
        section.get_by_label("Filter").fill("A1499")
        assert shown() == [area for area in in_order[::-1] if "a1499" in area]
        section.get_by_label("Filter").fill("")
        sort("cv")
        sort("cv")
        browser.show_all(section)
        unknown = set(table["area"][::1000])
        assert (found := shown())[:-15] == [area for area in in_order if area not in unknown]
        assert set(found[-15:]) == unknown
        laid_out = "x => x.checkVisibility({contentVisibilityAuto: true})"
        assert section.evaluate(f"x => [...x.querySelectorAll('tbody tr')].filter({laid_out}).length") <= 500
