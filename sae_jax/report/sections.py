"""The figures and checks of a report. One that fails says why, and the rest stand."""

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sae_jax.analysis import checks
from sae_jax.analysis.checks.precision import cv_limits
from sae_jax.data.shapes import read_shapes
from sae_jax.errors import InputError
from sae_jax.report import plots
from sae_jax.report.plots.canvas import height_for_names
from sae_jax.report.subjects import Subject, noting
from sae_jax.results.fit import Fit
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
MAPS = {
    "estimate": ("Map of estimates", ""),
    "cv": ("Map of CVs", ""),
    "spatial_effect": (
        "Map of the spatial effect",
        "What the neighbours add to the regression, on the model's scale.",
    ),
}
_WIDE, _TALL = (plots.traces, plots.series), (plots.intervals, plots.ranks)
_METRICS = {"bias": "Bias", "rmse": "Root mean squared error", "coverage": "Coverage of intervals"}


@dataclass
class Item:
    """A figure or a check. Its ``value`` is None if it could not be made, and the ``notes`` say why."""

    title: str
    explanation: str
    value: str | None
    notes: list[str]
    wide: bool = False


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


def figures(subject: Subject, truth: Any, boundaries: Any, on: str | None, thresholds: Any) -> Iterator[Item]:
    if isinstance(subject, Study):
        for metric, title in _METRICS.items():
            yield _attempt(title, "", partial(_picture, plots.study, subject, metric=metric))
    elif not isinstance(subject, Fit):
        yield _attempt("The estimators", "", partial(_picture, plots.comparison, subject, truth=truth))
    else:
        for plot, words in _PLOTS.items():
            options = {"thresholds": sorted(set(cv_limits(thresholds)))} if plot is plots.cv_by_size else {}
            yield replace(_attempt(*words, partial(_picture, plot, subject, **options)), wide=plot in _WIDE)
        if boundaries is not None:
            for column in (name for name in MAPS if name in subject.estimates):
                draw = partial(_picture, plots.choropleth, subject, boundaries, on=on, column=column)
                yield _attempt(*MAPS[column], draw)


def _morans_i(fit: Fit, boundaries: Any, on: str | None) -> str:
    """By the model's own neighbours, or else by the map's."""
    shapes = None if fit.settings.get("neighbours") else read_shapes(boundaries, "boundaries")
    if shapes is not None and on in shapes:
        shapes = shapes.assign(**{fit.settings.get("area") or "area": shapes[on]})
    found = checks.morans_i(fit, shapes)
    return f"{number(found['i'])} (p = {found['p_value']:.3f})"


def checks_of(fit: Fit, truth: Any, thresholds: Any, boundaries: Any, on: str | None) -> list[Item]:
    flags = checks.publication_flags(fit, thresholds)["flag"].value_counts()
    wanted: dict[tuple[str, str], Callable[[], str]] = {
        ("Publication flags", f"Estimates by their CV, under the rule {thresholds}."): lambda: ", ".join(
            f"{count:,} {flag}" for flag, count in flags.items()
        ),
        ("Mean CV reduction", "How much smaller the model's CVs are than the direct ones."): lambda: (
            f"{checks.cv_reduction(fit)['reduction'].mean():.1%}"
        ),
        (
            "Bias regression p-value",
            "From surveys simulated under the fit; a small value suggests bias.",
        ): lambda: number(checks.bias_regression(fit)["p_value"]),
        ("Inside the direct intervals", "Model estimates within the direct 95% intervals."): lambda: (
            f"{checks.share_inside_direct_intervals(fit):.1%}"
        ),
        ("Residuals beyond ±2", "About 5% are expected if the model holds."): lambda: (
            f"{(checks.standardised_residuals(fit).dropna().abs() > 2).mean():.1%}"
        ),
    }
    if fit.draws is not None:
        wanted["Posterior predictive p-value", "Near 0 or 1 speaks against the model."] = lambda: number(
            checks.posterior_predictive_p_value(fit)
        )
    if boundaries is not None or fit.settings.get("neighbours"):
        advice = (
            "left beyond the spatial effect"
            if "spatial_effect" in fit.estimates
            else "that a spatial effect could use"
        )
        words = "Moran's I of the residuals", f"A small p-value shows a likeness between neighbours {advice}."
        wanted[words] = partial(_morans_i, fit, boundaries, on)
    items = [_attempt(*words, compute) for words, compute in wanted.items()]
    if truth is not None:
        errors, warnings = noting(lambda: checks.absolute_relative_error(fit, truth).mean())
        value = f"{errors['estimate']:.1%} model, {errors['direct']:.1%} direct".replace("nan%", "no")
        items.append(Item("Mean absolute relative error", "Against the true values.", value, warnings))
    return items
