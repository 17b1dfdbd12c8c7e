"""The wait that a person feels: whole commands on a small table, and the summaries of a large fit."""

import os
import shutil
import subprocess
import sys
from importlib.resources import files
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import pandas as pd

from benchmarks.jags import jags
from benchmarks.machine import PATIENCE, back_memory, fresh
from benchmarks.output import markdown, ratio
from benchmarks.problem import REFERENCE
from benchmarks.problems import fay_herriot
from benchmarks.section import Row, Rows, Section, Skipped, repeated
from benchmarks.simulated import cross_section

MILK = str(files("sae_jax") / "datasets" / "milk.csv")
IMPORTS = "import jax, pandas; jax.numpy.zeros(1).block_until_ready()"
FIT = ["fit", "fay-herriot", MILK, "--formula", "direct ~ C(major_area)", "--area", "area", "--se", "se"]
JAGS_DRAWS = 2000
LEGEND = """\
Medians of whole processes, on the 43 areas of the milk data. The first fit has an empty cache folder.
JAGS is timed from reading the table to writing the estimates of {draws:,} draws, with no charge for
starting Python."""


def _seconds(arguments: list[str], cache: Path) -> float:
    """A Python process from start to finish, with a cache folder of its own."""
    environment = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    environment["XDG_CACHE_HOME"] = str(cache)
    if sys.platform != "linux":
        environment["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    start = perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    if done.returncode:
        raise RuntimeError(f"{arguments} ended with status {done.returncode}:\n{done.stderr}")
    return perf_counter() - start


def commands(quick: bool) -> Row:
    """The three processes take turns, so that a slow spell of the machine falls on all."""
    each: dict[str, list[float]] = {"imports": [], "first": [], "repeated": []}
    for _ in range(1 if quick else 5):
        with TemporaryDirectory() as folder:
            cache = Path(folder, "cache")
            each["imports"].append(_seconds(["-c", IMPORTS], Path(folder, "unused")))
            for name in ("first", "repeated"):
                out = ["--no-report", "--out", str(Path(folder, name))]
                each[name].append(_seconds(["-m", "sae_jax", *FIT, *out], cache))
    return {name: median(seconds) for name, seconds in each.items()} | {"each_seconds": each}


def one_off_jags(quick: bool) -> Row:
    if not shutil.which("jags"):
        raise Skipped("`jags` is not installed")
    entrant = jags(fay_herriot.BUGS, fay_herriot.jags_input, fay_herriot.QUANTITIES, warmup=100)

    def once() -> float:
        with TemporaryDirectory() as folder:
            start = perf_counter()
            milk = pd.read_csv(MILK)
            dummies = pd.get_dummies(milk["major_area"], prefix="x", drop_first=True, dtype=float)
            theta = entrant.run(milk.join(dummies).assign(variance=milk["se"] ** 2), JAGS_DRAWS, 0).draws[
                "theta"
            ]
            draws = pd.DataFrame(theta.reshape(-1, len(milk)))
            summary = draws.quantile([0.025, 0.975]).T.assign(estimate=draws.mean(), se=draws.std())
            summary.to_csv(Path(folder, "estimates.csv"))
            return perf_counter() - start

    return {"seconds": repeated(once, quick)}


def summaries(quick: bool) -> Row:
    """Every timing has a new fit, because a fit remembers its tables."""
    import sae_jax as sae

    model = fay_herriot.build(sae, cross_section(3143))

    def once() -> float:
        fit = model.sample(draws=100 if quick else 1000, progress=False)
        back_memory(quick)
        start = perf_counter()
        _ = fit.estimates, fit.parameters, fit.convergence.table
        return perf_counter() - start

    return {"first": once(), "seconds": repeated(once, quick)}


def _table(heading: str, unit: str, seconds: dict[str, float], base: float | None) -> str:
    return markdown(
        [
            {heading: name, "Seconds": f"{value:.2f}", unit: ratio(value / base if base else None)}
            for name, value in seconds.items()
        ]
    )


def text(rows: Rows) -> str:
    own, parts, seconds = SECTION.own(rows), [], {}
    if ours := own.get("commands"):
        seconds["Python imports JAX and pandas, and makes one array"] = ours["imports"]
        seconds["`sae-jax fit --no-report`, repeated"] = ours["repeated"]
        seconds["`sae-jax fit --no-report`, first ever"] = ours["first"]
    if "jags" in own:
        seconds["The same fit in JAGS"] = own["jags"]["seconds"]
    if seconds:
        parts.append(_table("A small fit", "× imports", seconds, ours["imports"] if ours else None))
        parts.append(LEGEND.format(draws=JAGS_DRAWS))
    if large := own.get("summaries"):
        nuts = rows.get(f"samplers/fay-herriot-3143/{REFERENCE}", {}).get("seconds")
        seconds = {"Sampling in NUTS, once compiled": nuts} if nuts else {}
        seconds["Summaries and rank diagnostics"] = large["seconds"]
        seconds["The same, the first time in a process"] = large["first"]
        parts.append(_table("3,143 areas, 4,000 draws", "× NUTS", seconds, nuts))
        parts.append("The summaries are `fit.estimates`, `fit.parameters` and `fit.convergence.table`.")
    return "\n\n".join(parts)


SECTION = Section(
    "wait", "The wait", {"commands": commands, "jags": one_off_jags, "summaries": fresh(summaries)}, text
)
