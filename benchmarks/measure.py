"""Measure one entrant on one problem."""

import zlib
from statistics import median

from benchmarks.compilation import watch_compilation
from benchmarks.machine import back_memory, jax_devices, peak_megabytes
from benchmarks.problem import Entrant, Problem
from benchmarks.problems import all_problems
from benchmarks.scores import columns, posterior_means, slowest_columns
from benchmarks.section import Row, enough, repeated

_SCORED_VALUES = 3e7  # further runs are only timed, once this many values have been scored
_WARM_SECONDS = 4  # a first run this long, if compiled ahead, counts as a timed one


def _floor(values: int, quick: bool) -> float:
    from benchmarks.floor import normals

    def once() -> float:
        back_memory(quick)
        return normals(values)[1]

    normals(1)
    return repeated(once, quick)


def measure(problem: Problem, entrant: Entrant, quick: bool = False) -> Row:
    """Timed runs, each with its own seed, after any that compiles. `slowest` awaits `samplers.scored`."""
    data = problem.simulate()
    draws = round(problem.draws * entrant.draw_share * (0.1 if quick else 1))
    # Entrants get different seeds, because the agreement check takes their errors to be independent.
    seed = zlib.crc32(entrant.name.encode()) % 1_000_000
    run, peak = None, None
    with watch_compilation() as first:
        if entrant.compile:
            entrant.compile(data, draws)
        if entrant.uses_jax:
            run = entrant.run(data, draws, seed)
            peak = peak_megabytes()  # before backing memory or scoring can raise it
    if run and not (entrant.compile and run.seconds > _WARM_SECONDS):
        run = None

    seconds: list[float] = []
    compile_seconds, slowest, recompiled, scored, means = [], [], 0, 0, None
    while not enough(seconds, quick):
        if run is None:
            back_memory(quick)
            with watch_compilation() as again:
                run = entrant.run(data, draws, seed + 1 + len(seconds))
            recompiled += again.programs
        seconds.append(run.seconds)
        compile_seconds.append(first.seconds + run.compile_seconds)
        stored = sum(values.size for values in run.draws.values())
        if scored < _SCORED_VALUES:
            values = columns(run.draws, problem.quantities)
            (chains, length, _), scored = values.shape, scored + values.size
            slowest.append(slowest_columns(values))
            means = means or posterior_means(values)
            del values
        run = None
    return {
        "problem": problem.name,
        "sampler": entrant.name,
        "device": jax_devices() if entrant.uses_jax else "cpu",
        "chains": chains,
        "draws": chains * length,
        "seconds": median(seconds),
        "floor_seconds": _floor(stored, quick) if entrant.floor else None,
        "compile_seconds": median(compile_seconds),
        "peak_megabytes": peak,
        "recompiled": recompiled,
        "each_seconds": seconds,
        "slowest": slowest,
        "means": means,
    }


def measure_by_name(problem_name: str, entrant_name: str, quick: bool) -> Row:
    """`measure`, with arguments that can be passed to a subprocess."""
    problem = all_problems()[problem_name]
    (entrant,) = (entrant for entrant in problem.entrants if entrant.name == entrant_name)
    return measure(problem, entrant, quick)
