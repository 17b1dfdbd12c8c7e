"""Poverty maps of a national census, beside a plain NumPy loop that simulates the same census 200 times.

Each side runs in a fresh process, so that its peak memory is its own, and is timed from the Parquet files on.
"""

import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from benchmarks.machine import in_subprocess, peak_megabytes
from benchmarks.output import markdown, ratio
from benchmarks.section import Row, Rows, Section

HOUSEHOLDS, AREAS, RESPONDENTS, SIMULATIONS = 2_500_000, 500, 15_000, 200
SLOPES = {"x1": 0.3, "x2": -0.2, "x3": 0.15, "x4": 0.1, "x5": 0.25, "x6": -0.15}
INTERCEPT, AREA_SD, UNIT_SD, LINE = 9.5, 0.15, 0.5, 8000.0
LEVELS = np.array([0.2, 0.8, 0.5, 0.1, 0.25, 0.75, 0.9])
#: The keywords of the model, and those of its fit.
TASKS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "Eleven indicators": ({}, {"bootstrap": 0}),
    "Mean, headcount and gap, with errors": ({"indicators": ["mean", "headcount", "gap"]}, {}),
    "Eleven indicators, with errors": ({}, {}),
}
_ROW_GROUP = 500_000


def write_files(folder: Path, rows: int) -> None:
    """A census in no particular order, with four continuous covariates and two binary ones, and a sample."""
    rng = np.random.default_rng(0)
    sizes, effects, levels = (
        rng.lognormal(0, 0.7, AREAS),
        rng.normal(0, AREA_SD, AREAS),
        rng.normal(0, 0.3, AREAS),
    )

    def households(count: int) -> pd.DataFrame:
        area = rng.choice(AREAS, count, p=sizes / sizes.sum()).astype(np.int32)
        values = [*(rng.normal(levels[area]) for _ in range(4)), *rng.binomial(1, 0.4, (2, count))]
        return pd.DataFrame({"area": area, **dict(zip(SLOPES, values, strict=True))})

    sample = households(RESPONDENTS if rows >= HOUSEHOLDS else rows // 20)
    with parquet.ParquetWriter(folder / "census.parquet", pa.Schema.from_pandas(sample)) as writer:
        for start in range(0, rows, _ROW_GROUP):
            writer.write_table(pa.Table.from_pandas(households(min(_ROW_GROUP, rows - start))))
    centre = INTERCEPT + sample[list(SLOPES)] @ pd.Series(SLOPES) + effects[sample["area"]]
    sample.assign(income=np.exp(rng.normal(centre, UNIT_SD))).to_parquet(folder / "sample.parquet")


def _indicators(y: np.ndarray, ranks: np.ndarray) -> list[float]:
    """Of sorted incomes, so that no step needs more than one pass."""
    n, total, places = len(y), y.sum(), LEVELS * (len(y) - 1)
    short, lower = 1 - y[: y.searchsorted(LINE)] / LINE, places.astype(int)
    quantiles = y[lower] + (places - lower) * (y[lower + 1] - y[lower])
    share = y[lower[1] + 1 :].sum() / y[: lower[0] + 1].sum()
    gini = 2 * (ranks[:n] @ y) / (n * total) - (n + 1) / n
    return [total / n, len(short) / n, short.sum() / n, short @ short / n, gini, share, *quantiles[2:]]


def numpy_loop(folder: Path) -> dict[str, Any]:
    """It is given the true parameters, and so fits nothing."""
    start, rng = time.perf_counter(), np.random.default_rng(1)
    census, sample = (pd.read_parquet(folder / f"{name}.parquet") for name in ("census", "sample"))
    beta, area = np.array(list(SLOPES.values())), census["area"].to_numpy()
    gaps = np.log(sample["income"]) - INTERCEPT - sample[list(SLOPES)].to_numpy() @ beta
    left = 1 / (np.bincount(sample["area"], minlength=AREAS) / UNIT_SD**2 + 1 / AREA_SD**2)
    effect, sizes = left * np.bincount(sample["area"], gaps, AREAS) / UNIT_SD**2, np.bincount(area)
    centre = (INTERCEPT + census[list(SLOPES)].to_numpy() @ beta)[np.argsort(area)]
    ranks, totals = np.arange(1.0, sizes.max() + 1), np.zeros((AREAS, 11))
    for _ in range(SIMULATIONS):
        drawn = np.repeat(rng.normal(effect, np.sqrt(left)), sizes)
        incomes = np.exp(centre + drawn + UNIT_SD * rng.standard_normal(len(centre)))
        totals += [_indicators(np.sort(y), ranks) for y in np.split(incomes, sizes.cumsum()[:-1])]
    seconds, means = time.perf_counter() - start, totals.mean(axis=0) / SIMULATIONS
    return {"seconds": seconds, "peak": peak_megabytes(), "means": means.tolist()}


def poverty_map(folder: Path, task: str, runs: int) -> dict[str, Any]:
    """The first run in the process starts from an empty cache, and so compiles all that it needs."""
    from sae_jax import InputWarning, PovertyMap

    warnings.simplefilter("ignore", InputWarning)
    (keywords, options), seconds = TASKS[task], []
    for _ in range(runs):
        start, formula = time.perf_counter(), f"income ~ {' + '.join(SLOPES)}"
        files: dict[str, Any] = {"sample": folder / "sample.parquet", "population": folder / "census.parquet"}
        rows = (
            PovertyMap(formula, **files, area="area", poverty_line=LINE, **keywords).fit(**options).estimates
        )
        seconds.append(time.perf_counter() - start)
    means = rows.groupby("indicator", sort=False)["estimate"].mean().tolist()
    return {"first": seconds[0], "seconds": seconds[-1], "peak": peak_megabytes(), "means": means}


def compare(households: int, tasks: list[str], quick: bool) -> Row:
    """The loop is the better of two processes, because the model too is timed on a second run."""
    rows, sides = households // 100 if quick else households, {}
    with tempfile.TemporaryDirectory() as name:
        in_subprocess(write_files, folder := Path(name), rows)
        if households == HOUSEHOLDS:
            loops = [in_subprocess(numpy_loop, folder) for _ in range(1 if quick else 2)]
            sides["NumPy loop"] = min(loops, key=lambda side: side["seconds"])
        sides |= {task: in_subprocess(poverty_map, folder, task, 2) for task in tasks}
    expected, faults = sides.get("NumPy loop", {}).get("means"), []
    for task in tasks if expected else ():
        if not np.allclose(
            found := sides[task]["means"], expected[: len(found)], rtol=0.2 if quick else 0.05
        ):
            faults.append(f"{task}: the estimates differ from the loop's")
    return {"households": rows, "sides": sides, "faults": faults}


def text(rows: Rows) -> str:
    own, table = SECTION.own(rows), []
    small = own.get("national", {}).get("sides", {})
    for row in own.values():
        for task, side in row["sides"].items():
            loop, smaller = row["sides"].get("NumPy loop"), None if row["sides"] is small else small.get(task)
            table.append(
                {
                    "Households": f"{row['households']:,}",
                    "Task": task,
                    "Seconds": f"{side['seconds']:.1f}",
                    "With compiling": f"{side['first']:.1f}" if "first" in side else "",
                    "Peak MB": f"{side['peak']:,.0f}",
                    "× loop": f"{side['seconds'] / loop['seconds']:.2f}" if loop else "",
                    "× smaller census": ratio(side["seconds"] / smaller["seconds"]) if smaller else "",
                }
            )
    return markdown(table)


SECTION = Section(
    "poverty",
    "Poverty maps",
    {
        "national": partial(compare, HOUSEHOLDS, list(TASKS)),
        "tenfold": partial(compare, 10 * HOUSEHOLDS, list(TASKS)[:2]),
    },
    text,
)
