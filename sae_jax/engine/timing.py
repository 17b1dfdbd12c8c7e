"""How long a job takes to compile, and then to sample."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median
from time import perf_counter
from typing import NamedTuple

from sae_jax.engine import driver
from sae_jax.engine.chains import compile_ahead
from sae_jax.engine.compiled import compiled_afresh
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import silence

#: A quick run is repeated this many times, or until the runs have taken this many seconds together.
_MOST_RUNS, _ENOUGH_SECONDS = 5, 1.0


class Timed(NamedTuple):
    run: driver.Run
    #: The median over the runs, from making the job to holding its draws, with warm-up.
    seconds: float
    #: Tracing, lowering and compiling, with no help from any cache.
    compile_seconds: float


def timed(make_job: Callable[[], Job], settings: Settings) -> Timed:
    """Run a job of a fixed length on optimised code, with no warning. Repeats give the same draws."""
    job, quiet = replace(make_job(), padded=None), replace(settings, progress=False)
    seconds: list[float] = []
    with compiled_afresh(), silence():
        began = perf_counter()
        compile_ahead(job, quiet)
        compile_seconds = perf_counter() - began
        while True:
            began = perf_counter()
            data = make_job().data  # what a sampler works out on the host is part of its cost
            making = perf_counter() - began
            run = driver.run(replace(job, data=data), quiet)
            seconds.append(making + run.seconds)
            if len(seconds) == _MOST_RUNS or sum(seconds) >= _ENOUGH_SECONDS:
                return Timed(run, median(seconds), compile_seconds)
            del run  # so that two sets of draws are never held at once
