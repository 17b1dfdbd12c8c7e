"""Each area's estimate or rank, with its interval."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import record_of
from sae_jax.analysis.ensemble import triple_goal
from sae_jax.data.area_matching import as_text
from sae_jax.errors import InputError, listing
from sae_jax.report.plots import canvas
from sae_jax.report.plots.canvas import BLUE, MOST_NAMES, RED, dots
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one
from sae_jax.results.seasons import ADJUSTED


def _caterpillar(rows: pd.DataFrame, ax: Any) -> Any:
    rows, named = rows.sort_values("estimate", kind="stable"), len(rows) <= MOST_NAMES
    ax = canvas.single(ax, canvas.height_for_names(len(rows)) if named else 5)
    y, many = np.arange(len(rows)), len(rows) > 300
    ax.hlines(
        y, rows["lower"], rows["upper"], color="#7DB9DE", linewidth=0.3 if many else 1.6, rasterized=many
    )
    ax.scatter(rows["estimate"], y, zorder=3, **dots(len(rows)))
    if named:
        canvas.name_rows(ax, rows["area"])
    ax.set_ylabel("Area" if named else f"{len(rows):,} areas, in order")
    ax.margins(y=0.02)
    canvas.thin_ticks(ax)
    return ax


def intervals(fit: Fit, *, time: Any = None, indicator: str | None = None, ax: Any = None) -> Any:
    """The estimates in order, with their 95% intervals.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se").fit()
        >>> ax = sae.plots.intervals(fit)
        >>> ax.figure.savefig("intervals.png")
    """
    rows, title = canvas.cross_section(fit := one(fit, indicator), time)
    ax = _caterpillar(canvas.finite(rows, "estimate", "lower", "upper"), ax)
    ax.set(xlabel="Estimate and 95% interval", title=title)
    return ax


def ranks(fit: Fit, *, time: Any = None, indicator: str | None = None, ax: Any = None) -> Any:
    """The expected ranks and 95% rank intervals of ``triple_goal``. Rank 1 is the smallest.

    Args:
        fit: The result of a model's ``sample``.
        time: One period of a fit over time; by default the last.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: The Matplotlib axes to draw on; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> ax = sae.plots.ranks(model.sample(seed=1))
        >>> ax.figure.savefig("ranks.png")
    """
    rows, title = canvas.cross_section(fit := one(fit, indicator), time)
    if record_of(fit).draws is None:
        raise InputError("Ranks need draws, and this fit has none. Use model.sample().")
    table = triple_goal(fit, time=rows["time"].iloc[0] if "time" in rows else None)
    table = table.assign(
        estimate=table["expected_rank"], lower=table["rank_lower"], upper=table["rank_upper"]
    )
    ax = _caterpillar(table, ax)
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


def _draw_series(ax: Any, rows: pd.DataFrame, direct: bool) -> None:
    """``rows`` has every period of the grid, so lines break at the empty ones."""
    x, known = rows.index.to_numpy(), np.pad(rows["estimate"].notna().to_numpy(), 1)
    ax.fill_between(x, rows["lower"], rows["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
    alone = rows[known[1:-1] & ~known[:-2] & ~known[2:]]  # their band has no width
    ax.vlines(alone.index, alone["lower"], alone["upper"], color=BLUE, alpha=0.2, linewidth=4)
    ax.plot(x, rows["estimate"], ".-", color=BLUE, markersize=3, label="Model")
    if ADJUSTED[0] in rows:
        ax.plot(x, rows[ADJUSTED[0]], color="black", linewidth=1, label="Adjusted")
    if direct:
        ax.plot(x, rows["direct"], "^", color=RED, markersize=3, label="Direct")


def _period_ticks(times: pd.Series) -> dict[int, str]:
    """Up to six of the periods, which are indexed by place, far enough apart to be read."""
    room = (np.ptp(times.index) + 1) / 6
    ticks: dict[int, str] = {}
    for place in np.unique(times.index):
        if not ticks or place - max(ticks) >= room:
            ticks[place] = canvas.plain(canvas.period_name(times.loc[[place]].iloc[0]))
    return ticks


def series(fit: Fit, areas: Any = None, *, indicator: str | None = None, ax: Any = None) -> np.ndarray:
    """Estimates over time, a plot for each area: by default six. Lines break at periods without one.

    Args:
        fit: A fit over time.
        areas: An id, or a list of them; by default six, spread over the fit's rows.
        indicator: One indicator of a poverty map, or one response of a multivariate fit.
        ax: Matplotlib axes, one for each area; by default those of a new figure.

    Examples:
        >>> import sae_jax as sae
        >>> panel = sae.datasets.simulated_labour_force()
        >>> model = sae.TimeSeries("direct ~ x", panel, area="area", time="month", variance="variance")
        >>> axes = sae.plots.series(model.fit(), areas=[1, 2])
        >>> len(axes)
        2
    """
    record = record_of(fit := one(fit, indicator))
    if "time" not in record.rows:
        raise InputError("This fit has no periods, so it has no series to plot.")
    rows = fit.estimates.set_axis(canvas.period_places(record))
    known, grid = rows["area"].map(as_text), np.arange(rows.index.min(), rows.index.max() + 1)
    wanted, ticks = _chosen(known, areas), _period_ticks(rows["time"])
    axes, margin = canvas.panels(ax, len(wanted)), max(0.5, 0.03 * len(grid))
    for panel, area in zip(axes, wanted, strict=True):
        _draw_series(panel, rows[known == area].reindex(grid), rows["direct"].notna().any())
        panel.set_xticks(list(ticks), list(ticks.values()), fontsize=8, rotation=30, ha="right")
        panel.set(title=canvas.plain(area), xlabel="Period", ylabel="Estimate")
        panel.set_xlim(grid[0] - margin, grid[-1] + margin)
    canvas.legend_above(axes[0], 7)
    return axes
