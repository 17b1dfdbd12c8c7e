"""The figures of a report, each with the section in which it stands."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from sae_jax.analysis.checks.precision import cv_limits
from sae_jax.data.columns import quantity_key
from sae_jax.data.shapes import read_shapes
from sae_jax.errors import InputError
from sae_jax.report import plots
from sae_jax.report.attempts import attempt, or_none
from sae_jax.report.plots.canvas import height_for_names
from sae_jax.report.plots.methods import height_for_study
from sae_jax.report.subjects import Subject
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import names_in, one, shared_by
from sae_jax.studies.result import Study

Plot = Callable[..., Any]
Section = Literal["main", "checks", "further"]

_PLOTS: dict[Plot, tuple[str, str]] = {
    plots.intervals: ("Intervals", "The estimates in order, with their 95% intervals."),
    plots.series: ("Series over time", "Direct and model estimates by period, in up to six of the areas."),
    plots.cv_by_size: (
        "Coefficients of variation",
        "The gain should be greatest where samples are smallest. Dashed lines mark the publication rule.",
    ),
    plots.direct_against_model: (
        "Direct against model estimates",
        "Shrinkage alone makes the line steeper than y = x. The bias regression's p-value allows for that.",
    ),
    plots.ranks: ("Ranks", "Wide intervals mean that the order of the areas is uncertain."),
    plots.residuals: (
        "Residuals",
        "They should show no pattern against x'β, and about 95% should lie within ±2.",
    ),
    plots.traces: ("Traces", "The chains should overlap and show no drift."),
    plots.normality: (
        "Normality of the residuals",
        "On the transformed scale both should follow the line. The indicators rest on that.",
    ),
    plots.transform: (
        "Choice of the transform",
        "Values above the dashed line fit about as well as the chosen one.",
    ),
}
_MAPS = {
    "estimate": ("Map of estimates", ""),
    "cv": ("Map of CVs", ""),
    "spatial_effect": (
        "Map of the spatial effect",
        "What the neighbours add to the regression, on the model's scale.",
    ),
}
_METRICS: dict[str, tuple[str, str, Section]] = {
    "rmse": ("Root mean squared error", "Smaller is better.", "main"),
    "coverage": ("Coverage of intervals", "The share of 95% intervals that held the truth.", "main"),
    "bias": ("Bias", "The mean of the estimate less the truth.", "further"),
}
#: Inches. At this width a plot's labels can still be read on a telephone.
_SIZE = (5.0, 3.5)
#: The most panels of a plot, and their size. Each is a picture of its own, so that they can wrap.
_PANELS = {plots.traces: (9, (3.8, 2.0)), plots.series: (6, (4.0, 2.9)), plots.normality: (2, _SIZE)}
_LEADING = 2  # indicators whose figures come before the estimates


@dataclass
class Figure:
    """It has no ``pictures`` if it could not be drawn, and the ``notes`` then say why."""

    title: str
    explanation: str
    section: Section
    #: PNGs in base 64.
    pictures: list[str]
    notes: list[str]
    tall: bool = False
    is_map: bool = False


def _height(plot: Plot, ax: Any) -> float:
    if plot in (plots.intervals, plots.ranks):
        return max(_SIZE[1], height_for_names(len(ax.get_yticks())))
    if plot is plots.study:
        return height_for_study(len(ax.get_yticks()), len(ax.containers))
    if plot is plots.choropleth:
        shape = ax.get_data_ratio() * (1 if ax.get_aspect() == "auto" else ax.get_aspect())
        return float(min(1 + shape * _SIZE[0], 4.2))
    return _SIZE[1]


def _draw(plot: Plot, subject: Any, **options: Any) -> list[Any]:
    """Matplotlib figures, made without pyplot, so the user's backend and figures are untouched."""
    from matplotlib import figure

    count, size = _PANELS.get(plot, (1, _SIZE))
    axes = [figure.Figure(size, layout="constrained").subplots() for _ in range(count)]
    if plot in _PANELS:
        return [ax.figure for ax in plot(subject, ax=axes, **options)]
    ax = plot(subject, ax=axes[0], **options)
    ax.figure.set_figheight(_height(plot, ax))
    return [ax.figure]


