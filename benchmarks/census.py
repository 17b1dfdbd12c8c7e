"""The logistic model on a census the size of Ardilly's, beside a bare Arrow group-by of the same file.

Run ``python -m benchmarks.census``. Each side runs in a fresh process, so that its peak memory is its own.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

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
    return {"seconds": time.perf_counter() - start}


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
    return {"seconds": build + fit, "build": build, "fit": fit, "compile": max(sum(first) - build - fit, 0)}


_SIDES = {"group-by": group_by, "logistic": logistic}


def _peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _in_fresh_process(step: str, folder: Path, rows: int) -> dict[str, float]:
    command = [sys.executable, "-m", "benchmarks.census", "--step", step, "--folder", str(folder)]
    done = subprocess.run([*command, "--rows", str(rows)], check=True, stdout=subprocess.PIPE, text=True)
    return dict(json.loads(done.stdout))


def compare(folder: Path, rows: int) -> str:
    """A Markdown table of both sides."""
    folder.mkdir(parents=True, exist_ok=True)
    _, bare, ours = (_in_fresh_process(step, folder, rows) for step in ("write", *_SIDES))
    return (
        f"{rows:,} census rows, {RESPONDENTS:,} respondents, {AREAS} areas\n\n"
        "| | Seconds | Of which building | Fit and errors | Compilation, extra | Peak GB |\n"
        "|---|---|---|---|---|---|\n"
        f"| Arrow group-by | {bare['seconds']:.2f} | | | | {bare['peak'] / 1e9:.2f} |\n"
        f"| `Logistic(...).fit()` | {ours['seconds']:.2f} | {ours['build']:.2f} | {ours['fit']:.2f} | "
        f"{ours['compile']:.2f} | {ours['peak'] / 1e9:.2f} |\n\n"
        f"{ours['seconds'] / bare['seconds']:.1f} times the group-by. Targets: 3 times, and 2 GB."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=ROWS, help="rows in the census")
    parser.add_argument("--folder", type=Path, help="where to write the files; by default a temporary folder")
    parser.add_argument("--step", choices=["write", *_SIDES], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.step == "write":
        write_files(options.folder, options.rows)
        print("{}")
    elif options.step:
        print(json.dumps(_SIDES[options.step](options.folder) | {"peak": _peak_bytes()}))
    else:
        with tempfile.TemporaryDirectory() as temporary:
            print(compare(options.folder or Path(temporary), options.rows))


if __name__ == "__main__":
    main()
