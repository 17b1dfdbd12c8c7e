"""The report as one HTML file."""

import os
from collections.abc import Sequence
from typing import Any

import pandas as pd
from pandas.api.types import is_bool_dtype, is_float_dtype, is_numeric_dtype

from sae_jax.analysis.checks import publication_flags
from sae_jax.engine.files import replacing
from sae_jax.errors import InputError, warn
from sae_jax.report import sections
from sae_jax.report.subjects import Subject, contents, destination
from sae_jax.results.fit import Fit
from sae_jax.results.text import number
from sae_jax.version import __version__

_PERCENTAGES = {"cv": "{:.1%}", "cv_mcse": "{:.3%}", "mean_cv": "{:.1%}", "mean_are": "{:.1%}"}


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
    """Write one self-contained HTML file.

    Args:
        subject: A fit, a mapping of names to fits, or a study.
        path: A name that ends in ``.html``.
        title: The heading; by default the model.
        truth: True values, as for ``compare``.
        boundaries: A GeoDataFrame or a file of shapes, for maps of one fit.
        on: Its column of area ids.
        thresholds: The rule of ``checks.publication_flags``.
    """
    import jinja2

    target, found = destination(path, ".html", ".htm"), contents(subject, truth)
    if boundaries is not None and not isinstance(subject, Fit):
        raise InputError("Maps are drawn for one fit: leave out the boundaries, or report each fit alone.")
    checks = []
    if isinstance(subject, Fit):
        checks = sections.checks_of(subject, truth, thresholds, boundaries, on)
        found.tables["Estimates"]["flag"] = publication_flags(subject, thresholds)["flag"].to_numpy()
    figures = list(sections.figures(subject, truth, boundaries, on, thresholds))
    if boundaries is not None:
        maps = [figure for figure in figures if figure.is_map]
        for note in dict.fromkeys(note for figure in maps for note in figure.notes):
            found.warnings.append(warn(f"Maps: {note}"))
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sae_jax.report", "."), autoescape=True, trim_blocks=True
    )
    page = environment.get_template("page.html").render(
        title=title or found.title,
        found=found,
        figures=figures,
        checks=checks,
        tables={name: _table(table) for name, table in found.tables.items() if len(table)},
        version=__version__,
    )
    with replacing(target) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="backslashreplace")


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    numeric = [is_numeric_dtype(values) and not is_bool_dtype(values) for _, values in frame.items()]
    columns = [_cells(str(name), values) for name, values in frame.items()]
    return {"columns": list(zip(frame, numeric, strict=True)), "rows": list(zip(*columns, strict=True))}


def _cells(name: str, values: pd.Series) -> list[tuple[str, str]]:
    """Each cell's text, and the unrounded number to sort it by if that differs."""
    if name in ("area", "time") or not is_float_dtype(values):
        return [(text, "") for text in values.astype(str).where(values.notna(), "")]
    show = _PERCENTAGES[name].format if name in _PERCENTAGES else number
    return [("", "") if pd.isna(v) else (show(v), f"{v:.10g}".replace("inf", "Infinity")) for v in values]
