"""Estimators side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import by_id, ids_of, numeric
from sae_jax.data.columns import quantity_key
from sae_jax.errors import InputError, listing
from sae_jax.report.plots.canvas import (
    BLUE,
    COLOURS,
    GREY,
    cross_section,
    name_rows,
    plain,
    single,
    thin_ticks,
)
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import chosen, each_of_one
from sae_jax.studies.result import Study


def comparison(
    fits: Mapping[str, Fit],
    truth: Any = None,
    *,
    time: Any = None,
    indicator: str | None = None,
    ax: Any = None,
) -> Any:
    """Box plots of each fit's CVs or, given the truth, its absolute errors, over the areas all share.

    Args:
        fits: Fits of the same areas, by name.
        truth: True values, as for ``compare``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> fits = {"REML": model.fit(), "Bayes": model.sample(seed=1)}
        >>> ax = sae.plots.comparison(fits, truth=cells)
        >>> ax.figure.savefig("errors.png")
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must map names to fits, as in {'REML': reml, 'Bayes': bayes}.")
    columns = []
    for fit in each_of_one(fits, indicator).values():
        rows, title = cross_section(fit, time)
        values = rows["cv"].to_numpy() * 100
        if truth is not None:
            true = numeric(by_id(truth, "truth", fit, ids_of(rows)), "truth")
            values = np.abs(rows["estimate"].to_numpy() - true.to_numpy())
        columns.append(pd.Series(values, ids_of(rows)))
    table = pd.concat(columns, axis=1).replace(np.inf, np.nan).dropna().to_numpy()
    if not len(table):
        raise InputError("There is nothing to plot: no area has a finite value in every fit.")
    ax = single(ax)
    ax.boxplot(table, medianprops={"color": BLUE, "linewidth": 2}, flierprops={"markersize": 2, "alpha": 0.4})
    ax.set_xticks(range(1, len(fits) + 1), [plain(name) for name in fits], rotation=20, ha="right")
    if table.max() > 30 * np.median(table) > 0:
        ax.set_yscale("symlog", linthresh=np.median(table))
    what = "CV (%)" if truth is None else "Absolute error"
    ax.set(ylabel=f"{what} in {len(table):,} areas", title=title)
    ax.set_ylim(bottom=0)
    return ax


def height_for_study(estimators: int, scenarios: int) -> float:
    """The inches for each estimator's point in each scenario, and for the legend."""
    return 1.4 + estimators * (0.25 + 0.12 * scenarios) + 0.2 * scenarios


def study(result: Study, *, metric: str = "rmse", indicator: str | None = None, ax: Any = None) -> Any:
    """A metric of each estimator, by scenario, ± 1.96 Monte Carlo standard errors.

    Args:
        result: What ``study`` or ``load_study`` returned.
        metric: A metric of its ``summary``, such as ``"rmse"``, ``"bias"`` or ``"coverage"``.
        indicator: One indicator or response, of a study that has several.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
        >>> ax = sae.plots.study(result, metric="coverage")
        >>> ax.figure.savefig("coverage.png")
    """
    if not isinstance(result, Study):
        raise InputError(f"Expected the result of sae.study, not a {type(result).__name__}.")
    table = result.summary.reset_index()
    known = result._indicators
    if (indicator := chosen(known, indicator)) is not None:
        table = table[table[quantity_key(table)] == indicator]
    if f"{metric}_mcse" not in table:
        known = [name for name in table if f"{name}_mcse" in table]
        raise InputError(f"metric must be one of {listing(known, 20)}, not {metric!r}.")
    if not np.isfinite(table[metric]).any():
        raise InputError(f"There is nothing to plot: no estimator has a finite {metric}.")
    names = list(table["estimator"].unique())
    groups = list(table.groupby("scenario", sort=False)) if "scenario" in table else [("", table)]
    ax = single(ax, height_for_study(len(names), len(groups)))
    for i, (scenario, rows) in enumerate(groups):
        y = np.array([names.index(name) for name in rows["estimator"]]) + 0.6 * (
            (i + 0.5) / len(groups) - 0.5
        )
        style = {"fmt": "osD^v"[i % 5], "color": COLOURS[i % len(COLOURS)], "label": plain(scenario, 60)}
        ax.errorbar(rows[metric], y, xerr=1.96 * rows[f"{metric}_mcse"], capsize=2, markersize=4, **style)
    if metric.endswith("bias"):
        ax.axvline(0, color=GREY, linestyle="--", linewidth=1)
    if metric == "coverage":
        ax.axvline(0.95, color=GREY, linestyle="--", linewidth=1)
    name_rows(ax, names)
    thin_ticks(ax)
    ax.set(xlabel=f"{metric} ± 1.96 Monte Carlo standard errors", ylim=(len(names) - 0.5, -0.5))
    ax.set_title(plain(indicator or ""))
    if "scenario" in table:
        ax.legend(frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4.5, fontsize=9)
    return ax
