"""Time and peak memory as the numbers of areas and periods grow, each case in its own process."""

import importlib
from functools import partial
from time import perf_counter

import numpy as np
import pandas as pd

from benchmarks.compilation import watch_compilation
from benchmarks.machine import back_memory, fresh, peak_megabytes
from benchmarks.output import markdown
from benchmarks.problems import fay_herriot, time_series
from benchmarks.section import Row, Rows, Section, repeated
from benchmarks.simulated import cross_section, long_panel, short_panel

#: The model, the draws of each chain (None for REML), the areas and the periods.
CASES = [
    *(("fay-herriot", draws, areas, 1) for draws in (1000, None) for areas in (3143, 31430)),
    *(("you-2008", 250, areas, 6) for areas in (71, 710)),
    *(("bonnery", 250, 51, periods) for periods in (48, 144, 288)),
]
LEGEND = """\
Seconds run from building the model to having the draws or the estimates, once compiled, and include
warm-up. Peak memory is the process's resident size on the host through its first run, libraries and
compiler included. Kept draws are over all chains, and fall if the engine thins."""


def survey(model: str, areas: int, periods: int) -> pd.DataFrame:
    if model == "fay-herriot":
        return cross_section(areas)
    return short_panel(areas) if model == "you-2008" else long_panel(periods)


def measure(model: str, draws: int | None, areas: int, periods: int, quick: bool) -> Row:
    """One task at one size."""
    sae = importlib.import_module("sae_jax")
    task = f"sample(draws={draws})" if draws else 'fit(method="reml")'
    data = survey(model, areas, periods)
    build = fay_herriot.build if model == "fay-herriot" else partial(time_series.build, model)

    def run() -> tuple[float, int | None]:
        start = perf_counter()
        built = build(sae, data)
        result = (
            np.asarray(built.sample(draws=draws).draws["theta"]) if draws else built.fit("reml").estimates
        )
        return perf_counter() - start, result.shape[0] * result.shape[1] if draws else None

    with watch_compilation() as first:
        _, kept_draws = run()
    peak = peak_megabytes()
    with watch_compilation() as again:
        back_memory(quick)
        seconds = repeated(lambda: run()[0], quick)
    if again.programs:
        raise RuntimeError(f"{task} compiled {again.programs} programs on data that it had already seen")
    return {
        "model": model,
        "task": task,
        "areas": areas,
        "periods": periods,
        "kept_draws": kept_draws,
        "seconds": seconds,
        "compile_seconds": first.seconds,
        "peak_megabytes": peak,
    }


def cells(row: Row) -> dict[str, str]:
    """A result of `measure` as it is printed."""
    return {
        "Model": row["model"],
        "Task": row["task"],
        "Areas": f"{row['areas']:,}",
        "Periods": str(row["periods"]),
        "Kept draws": f"{row['kept_draws']:,}" if row["kept_draws"] else "",
        "Seconds": f"{row['seconds']:.4f}",
        "µs per estimate": f"{1e6 * row['seconds'] / (row['areas'] * row['periods']):.1f}",
        "Compilation": f"{row['compile_seconds']:.1f}",
        "Peak MB": f"{row['peak_megabytes']:,.0f}",
    }


def text(rows: Rows) -> str:
    return f"{markdown(list(map(cells, SECTION.own(rows).values())))}\n\n{LEGEND}"


_CASES = {
    f"{model}-{areas}x{periods}/{'sample' if draws else 'reml'}": fresh(measure, model, draws, areas, periods)
    for model, draws, areas, periods in CASES
}
SECTION = Section("growth", "Growth", _CASES, text)
