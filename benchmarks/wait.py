"""The wait: a first fit and the next, whole commands, and the summaries of a large fit."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from importlib.resources import files
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import pandas as pd

from benchmarks.analyst import CASES
from benchmarks.compilation import watch_compilation
from benchmarks.jags import jags
from benchmarks.machine import PATIENCE, back_memory, fresh
from benchmarks.output import markdown, ratio
from benchmarks.problem import REFERENCE
from benchmarks.problems import counts, fay_herriot
from benchmarks.section import Row, Rows, Section, Skipped, repeated
from benchmarks.simulated import cross_section, short_panel

MILK = str(files("sae_jax") / "datasets" / "milk.csv")
IMPORTS = "import jax, pandas; jax.numpy.zeros(1).block_until_ready()"
FIT = ["fit", "fay-herriot", MILK, "--formula", "direct ~ C(major_area)", "--area", "area", "--se", "se"]
JAGS_DRAWS = 2000
TURNS = 7
#: In units of the imports.
TARGETS = {"First ever": 2.5, "In a new process": 1.6, "After an edit": 0.3}
LOOP_LEGEND = f"""\
From `import sae_jax` to a converged `fit.estimates`, with default options, in multiples of the time that a
new process takes to import JAX and pandas and make one array. Both are timed inside their processes, which
take turns; the figures are medians of {TURNS}. The first fit ever has an empty cache. The edit follows it at
once in the same process, with one more covariate and three fewer areas. Bold figures miss their target."""
LEGEND = """\
Medians of whole processes, on the 43 areas of the milk data. The first fit has an empty cache folder.
JAGS is timed from reading the table to writing the estimates of {draws:,} draws, with no charge for
starting Python."""


def _run(arguments: list[str], cache: Path) -> str:
    """What a Python process prints. It has its own cache folder, and keeps bytecode as an install does."""
    unset = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in unset}
    done = subprocess.run(
        [sys.executable, *arguments],
        cwd=Path(__file__).parent.parent,
        env=environment | {"SAE_JAX_CACHE": str(cache)},
        capture_output=True,
        text=True,
        timeout=PATIENCE,
    )
    if done.returncode:
        raise RuntimeError(f"{arguments} ended with status {done.returncode}:\n{done.stderr}")
    return done.stdout


def _seconds(arguments: list[str], cache: Path) -> float:
    """A whole process, from start to finish."""
    start = perf_counter()
    _run(arguments, cache)
    return perf_counter() - start


def _tables() -> dict[str, pd.DataFrame]:
    """Each has a further covariate `z`. That of the logistic model doubles its cells."""
    census = counts.CENSUS.query("area < 120").merge(pd.DataFrame({"z": [0, 1]}), how="cross")
    areas = {"areas": cross_section(117), "panel": short_panel(), "counts": counts.simulate_counts(117)}
    random = np.random.default_rng(0)
    areas = {name: table.assign(z=random.normal(size=len(table))) for name, table in areas.items()}
    return areas | {"census": census, "survey": counts.simulate_survey(census, 9000)}


def loop(name: str, quick: bool) -> Row:
    """Fit, and fit again after an edit. Timings are divided by those of the imports before and after."""
    unit = ["-c", f"from time import perf_counter as now; start = now(); {IMPORTS}; print(now() - start)"]
    each: dict[str, list[float]] = {key: [] for key in ("unit", *TARGETS)}
    with TemporaryDirectory() as folder:
        for table, rows in _tables().items():
            rows.to_csv(Path(folder, f"{table}.csv"), index=False)
        fits, after = ["-m", "benchmarks.analyst", name, folder], float(_run(unit, Path(folder)))
        for turn in range(1 if quick else TURNS):
            cache = Path(folder, f"cache-{turn}")
            (first, edit), (again, _) = (json.loads(_run(fits, cache)) for _ in range(2))
            before, after = after, float(_run(unit, cache))
            each["unit"].append((before + after) / 2)
            for key, seconds in zip(TARGETS, (first, again, edit), strict=True):
                each[key].append(seconds / each["unit"][-1])
    return {key: median(values) for key, values in each.items()} | {"each": each}


def afterwards(quick: bool) -> Row:
    """What follows a fit, on its first use in a process, with the number of programs that it compiles."""
    import sae_jax as sae

    fit, found = fay_herriot.build(sae, cross_section(117)).sample(), {}
    with TemporaryDirectory() as folder:
        tasks: dict[str, Callable[[], object]] = {
            "Checks: CPO, the p-value and the residuals": lambda: [
                check(fit)
                for check in (
                    sae.checks.cpo,
                    sae.checks.posterior_predictive_p_value,
                    sae.checks.standardised_residuals,
                )
            ],
            "Ranks: `triple_goal`": lambda: sae.triple_goal(fit),
            "`benchmark`": lambda: sae.benchmark(fit, 1.02 * fit.estimates["estimate"].sum()),
            "`write_report`": lambda: sae.write_report(fit, Path(folder, "report.html")),
        }
        for title, task in tasks.items():
            with watch_compilation() as seen:
                start = perf_counter()
                task()
                found[title] = perf_counter() - start, seen.programs
    return {"tasks": found}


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


def _loop_table(own: Rows) -> str:
    def cells(row: Row) -> dict[str, str]:
        return {
            key: f"**{row[key]:.2f}**" if row[key] > most else f"{row[key]:.2f}"
            for key, most in TARGETS.items()
        }

    lines = [
        {"Fit": case.title, **cells(own[name]), "Unit, seconds": f"{own[name]['unit']:.2f}"}
        for name, case in CASES.items()
        if name in own
    ]
    return markdown([*lines, {"Fit": "Target", **cells(TARGETS), "Unit, seconds": ""}])


def text(rows: Rows) -> str:
    own, parts, seconds = SECTION.own(rows), [], {}
    if own.keys() & CASES.keys():
        parts += [_loop_table(own), LOOP_LEGEND]
    if "afterwards" in own:
        heading = "After Fay-Herriot by MCMC, on first use"
        lines = [
            {heading: title, "Seconds": f"{taken:.2f}", "Programs compiled": str(programs)}
            for title, (taken, programs) in own["afterwards"]["tasks"].items()
        ]
        parts.append(markdown(lines))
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


_OTHERS = {
    "afterwards": fresh(afterwards),
    "commands": commands,
    "jags": one_off_jags,
    "summaries": fresh(summaries),
}
SECTION = Section("wait", "The wait", {**{name: partial(loop, name) for name in CASES}, **_OTHERS}, text)
