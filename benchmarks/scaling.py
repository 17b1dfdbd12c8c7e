"""Time and peak memory as the numbers of areas and periods grow, each case in its own process."""

import argparse
import importlib
import sys
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.compilation import watch_compilation
from benchmarks.machine import back_memory, describe, in_subprocess, peak_megabytes
from benchmarks.output import publish
from benchmarks.problems import fay_herriot, time_series
from benchmarks.simulated import cross_section, long_panel, short_panel

SAMPLE = "sample(draws=1000)"
TASKS: dict[str, Callable[[Any], Any]] = {
    SAMPLE: lambda model: np.asarray(model.sample(draws=1000).draws["theta"]),
    'fit(method="reml")': lambda model: model.fit(method="reml").estimates,
}

#: The (areas, periods) of each preset of TimeSeries.
PANELS = {"you-2008": [(71, 6), (710, 6)], "bonnery": [(51, 48), (51, 144), (51, 288)]}
MODELS = ("fay-herriot", *PANELS)

LEGEND = """Seconds run from building the model to having the draws or the estimates, once compiled: the
median of {repeats} run(s). Peak memory is the process's resident size on the host through its first run,
libraries and compiler included. Kept draws are over all chains, and fall if the engine thins."""


def cases(models: Sequence[str], areas: Sequence[int]) -> list[tuple[str, str, int, int]]:
    """The model, task, areas and periods of each measurement. `areas` are Fay-Herriot's."""
    every = [("fay-herriot", task, count, 1) for task in TASKS for count in areas]
    every += [(preset, SAMPLE, *size) for preset, sizes in PANELS.items() for size in sizes]
    return [case for case in every if case[0] in models]


def survey(model: str, areas: int, periods: int) -> pd.DataFrame:
    if model == "fay-herriot":
        return cross_section(areas)
    return short_panel(areas) if model == "you-2008" else long_panel(periods)


def measure(model: str, task: str, areas: int, periods: int, repeats: int) -> dict[str, Any]:
    """One task at one size."""
    sae = importlib.import_module("sae_jax")
    data = survey(model, areas, periods)
    build = partial(time_series.build, model) if model in PANELS else fay_herriot.build

    def run() -> tuple[float, int | None]:
        start = perf_counter()
        result = TASKS[task](build(sae, data))
        return perf_counter() - start, result.shape[0] * result.shape[1] if result.ndim == 3 else None

    with watch_compilation() as first:
        _, kept_draws = run()
    peak = peak_megabytes()
    with watch_compilation() as again:
        back_memory()
        seconds = median(run()[0] for _ in range(repeats))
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


def cells(row: dict[str, Any]) -> dict[str, str]:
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


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MODELS, default=MODELS, help="these models alone")
    parser.add_argument(
        "--areas", type=int, nargs="+", default=[314, 3143, 31430], metavar="M", help="for Fay-Herriot"
    )
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="timed runs (default 3)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    machine = describe()
    rows = []
    for case in cases(options.only, options.areas):
        print("{}, {}: {:,} × {}".format(*case), file=sys.stderr)
        rows.append(in_subprocess("benchmarks.scaling", "measure", *case, options.repeats))
    publish(machine, [cells(row) for row in rows], LEGEND.format(repeats=options.repeats), rows, options.json)


if __name__ == "__main__":
    main()
