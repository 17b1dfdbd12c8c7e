"""The built site: it holds every public name, and works in a browser with no network."""

import re
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
from markdown import markdown

from site_hooks import github, maths
from tests.support.pages import ROOT
from tests.support.public import public_names


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture(params=["files", "served"])
def address(request, site):
    if request.param == "files":
        yield site.as_uri()
        return
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=site)) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def page(address):
    """A browser's page, which must meet no error and ask for nothing outside the site."""
    if not shutil.which("chromium"):
        pytest.skip("needs Chromium")
    api, problems = pytest.importorskip("playwright.sync_api"), []
    with api.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.on("pageerror", lambda error: problems.append(error))
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("request", lambda r: r.url.startswith((address, "data:", "blob:")) or problems.append(r.url))
        yield page
    assert not problems


@pytest.mark.slow
def test_the_site_in_a_browser(page, address):
    page.goto(f"{address}/index.html")
    parts = page.locator("math[display=block] mfrac").first.locator("> *")
    top, bottom = (part.bounding_box() for part in parts.all())
    assert top["y"] + top["height"] <= bottom["y"]
    assert "$" not in page.locator("article").inner_text()

    page.get_by_role("textbox", name="Search").press_sequentially("probability_top")
    page.locator(".md-search-result a[href*='#sae_jax.ensemble.probability_top']").click()
    page.wait_for_url(re.compile("api/ensemble.html"))
    page.get_by_role("textbox", name="Search").press_sequentially("horseshoe")
    page.locator(".md-search-result a[href*='/robust.html']").first.wait_for()


@pytest.mark.slow
def test_every_public_name_is_in_the_reference(site):
    text = "".join(path.read_text("utf-8") for path in site.glob("api/*.html"))
    assert public_names().keys() - re.findall(r'<h\d id="(.+?)"', text) == {"sae_jax"}
    words = re.sub(r"<.*?>", "", text)
    assert "max_rhat: float = 1.01" in words and "Settings." not in words
    assert "variance, se, moe, cv" in words


@pytest.mark.slow
def test_no_page_loads_anything_from_elsewhere(site):
    loading = re.compile(
        r'<(?!a )\w+ [^>]*\b(?:src|href)="(?:https?:)?//|(?:url\(|@import )["\']?(?:http|//)'
    )
    files = [*site.rglob("*.html"), *site.rglob("*.css")]
    assert [path.name for path in files if loading.search(path.read_text("utf-8"))] == []


def rendered(text):
    options = {"pymdownx.arithmatex": {"generic": True}}
    content = markdown(
        github.on_page_markdown(text), extensions=["tables", *options], extension_configs=options
    )
    return maths.on_page_content(content, SimpleNamespace(file=SimpleNamespace(src_uri="page.md")))


@pytest.mark.parametrize(
    "text", [r"$\unknown x$", r"$\frac{a}{b$", r"$a^b^c$", r"So $ \theta $", "So\n$$\nx\n$$"]
)
def test_bad_latex_gives_the_warning_that_fails_a_strict_build(text, caplog):
    rendered(text)
    assert [(x.name.split(".")[0], x.levelname) for x in caplog.records] == [("mkdocs", "WARNING")]


def test_formulas_become_mathml_and_code_stays(caplog):
    content = rendered("$a < b$ costs `$x$`\n\n$$\n\\begin{aligned} a &= b \\\\ c &= d \\end{aligned}\n$$")
    assert content.count("<math") == 2 and content.count("<mtr") == 2 and "<code>$x$</code>" in content
    assert not caplog.records


def test_bars_in_a_table_are_read_as_on_github():
    content = rendered("| Term | Size |\n|---|---|\n| `(1 \\| region)` | $\\|t\\|$ |\n")
    assert "<code>(1 | region)</code>" in content and content.count("<td>") == 2 and content.count("|") == 3


def test_anchors_are_those_of_github():
    github.on_page_markdown("")
    headings = ["Moran's I", "R̂ and θ", "Log, logit & arcsine", "max_rhat", "Options", "Options"]
    expected = ["morans-i", "r̂-and-θ", "log-logit--arcsine", "max_rhat", "options", "options-1"]
    assert [github.anchor(heading, "-") for heading in headings] == expected
