"""Time and peak memory of Fay-Herriot as the number of areas grows, each case in its own process."""

import argparse
import importlib
import resource
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.compilation import watch_compilation
from benchmarks.machine import back_memory, describe, in_subprocess
from benchmarks.output import publish
from benchmarks.simulated import cross_section

TASKS: dict[str, Callable[[Any], Any]] = {
    "sample(draws=1000)": lambda model: np.asarray(model.sample(draws=1000).draws["theta"]),
    'fit(method="reml")': lambda model: model.fit(method="reml").estimates,
}

LEGEND = """Seconds run from building the model to having the draws or the estimates, once compiled: the
median of {repeats} run(s). Peak memory is the process's resident size on the host through its first run,
libraries and compiler included. Kept draws are over all chains, and fall if the engine thins."""


def peak_megabytes() -> float:
    """The largest resident size of this process so far."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def measure(task: str, areas: int, repeats: int) -> dict[str, Any]:
    """One task at one size."""
    sae = importlib.import_module("sae_jax")
    data = cross_section(areas)

    def run() -> tuple[float, int | None]:
        start = perf_counter()
        result = TASKS[task](sae.FayHerriot("direct ~ x", data, area="area", variance="variance"))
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
        "task": task,
        "areas": areas,
        "kept_draws": kept_draws,
        "seconds": seconds,
        "compile_seconds": first.seconds,
        "peak_megabytes": peak,
    }


def cells(row: dict[str, Any]) -> dict[str, str]:
    """A result of `measure` as it is printed."""
    return {
        "Task": row["task"],
        "Areas": f"{row['areas']:,}",
        "Kept draws": f"{row['kept_draws']:,}" if row["kept_draws"] else "",
        "Seconds": f"{row['seconds']:.4f}",
        "µs per area": f"{1e6 * row['seconds'] / row['areas']:.1f}",
        "Compilation": f"{row['compile_seconds']:.1f}",
        "Peak MB": f"{row['peak_megabytes']:,.0f}",
    }


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("--areas", type=int, nargs="+", default=[314, 3143, 31430], metavar="M")
    parser.add_argument("--repeats", type=int, default=3, metavar="N", help="timed runs (default 3)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = parser.parse_args(argv)
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")

    machine = describe()
    rows = []
    for task in TASKS:
        for areas in options.areas:
            print(f"{task}: {areas:,} areas", file=sys.stderr)
            rows.append(in_subprocess("benchmarks.scaling", "measure", task, areas, options.repeats))
    publish(machine, [cells(row) for row in rows], LEGEND.format(repeats=options.repeats), rows, options.json)


if __name__ == "__main__":
    main()
