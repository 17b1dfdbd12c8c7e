"""The figures and checks of a report. One that fails says why, and the rest stand."""

import base64
import io
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sae_jax.analysis import checks
from sae_jax.analysis.checks.precision import cv_limits
from sae_jax.data.columns import quantity_key
from sae_jax.data.shapes import read_shapes
from sae_jax.errors import InputError
from sae_jax.report import plots
from sae_jax.report.plots.canvas import height_for_names
from sae_jax.report.subjects import Subject, noting
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import names_in, one, shared_by
from sae_jax.results.text import number
from sae_jax.studies.result import Study

_PLOTS: dict[Callable[..., Any], tuple[str, str]] = {
    plots.direct_against_model: (
        "Direct against model estimates",
        "Shrinkage alone makes the line steeper than y = x. The bias regression's p-value allows for that.",
    ),
    plots.cv_by_size: ("Coefficients of variation", "The model should gain most where samples are smallest."),
    plots.intervals: ("Intervals", "Estimates with their 95% intervals."),
    plots.residuals: (
        "Residuals",
        "They should show no pattern against x'β, and about 95% should lie within ±2.",
    ),
    plots.traces: ("Traces", "The chains should overlap and show no drift."),
    plots.ranks: ("Ranks", "Wide intervals mean that the order of the areas is uncertain."),
    plots.series: ("Series over time", "Direct and model estimates by period."),
}
_OF_HOUSEHOLDS: dict[Callable[..., Any], tuple[str, str]] = {
    plots.normality: (
        "Normality of the residuals",
        "On the transformed scale both should follow the line. The indicators rest on that.",
    ),
    plots.transform: (
        "Choice of the transform",
        "Values above the dashed line fit about as well as the chosen one.",
    ),
}
MAPS = {
    "estimate": ("Map of estimates", ""),
    "cv": ("Map of CVs", ""),
    "spatial_effect": (
        "Map of the spatial effect",
        "What the neighbours add to the regression, on the model's scale.",
    ),
}
_WIDE, _TALL = (plots.traces, plots.series, plots.normality), (plots.intervals, plots.ranks)
_NONE: list[Any] = [None]  # in place of the indicators, where there are none
_METRICS = {"bias": "Bias", "rmse": "Root mean squared error", "coverage": "Coverage of intervals"}


@dataclass
class Item:
    """A figure or a check. Its ``value`` is None if it could not be made, and the ``notes`` say why."""

    title: str
    explanation: str
    value: str | None
    notes: list[str]
    wide: bool = False
    is_map: bool = False


def _attempt(title: str, explanation: str, compute: Callable[[], str]) -> Item:
    try:
        return Item(title, explanation, *noting(compute))
    except InputError as error:
        return Item(title, explanation, None, [str(error)])
    except Exception as error:
        return Item(title, explanation, None, [f"It failed with {type(error).__name__}: {error}"])


