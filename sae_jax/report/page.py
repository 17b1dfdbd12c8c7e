"""The report as one HTML file."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from sae_jax.analysis.checks import publication_flags
from sae_jax.engine.files import replacing
from sae_jax.errors import InputError, warn
from sae_jax.report.attempts import broke
from sae_jax.report.figures import Figure, figures_of
from sae_jax.report.lead.comparisons import of_comparison
from sae_jax.report.lead.fits import of_fit
from sae_jax.report.lead.parts import Concern
from sae_jax.report.lead.studies import of_study
from sae_jax.report.subjects import Subject, contents, destination
from sae_jax.report.tables import table_of
from sae_jax.report.verdicts import checks_of
from sae_jax.report.wording import counted
from sae_jax.results.fit import Fit
from sae_jax.studies.manifest import libraries
from sae_jax.studies.result import Study

_SHOWN = 100  # rows of a table, until the reader asks for all
_OF_CHECKS = ("Normality", "Covariate means")
#: The heading of a table, and how to read it.
_CAPTIONS = {
    "Estimates": (
        "Estimates",
        "se is the standard error, cv is se over the size of the estimate, and lower and upper bound a 95% "
        "interval. direct and direct_se are the direct estimate and its standard error.",
    ),
    "Summary": (
        "Results",
        "Averages over areas and replicates. A column that ends in _mcse holds Monte Carlo standard errors.",
    ),
    "Efficiency": (
        "Efficiency",
        "Each estimator's mean squared error over the baseline's. Below 1 is better.",
    ),
    "Normality": ("Normality", "Skewness and excess kurtosis are 0 for normal residuals."),
    "Covariate means": ("Covariate means", "The survey's should be near those of the census."),
}


def write_report(
    subject: Subject,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    truth: Any = None,
    boundaries: Any = None,
    on: str | None = None,
    thresholds: str | float | Sequence[float] = "statcan",
) -> None:
    """Write a report to hand on: one HTML file that needs no network.

    Under any warnings, it opens with what was estimated, the gain in precision, how many areas can be
    published and what needs attention. The main figures, the estimates, the checks and the settings follow.

    Args:
        subject: A fit, a mapping of names to fits, or a study.
        path: A name that ends in ``.html``.
        title: The heading; by default the model.
        truth: True values, as for ``compare``.
        boundaries: A GeoDataFrame or a file of shapes, for maps of one fit.
        on: Its column of area ids.
        thresholds: The rule of ``checks.publication_flags``.

    Examples:
        >>> from pathlib import Path
        >>> import sae_jax as sae
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se").fit()
        >>> sae.write_report(fit, "milk.html", title="Spending on milk", thresholds="ons")
        >>> "Of the 43 areas, 43 can be published" in Path("milk.html").read_text("utf-8")
        True
    """
    target, found = destination(path, ".html", ".htm"), contents(subject, truth)
    if boundaries is not None and not isinstance(subject, Fit):
        raise InputError("Maps are drawn for one fit: leave out the boundaries, or report each fit alone.")
    checks = []
    if isinstance(subject, Study):
        lead = of_study(subject, found.lines[0])
    else:
        fits = [subject] if isinstance(subject, Fit) else subject.values()
        flags = [publication_flags(fit, thresholds)["flag"] for fit in fits]
        found.tables["Estimates"]["flag"] = pd.concat(flags, ignore_index=True).array
        if isinstance(subject, Fit):
            checks = list(checks_of(subject, truth, thresholds, boundaries, on))
            lead = of_fit(subject, checks, thresholds)
        else:
            lead = of_comparison(subject, found.tables["Comparison"], thresholds)
    figures = list(figures_of(subject, truth, boundaries, on, thresholds))
    of_maps = dict.fromkeys(note for figure in figures if figure.is_map for note in figure.notes)
    warnings = [text for text, good in found.verdicts if not good] + found.warnings
    warnings += [warn(f"Maps: {note}") for note in of_maps]
    page = _template().render(
        title=title,
        found=found,
        warnings=warnings,
        lead=lead,
        concerns=[*lead.concerns, *_concerns(warnings, figures)],
        figures=figures,
        checks=checks,
        tables={name: table_of(table) for name, table in found.tables.items() if len(table)},
        leading=[name for name in found.tables if name not in (*_OF_CHECKS, "Parameters")],
        of_checks=_OF_CHECKS,
        captions=_CAPTIONS,
        shown=_SHOWN,
        versions=", ".join(f"{name} {version}" for name, version in libraries().items()),
    )
    with replacing(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _concerns(warnings: list[str], figures: list[Figure]) -> Iterator[Concern]:
    if warnings:
        yield Concern(
            f"There {'is' if len(warnings) == 1 else 'are'} {counted(len(warnings), 'warning')}.", "warnings"
        )
    for figure in figures:
        if broke(figure.notes):
            section = "checks" if figure.section == "checks" else "further-figures"
            yield Concern(f"The figure “{figure.title}” met an error.", section)


def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sae_jax.report", "."), autoescape=True, trim_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    return environment.get_template("page.html")
