"""A report in Chromium: on a desk, on a telephone and on paper."""

import shutil
from contextlib import contextmanager

import pytest

TELEPHONE, PAPER = 375, 680  # pixels; the second is A4 less the page's margins
_BEYOND = """() => [...document.querySelectorAll("body *")]
    .filter(x => x.getBoundingClientRect().right > innerWidth + 1 && x.checkVisibility())
    .filter(x => matchMedia("print").matches || !x.parentElement.closest(".scroll"))
    .map(x => x.outerHTML.slice(0, 80))"""
_TABLES = """() => [...document.querySelectorAll(".sortable")].map(section => ({
    held: JSON.parse(section.querySelector("script").textContent),
    heads: [...section.querySelectorAll("th")].filter(x => x.checkVisibility()).map(x => x.textContent),
    rows: [...section.querySelectorAll("tbody")].filter(x => x.checkVisibility()).map(x => x.rows.length),
    text: section.innerText,
}))"""


@contextmanager
def opened(path, **options):
    """The page, which must log nothing and ask the network for nothing."""
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    api, problems = pytest.importorskip("playwright.sync_api"), []
    assert "It failed with" not in path.read_text(encoding="utf-8")
    with api.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page(**options)
        for event in ("console", "pageerror"):
            page.on(event, lambda problem: problems.append(problem))
        page.on("request", lambda r: r.url.startswith(("file:", "data:")) or problems.append(r.url))
        page.goto(path.as_uri())
        yield page
    assert not problems


def show_all(table):
    table.get_by_label("Show all rows").check()
    table.locator("table[aria-busy=false]").wait_for(state="attached")


def assert_fit_to_hand_on(page, sections):
    """The ``sections`` come in this order under any warnings, and nothing is lost at any width."""
    found = page.eval_on_selector_all("body > section", "all => all.map(x => x.id)")
    assert [name for name in found[found[0] == "warnings" :] if name != "further-figures"] == sections
    assert page.locator("#figures img").count()
    assert page.evaluate("[...document.images].every(x => x.naturalWidth > 0)")
    assert page.evaluate("[...document.links].every(x => document.getElementById(x.hash.slice(1)))")
    for width, media in ((1280, "screen"), (TELEPHONE, "screen"), (PAPER, "print")):
        page.set_viewport_size({"width": width, "height": 800})
        page.emulate_media(media=media)
        if media == "print":
            page.evaluate("dispatchEvent(new Event('beforeprint'))")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate(_BEYOND) == []
    for table in page.evaluate(_TABLES):
        held, (printed,) = table["held"], set(table["rows"])
        assert {name.replace("\u200b", "") for name in table["heads"]} == {x["name"] for x in held["columns"]}
        assert printed == held["rows"] or f"The first {printed} of {held['rows']:,} rows" in table["text"]
