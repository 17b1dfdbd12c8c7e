"""The logistic model on a census the size of Ardilly's, beside a bare Arrow group-by of the same file.

Each side runs in a fresh process, so that its peak memory is its own.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from benchmarks.machine import in_subprocess, peak_megabytes
from benchmarks.output import markdown, ratio
from benchmarks.section import Row, Rows, Section

AREAS, RESPONDENTS, ROWS = 348, 73_000, 35_000_000
LEVELS = {"sex": 2, "age": 6, "diploma": 5, "nationality": 2, "tenure": 2}
FORMULA = f"unemployed ~ {' + '.join(LEVELS)}"
_ROW_GROUP = 1_000_000


def write_files(folder: Path, rows: int) -> None:
    """A census in no particular order, and a sample drawn from the same distribution."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, 1, AREAS)
    effects = rng.normal(-2.5, 0.3, AREAS)
    slopes = {name: rng.normal(0, 0.4, count) for name, count in LEVELS.items()}
    shares = {name: rng.dirichlet(np.full(count, 8.0)) for name, count in LEVELS.items()}

    def people(count: int) -> tuple[pa.Table, np.ndarray]:
        area = rng.choice(AREAS, count, p=sizes / sizes.sum())
        columns, log_odds = {"area": pa.array(area, pa.int32())}, effects[area]
        for name, levels in LEVELS.items():
            codes = rng.choice(levels, count, p=shares[name])
            columns[name] = pa.array([f"{name}{level}" for level in range(levels)]).take(codes)
            log_odds += slopes[name][codes]
        return pa.table(columns), log_odds

    sample, log_odds = people(RESPONDENTS)
    with parquet.ParquetWriter(folder / "census.parquet", sample.schema) as writer:
        for start in range(0, rows, _ROW_GROUP):
            writer.write_table(people(min(_ROW_GROUP, rows - start))[0])
    sample = sample.append_column("unemployed", pa.array(rng.logistic(size=RESPONDENTS) < log_odds))
    sample = sample.append_column("weight", pa.array(rng.uniform(0.5, 1.5, RESPONDENTS) * rows / RESPONDENTS))
    parquet.write_table(sample, folder / "sample.parquet")


def group_by(folder: Path) -> dict[str, float]:
    """Reading the text as dictionaries is the quickest way that Arrow has."""
    start = time.perf_counter()
    table = parquet.read_table(folder / "census.parquet", read_dictionary=list(LEVELS)).unify_dictionaries()
    table.group_by(["area", *LEVELS]).aggregate([([], "count_all")])
    return {"seconds": time.perf_counter() - start, "peak": peak_megabytes()}


def logistic(folder: Path) -> dict[str, float]:
    """The second of two whole runs. What the first takes beyond it is compilation and late imports."""
    from sae_jax import Logistic

    def run() -> tuple[float, float]:
        start = time.perf_counter()
        sample, census = folder / "sample.parquet", folder / "census.parquet"
        model = Logistic(FORMULA, sample, area="area", population=census, weights="weight")
        built = time.perf_counter()
        if not np.isfinite(model.fit().estimates[["estimate", "se"]].to_numpy()).all():
            raise RuntimeError("Some areas have no estimate.")
        return built - start, time.perf_counter() - built

    first, (build, fit) = run(), run()
    extra = max(sum(first) - build - fit, 0)
    return {"seconds": build + fit, "build": build, "fit": fit, "compile": extra, "peak": peak_megabytes()}


def compare(quick: bool) -> Row:
    """The group-by is the better of two processes, because the model too is timed on a second reading."""
    rows = ROWS // 100 if quick else ROWS
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        in_subprocess(write_files, folder, rows)
        bare = min((in_subprocess(group_by, folder) for _ in range(2)), key=lambda side: side["seconds"])
        return {"rows": rows, "group_by": bare, "logistic": in_subprocess(logistic, folder)}


def text(rows: Rows) -> str:
    (row,) = SECTION.own(rows).values()
    names = {"seconds": "Seconds", "build": "Building", "fit": "Fit and errors", "compile": "Compilation"}
    table = [
        {"Task": task}
        | {title: f"{side[name]:.2f}" if name in side else "" for name, title in names.items()}
        | {
            "Peak MB": f"{side['peak']:,.0f}",
            "× group-by": ratio(side["seconds"] / row["group_by"]["seconds"]),
        }
        for task, side in {
            "Arrow group-by": row["group_by"],
            "`Logistic(...).fit()`": row["logistic"],
        }.items()
    ]
    sizes = f"{row['rows']:,} census rows in Parquet, {RESPONDENTS:,} respondents and {AREAS} areas."
    return f"{markdown(table)}\n\n{sizes} Seconds are building plus fitting; compilation comes on top."


SECTION = Section("census", "A census", {"logistic": compare}, text)
