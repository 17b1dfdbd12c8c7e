"""Every example of the manual runs, and prints what its page shows."""

import re

import pytest

from tests.support.pages import PAGES, TUTORIALS, differences, examples, run

# test_tutorials.py runs the others.
WITH_EXAMPLES = [page for page in PAGES if examples(page) and page not in TUTORIALS]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example, printed in zip(examples(page), run(page), strict=True):
        if example["shown"]:
            assert differences(example["shown"], printed) == [], printed


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("area  0.512\nESS 900\n", True),
        ("area 0.500\nESS 1,200\n", True),
        ("area 0.600\nESS 900\n", False),
        ("zone 0.500\nESS 900\n", False),
        ("area 0.500\n", False),
    ],
)
def test_an_outdated_output_is_noticed(printed, agrees):
    assert (differences("area 0.500\nESS 900\n", printed) == []) == agrees


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.(?:md|png|svg|toml))[^)]*\)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
