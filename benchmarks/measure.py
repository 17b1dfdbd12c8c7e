"""Measure one entrant on one problem."""

import zlib
from statistics import median
from typing import Any

from benchmarks.compilation import watch_compilation
from benchmarks.machine import back_memory, peak_megabytes
from benchmarks.problem import Entrant, Problem
from benchmarks.problems import all_problems
from benchmarks.scores import columns, posterior_means, smallest_bulk_ess


def measure(problem: Problem, entrant: Entrant, repeats: int, draw_share: float = 1.0) -> dict[str, Any]:
    """Medians over `repeats` runs, each with its own seed, after a first run that compiles."""
    data = problem.simulate()
    draws = round(problem.draws * entrant.draw_share * draw_share)
    # Entrants get different seeds, because the agreement check takes their errors to be independent.
    seed = zlib.crc32(entrant.name.encode()) % 1_000_000
    with watch_compilation() as first:
        if entrant.compile:
            entrant.compile(data, draws)
        elif entrant.uses_jax:
            entrant.run(data, draws, seed)
    # The peak is read after the first full run, before backing memory or scoring can raise it.
    peak = peak_megabytes() if entrant.uses_jax else None

    seconds, compile_seconds, ess, recompiled = [], [], [], 0
    for repeat in range(1, repeats + 1):
        first_run = entrant.compile is not None and repeat == 1
        if not first_run:
            back_memory()
        with watch_compilation() as again:
            run = entrant.run(data, draws, seed + repeat)
        peak = peak_megabytes() if first_run else peak
        recompiled += again.programs
        values = columns(run.draws, problem.quantities)
        seconds.append(run.seconds)
        compile_seconds.append(first.seconds + run.compile_seconds)
        del run
        ess.append(smallest_bulk_ess(values))
    return {
        "problem": problem.name,
        "sampler": entrant.name,
        "chains": values.shape[0],
        "draws": values.shape[0] * values.shape[1],
        "ess": median(ess),
        "seconds": median(seconds),
        "compile_seconds": median(compile_seconds),
        "ess_per_second": median(ess) / median(seconds),
        "peak_megabytes": peak,
        "recompiled": recompiled,
        "repeats": {"seconds": seconds, "ess": ess},
        "means": posterior_means(values),
    }


def measure_by_name(problem_name: str, entrant_name: str, repeats: int, draw_share: float) -> dict[str, Any]:
    """`measure`, with arguments that can be passed to a subprocess."""
    problem = all_problems()[problem_name]
    (entrant,) = (entrant for entrant in problem.entrants if entrant.name == entrant_name)
    return measure(problem, entrant, repeats, draw_share)