def _png(drawing: Any, dpi: int) -> str:
    drawing.savefig(file := io.BytesIO(), format="png", dpi=dpi)
    return base64.b64encode(file.getvalue()).decode()


def _figure(
    words: tuple[str, str], section: Section, name: str | None, plot: Plot, subject: Any, **options: Any
) -> Figure:
    def pictures() -> tuple[list[str], bool]:
        drawings = _draw(plot, subject, **options)
        dpi = 100 if plot is plots.traces else 150  # noise does not compress
        tall = name is None and drawings[0].get_figheight() > 1.25 * _SIZE[1]
        return [_png(each, dpi) for each in drawings], tall

    found, notes = attempt(pictures)
    drawn, tall = found or ([], False)
    if section == "main" and not drawn:
        section = "further"
    title = words[0] if name is None else f"{words[0]}: {name}"
    return Figure(title, words[1], section, drawn, notes, tall, plot is plots.choropleth)


def _plots(
    fit: Fit, name: str | None, section: Section, wanted: Iterable[Plot], thresholds: Any
) -> Iterator[Figure]:
    for plot in wanted:
        options = {"thresholds": sorted(set(cv_limits(thresholds)))} if plot is plots.cv_by_size else {}
        yield _figure(_PLOTS[plot], section, name, plot, fit, **options)


def _of_estimates(
    fit: Fit, name: str | None, section: Section, boundaries: Any, on: str | None, thresholds: Any
) -> Iterator[Figure]:
    """Any maps and series lead. Without them, the intervals and the gain in precision do."""
    rows, of_fit = fit.estimates, partial(_plots, fit, name, thresholds=thresholds)
    leading = [
        _figure(words, section, name, plots.choropleth, fit, boundaries=boundaries, on=on, column=column)
        for column, words in _MAPS.items()
        if boundaries is not None and column in rows
    ]
    leading += of_fit(section, [plots.series] * ("time" in rows))
    yield from leading
    section = "further" if any(figure.pictures for figure in leading) else section
    has_errors = rows["se"].notna().any()
    yield from of_fit(section if has_errors else "further", [plots.intervals, plots.cv_by_size])
    yield from of_fit("further" if name and has_errors else section, [plots.direct_against_model])
    yield from of_fit("further", [plots.ranks] * (name is None or fit.draws is not None))


def _of_fit(fit: Fit, boundaries: Any, on: str | None, thresholds: Any) -> Iterator[Figure]:
    """Each response has a regression of its own, while the indicators of a poverty map share one."""
    key = quantity_key(fit.estimates)
    if boundaries is not None:
        with suppress(InputError):  # each map says so
            boundaries = read_shapes(boundaries, "boundaries")
    for name, section in _sections(names_in(fit)):
        own = one(fit, name)
        yield from _of_estimates(own, name, section, boundaries, on, thresholds)
        yield from _plots(own, name, "checks", [plots.residuals] * (key == "response"), thresholds)
    of_model: list[Plot] = [plots.residuals] * (key != "response")
    of_model += [plots.transform, plots.normality] * (key == "indicator")
    yield from _plots(fit, None, "checks", [*of_model, plots.traces], thresholds)


def _sections(names: list[str]) -> list[tuple[str | None, Section]]:
    """Each indicator, or None if there are none, and where its main figures go."""
    return [(name, "main" if i < _LEADING else "further") for i, name in enumerate(or_none(names))]


def figures_of(
    subject: Subject, truth: Any, boundaries: Any, on: str | None, thresholds: Any
) -> Iterator[Figure]:
    if isinstance(subject, Fit):
        yield from _of_fit(subject, boundaries, on, thresholds)
    elif isinstance(subject, Study):
        for name, section in _sections(subject._indicators):
            for metric, (title, explanation, own) in _METRICS.items():
                where = own if section == "main" else section
                yield _figure(
                    (title, explanation), where, name, plots.study, subject, metric=metric, indicator=name
                )
    else:
        words = "The estimators", "Each box spans the middle half of the areas, with a line at the median."
        for name, section in _sections(shared_by(subject.values())):
            yield _figure(words, section, name, plots.comparison, subject, truth=truth, indicator=name)