def _picture(plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """A PNG in base 64, drawn without pyplot, so the user's backend and figures are untouched."""
    from matplotlib.figure import Figure

    size = (12, 5.4) if plot in _WIDE else (6, 5.2 if plot in _TALL else 4.2)
    figure = Figure(size, layout="constrained")
    file = io.BytesIO()
    plot(*arguments, ax=figure.subplots(), **options)
    if plot in _TALL:
        figure.set_figheight(max(size[1], height_for_names(len(figure.axes[0].get_yticks()))))
    figure.savefig(file, format="png", dpi=140)
    return base64.b64encode(file.getvalue()).decode()


def _named(item: Item, indicator: str | None) -> Item:
    return item if indicator is None else replace(item, title=f"{item.title}: {indicator}")


def _of_fit(fit: Fit, wanted: Iterable[Callable[..., Any]], thresholds: Any) -> Iterator[Item]:
    for plot in wanted:
        options = {"thresholds": sorted(set(cv_limits(thresholds)))} if plot is plots.cv_by_size else {}
        words = (_PLOTS | _OF_HOUSEHOLDS)[plot]
        yield replace(_attempt(*words, partial(_picture, plot, fit, **options)), wide=plot in _WIDE)


def _maps(fit: Fit, boundaries: Any, on: str | None) -> Iterator[Item]:
    for column in (name for name in MAPS if name in fit.estimates and boundaries is not None):
        draw = partial(_picture, plots.choropleth, fit, boundaries, on=on, column=column)
        yield replace(_attempt(*MAPS[column], draw), is_map=True)


def _has_responses(fit: Fit) -> bool:
    """Each has a regression of its own, while the indicators of a poverty map share one."""
    return quantity_key(fit._record.rows) == "response"


def figures(subject: Subject, truth: Any, boundaries: Any, on: str | None, thresholds: Any) -> Iterator[Item]:
    """Those of the model, and then those of each indicator."""
    if isinstance(subject, Study):
        for name in subject._indicators or _NONE:
            for metric, title in _METRICS.items():
                draw = partial(_picture, plots.study, subject, metric=metric, indicator=name)
                yield _named(_attempt(title, "", draw), name)
    elif not isinstance(subject, Fit):
        for name in shared_by(subject.values()) or _NONE:
            draw = partial(_picture, plots.comparison, subject, truth=truth, indicator=name)
            yield _named(_attempt("The estimators", "", draw), name)
    elif not (names := names_in(subject)):
        yield from _of_fit(subject, _PLOTS, thresholds)
        yield from _maps(subject, boundaries, on)
    else:
        shared = () if (apart := _has_responses(subject)) else (*_OF_HOUSEHOLDS, plots.residuals)
        yield from _of_fit(subject, (*shared, plots.traces), thresholds)
        for name in names:
            fit, more = (
                one(subject, name),
                [plots.ranks] * (subject.draws is not None) + [plots.residuals] * apart,
            )
            own = _of_fit(
                fit, (plots.direct_against_model, plots.cv_by_size, plots.intervals, *more), thresholds
            )
            yield from (_named(item, name) for item in (*_maps(fit, boundaries, on), *own))


def _morans_i(fit: Fit, boundaries: Any, on: str | None) -> str:
    """By the model's own neighbours, or else by the map's."""
    shapes = None if fit.settings.get("neighbours") else read_shapes(boundaries, "boundaries")
    if shapes is not None and on in shapes:
        shapes = shapes.assign(**{fit.settings.get("area") or "area": shapes[on]})
    found = checks.morans_i(fit, shapes)
    return f"{number(found['i'])} (p = {found['p_value']:.3f})"


def _of_estimates(fit: Fit, thresholds: Any) -> Iterator[Item]:
    flags = checks.publication_flags(fit, thresholds)["flag"].value_counts()
    yield _attempt(
        "Publication flags",
        f"Estimates by their CV, under the rule {thresholds}.",
        lambda: ", ".join(f"{count:,} {flag}" for flag, count in flags.items()),
    )
    yield _attempt(
        "Mean CV reduction",
        "How much smaller the model's CVs are than the direct ones.",
        lambda: f"{checks.cv_reduction(fit)['reduction'].mean():.1%}".replace("nan%", ""),
    )
    yield _attempt(
        "Bias regression p-value",
        "From surveys simulated under the fit; a small value suggests bias.",
        lambda: number(checks.bias_regression(fit)["p_value"]),
    )
    yield _attempt(
        "Inside the direct intervals",
        "Model estimates within the direct 95% intervals.",
        lambda: f"{checks.share_inside_direct_intervals(fit):.1%}",
    )


def _of_model(fit: Fit, boundaries: Any, on: str | None) -> Iterator[Item]:
    yield _attempt(
        "Residuals beyond ±2",
        "About 5% are expected if the model holds.",
        lambda: f"{(checks.standardised_residuals(fit).dropna().abs() > 2).mean():.1%}",
    )
    if fit.draws is not None and not names_in(fit):
        yield _attempt(
            "Posterior predictive p-value",
            "Near 0 or 1 speaks against the model.",
            lambda: number(checks.posterior_predictive_p_value(fit)),
        )
    if boundaries is not None or fit.settings.get("neighbours"):
        advice = (
            "left beyond the spatial effect"
            if "spatial_effect" in fit.estimates
            else "that a spatial effect could use"
        )
        words = "Moran's I of the residuals", f"A small p-value shows a likeness between neighbours {advice}."
        yield _attempt(*words, partial(_morans_i, fit, boundaries, on))


def _against_truth(fit: Fit, truth: Any) -> Item:
    errors, warnings = noting(lambda: checks.absolute_relative_error(fit, truth).mean())
    value = f"{errors['estimate']:.1%} model, {errors['direct']:.1%} direct".replace("nan%", "no")
    return Item("Mean absolute relative error", "Against the true values.", value, warnings)


def checks_of(fit: Fit, truth: Any, thresholds: Any, boundaries: Any, on: str | None) -> list[Item]:
    each = {name: one(fit, name) for name in names_in(fit) or _NONE}
    items = [_named(item, name) for name, own in each.items() for item in _of_estimates(own, thresholds)]
    for name, own in (each if _has_responses(fit) else {None: fit}).items():
        items += [_named(item, name) for item in _of_model(own, boundaries, on)]
    return items + [
        _named(_against_truth(own, truth), name) for name, own in each.items() if truth is not None
    ]
