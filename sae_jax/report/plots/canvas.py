"""What the plots share: axes, colours, plain text and the choice of a period."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import record_of
from sae_jax.analysis.changes import rows_in
from sae_jax.data.periods import read_periods
from sae_jax.errors import InputError, InputWarning
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import chosen_in
from sae_jax.results.record import Record

#: The colour-blind-safe palette of Okabe and Ito (2008).
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], "#666666"
MOST_NAMES = 60


def plain(text: object, most: int = 40) -> str:
    """Text that Matplotlib shows as typed, and neither reads as maths nor drops from a legend."""
    line = " ".join(str(text).split())
    line = line if len(line) <= most else f"{line[: most // 2]}…{line[1 - most // 2 :]}"
    line = line if line.isascii() else _drawable(line)
    return (" " if line.startswith("_") else "") + line.replace("$", r"\$")


def _drawable(text: str) -> str:
    """Characters that no chosen font has become their code points: empty boxes would all look alike."""
    from matplotlib import font_manager, rcParams

    wanted = [font_manager.FontProperties(family=[name]) for name in rcParams["font.family"]]
    fonts = [font_manager.get_font(font_manager.findfont(one)) for one in wanted]
    return "".join(c if any(font.get_char_index(ord(c)) for font in fonts) else f"[{ord(c):X}]" for c in text)


def legend_above(ax: Any, size: int = 9) -> None:
    """A legend clear of the data, beneath any title."""
    legend = ax.legend(
        frameon=False,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=4,
        fontsize=size,
        borderaxespad=0,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.4,
    )
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):
            handle.set(sizes=[25], alpha=1)
    ax.set_title(ax.get_title(), pad=2 * size + 4)


def panels(ax: Any, count: int, size: tuple[float, float] = (3.4, 2.2)) -> np.ndarray:
    """``count`` axes: those given, the given one divided up, or those of a new figure."""
    across = min(count, 3)
    down = -(-count // across)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(size[0] * across, size[1] * down), layout="constrained").add_subplot()
    axes = np.asarray(ax, dtype=object).ravel()
    if len(axes) == 1 < count and axes[0].get_subplotspec() is not None:
        figure, grid = axes[0].figure, axes[0].get_subplotspec().subgridspec(down, across)
        axes[0].remove()
        axes = np.array([figure.add_subplot(grid[i]) for i in range(count)])
    if len(axes) < count:
        raise InputError(f"This plot needs {count} axes, and ax has {len(axes)}.")
    for one in axes[:count]:
        one.spines[["top", "right"]].set_visible(False)
    return axes[:count]


def single(ax: Any, height: float = 4.4) -> Any:
    return panels(ax, 1, (6.6, height))[0]


def thin_ticks(ax: Any) -> None:
    """So that long numbers along the x axis do not run together."""
    ax.locator_params(axis="x", nbins=5)


def dots(count: int, colour: str = BLUE) -> dict[str, Any]:
    """The style of ``count`` points."""
    many = count > 300
    return {
        "s": 5 if many else 22,
        "alpha": 0.45 if many else 0.85,
        "rasterized": many,
        "linewidths": 0,
        "color": colour,
    }


def cross_section(fit: Fit, time: Any) -> tuple[pd.DataFrame, str]:
    """The estimates of one period, indexed by their position in the fit, and a title."""
    record, rows = record_of(fit), fit.estimates.reset_index(drop=True)
    indicator = plain(chosen[1] if (chosen := chosen_in(record.settings)) else "")
    if "time" not in rows:
        if time is not None:
            raise InputError("This fit has no periods. Leave out time.")
        return rows, indicator
    time = rows["time"].iloc[period_places(record).argmax()] if time is None else time
    rows = rows.iloc[rows_in(record, time, "time")]
    return rows, ", ".join(filter(None, [indicator, plain(f"Period {period_name(rows['time'].iloc[0])}")]))


def period_places(record: Record) -> np.ndarray:
    """Each row's place on the grid of periods, which counts those that the fit lacks."""
    codes, times = pd.factorize(record.rows["time"])
    if "period_index" in record.arrays:
        # Splitting repeats the model's rows, but the periods still first appear in the same order.
        places = pd.unique(record.arrays["period_index"][record.arrays["kept"]])
        if len(places) == len(times):
            return places[codes]
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # the model has given them
        return read_periods(record.rows["time"], "time", record.settings.get("time_step")).index


def period_name(time: object) -> str:
    return str(time).removesuffix(" 00:00:00")


def finite(rows: pd.DataFrame, *names: str) -> pd.DataFrame:
    """The rows that have all these numbers."""
    kept = rows[np.isfinite(rows.reindex(columns=list(names)).to_numpy(float)).all(axis=1)]
    if kept.empty:
        raise InputError(f"There is nothing to plot: no area has a finite {' and '.join(names)}.")
    return kept


def height_for_names(count: int) -> float:
    """The inches in which that many rows' names do not overlap."""
    return max(3, 1 + 0.14 * count)


def name_rows(ax: Any, names: Iterable[object]) -> None:
    labels = [plain(name) for name in names]
    ax.set_yticks(range(len(labels)), labels, fontsize=8)
