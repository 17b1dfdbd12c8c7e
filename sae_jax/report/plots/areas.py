"""Each area's estimate or rank, with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import record_of
from sae_jax.data.area_matching import as_text
from sae_jax.errors import InputError, listing
from sae_jax.report.plots import canvas
from sae_jax.report.plots.canvas import BLUE, MOST_NAMES, RED, dots
from sae_jax.results.fit import Fit


def _caterpillar(rows: pd.DataFrame, ax: Any) -> Any:
    rows, named = rows.sort_values("estimate", kind="stable"), len(rows) <= MOST_NAMES
    ax = canvas.single(ax, max(3, 1 + 0.14 * len(rows)) if named else 5)
    y, many = np.arange(len(rows)), len(rows) > 300
    ax.hlines(
        y, rows["lower"], rows["upper"], color="#7DB9DE", linewidth=0.3 if many else 1.6, rasterized=many
    )
    ax.scatter(rows["estimate"], y, zorder=3, **dots(len(rows)))
    if named:
        canvas.name_rows(ax, rows["area"])
    ax.set_ylabel("Area" if named else f"{len(rows):,} areas, in order")
    ax.margins(y=0.02)
    return ax


def intervals(fit: Fit, *, time: Any = None, ax: Any = None) -> Any:
    """The estimates in order, with their 95% intervals."""
    rows, title = canvas.cross_section(fit, time)
    ax = _caterpillar(canvas.finite(rows, "estimate", "lower", "upper"), ax)
    ax.set(xlabel="Estimate and 95% interval", title=title)
    return ax


def ranks(fit: Fit, *, time: Any = None, ax: Any = None) -> Any:
    """Posterior mean ranks with 95% intervals. Rank 1 is the smallest."""
    from scipy.stats import rankdata

    rows, title = canvas.cross_section(fit, time)
    if fit.draws is None:
        raise InputError("Ranks need draws, and this fit has none. Use model.sample().")
    rows, theta = canvas.finite(rows, "estimate"), fit.draws["theta"]
    step = max(1, theta.shape[0] * theta.shape[1] // 1000) if len(rows) > 300 else 1
    ranked = np.concatenate([rankdata(chain[::step, rows.index], axis=1) for chain in theta])
    lower, upper = np.quantile(ranked, [0.025, 0.975], axis=0, method="inverted_cdf")
    ax = _caterpillar(rows.assign(estimate=ranked.mean(0), lower=lower, upper=upper), ax)
    ax.set(xlabel="Mean rank and 95% interval (1 is the smallest)", title=title)
    return ax


def _chosen(known: pd.Series, areas: Any) -> list[str]:
    if areas is None:
        distinct = known.unique()
        return list(distinct[np.linspace(0, len(distinct) - 1, min(6, len(distinct))).astype(int)])
    wanted = [as_text(area) for area in (areas if pd.api.types.is_list_like(areas) else [areas])]
    if absent := sorted(set(wanted) - set(known)):
        raise InputError(f"The fit has no area(s) {listing(absent)}. It has {listing(known.unique(), 5)}.")
    if not 0 < len(wanted) <= MOST_NAMES:
        raise InputError(f"Name from 1 to {MOST_NAMES} areas, not {len(wanted):,}.")
    return wanted


def series(fit: Fit, areas: Any = None, *, ax: Any = None) -> np.ndarray:
    """Estimates over time, a plot for each area: by default six, spread through the fit."""
    if "time" not in record_of(fit).rows:
        raise InputError("This fit has no periods, so it has no series to plot.")
    rows = fit.estimates
    known, times = rows["area"].map(as_text), canvas.periods(rows)
    wanted = _chosen(known, areas)
    axes, x = canvas.panels(ax, len(wanted)), np.arange(len(times))
    step = -(-len(times) // 6)
    labels = [canvas.plain(canvas.period_name(time)) for time in times[::step]]
    for one, area in zip(axes, wanted, strict=True):
        own = rows[known == area].set_index("time").reindex(times)
        one.fill_between(
            x, own["lower"], own["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
        )
        one.plot(x, own["estimate"], ".-", color=BLUE, markersize=3, label="Model")
        one.plot(x, own["direct"], "^", color=RED, markersize=3, label="Direct")
        one.set_xticks(x[::step], labels, fontsize=8, rotation=30, ha="right")
        one.set(title=canvas.plain(area), xlabel="Period", ylabel="Estimate")
    canvas.legend_above(axes[0], 7)
    return axes
