"""What a report opens with, and the same numbers worked out row by row."""

import html
import math
import re
import tempfile
from pathlib import Path
from statistics import median
from typing import NamedTuple
from unittest import mock

import sae_jax as sae


class Opening(NamedTuple):
    text: str
    table: list[dict]
    #: The text of each, and the section that it links to.
    concerns: list[tuple[str, str]]
    checked: str
    page: str

    def concern(self, words):
        """The section of the one concern that has these words."""
        (section,) = [section for text, section in self.concerns if words in text]
        return section


def _texts(tag, markup):
    return [html.unescape(x) for x in re.findall(rf"<{tag}(?: [^>]*)?>(.*?)</{tag}>", markup, re.S)]


def opening(subject, **options):
    """The figures are not drawn, since they take most of the time."""
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("sae_jax.report.page.figures_of", return_value=[]),
    ):
        sae.write_report(subject, path := Path(folder, "report.html"), **options)
        page = path.read_text("utf-8")
    assert "It failed with" not in page
    lead, attention = page[page.index('id="summary"') : page.index("<nav>")].split('id="attention"')
    assert not re.search(r"\b(nan|inf|None)\b", lead + attention)
    cells = [_texts("td", row) for row in re.findall("<tr>(<td.*?)</tr>", lead, re.S)]
    concerns = [(html.unescape(x), to) for x, to in re.findall('<li>(.*?) <a href="#(.*?)"', attention)]
    assert bool(concerns) != ("Nothing was found that needs attention" in attention)
    table = [dict(zip(_texts("th", lead), row, strict=True)) for row in cells]
    return Opening(" ".join(_texts("p", lead)), table, concerns, _texts("p", attention)[0], page)


def by_hand(rows, caution=0.165, suppress=0.333):
    """A row of the lead's table."""
    rows = list(rows.itertuples())
    both = [x for x in rows if x.in_sample and x.direct_se > 0 and math.isfinite(x.se + x.direct)]
    ratio, cvs = median(x.se / x.direct_se for x in both), [x.se / abs(x.estimate) for x in rows]
    direct_cv = median(x.direct_se / abs(x.direct) if x.direct else math.inf for x in both)
    change = round(100 * (ratio - 1))
    return {
        "Publish": str(sum(cv <= caution for cv in cvs)),
        "Caution": str(sum(caution < cv <= suppress for cv in cvs)),
        "Suppress": str(sum(not cv <= suppress for cv in cvs)),
        "Standard error, beside direct": (
            f"{abs(change)}% {'larger' if change > 0 else 'smaller'}" if change else "about the same"
        ),
        "Median CV": f"{median(x.se / abs(x.estimate) for x in both):.1%}",
        "Median direct CV": f"{direct_cv:.1%}",
        "Rows compared": str(len(both)),
    }


def assert_true_to(fit, lead, *limits, noun="areas"):
    rows = fit.estimates
    assert f"for {rows['area'].nunique()} {noun}" in lead.text
    for key in {"indicator", "response"} & set(rows):
        assert [row[key.capitalize()] for row in lead.table] == list(rows[key].unique())
        for row in lead.table:
            assert by_hand(rows[rows[key] == row[key.capitalize()]], *limits).items() <= row.items()
        assert f"{len(rows)} in all" in lead.text and f"{len(rows)} areas" not in lead.text
        return
    publish, caution, suppress, change, cv, direct_cv, compared = by_hand(rows, *limits).values()
    noun = "estimates" if "time" in rows else noun
    improved = (rows["in_sample"] & (rows["se"] < rows["direct_se"] * (1 - 1e-9))).sum()
    assert f"typically {change}" in lead.text and f"smaller for {improved} of {compared} {noun}." in lead.text
    assert f"is {cv}, against {direct_cv} for" in lead.text
    cautioned = "" if caution == "0" else f" with no caution and {caution} with one"
    can = "can be published" if fit.convergence.converged else "would pass"
    suppressed = "none" if suppress == "0" else suppress
    assert f"Of the {len(rows)} {noun}, {publish} {can}{cautioned}; {suppressed} must be" in lead.text
