"""Large maps: SAR by REML beside dense inverses of its size, and BYM2 on a lattice of 30,000 areas.

Each runs in a fresh process, so that its time includes what a first call costs, and its peak memory is its
own.
"""

import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.machine import in_subprocess, peak_megabytes
from benchmarks.output import markdown, ratio
from benchmarks.problems.spatial import COUNTIES
from benchmarks.section import Row, Rows, Section, shared_file

LATTICE = 150, 200


def inverse_seconds(size: int) -> float:
    matrix, seconds = np.random.default_rng(0).normal(size=(size, size)), []
    for _ in range(5):
        start = time.perf_counter()
        np.linalg.inv(matrix)
        seconds.append(time.perf_counter() - start)
    return median(seconds)


def sar(data: Path, neighbours: Path) -> Row:
    """The first call of a process, with the files read and the libraries imported."""
    from sae_jax import FayHerriot

    tables = [pd.read_csv(file) for file in (data, neighbours)]
    FayHerriot("direct ~ food_stamps", tables[0], area="fips", variance="variance")
    start = time.perf_counter()
    options = {"area": "fips", "variance": "variance", "neighbours": tables[1], "spatial": "sar"}
    fit = FayHerriot("direct ~ food_stamps", tables[0], **options).fit()
    found = {"seconds": time.perf_counter() - start, "peak": peak_megabytes(), "areas": len(tables[0])}
    return found | {"faults": ["NOT CONVERGED"] * (not fit.convergence.converged)}


def sar_beside_inverse(quick: bool) -> Row:
    row = in_subprocess(sar, *map(shared_file, COUNTIES))
    return row | {"inverse": in_subprocess(inverse_seconds, row["areas"])}


def lattice(rows: int, columns: int) -> Row:
    """A default run, from building the model to its verdict, compiling included."""
    from sae_jax import FayHerriot

    cell, random = np.arange(rows * columns).reshape(rows, columns), np.random.default_rng(rows)
    ends = np.hstack([[cell[:, :-1].ravel(), cell[:, 1:].ravel()], [cell[:-1].ravel(), cell[1:].ravel()]])
    data = pd.DataFrame({name: random.normal(size=cell.size) for name in ("y", "x")})
    data["v"] = random.lognormal(0, 0.7, cell.size)

    def build(table: pd.DataFrame) -> FayHerriot:
        return FayHerriot("y ~ x", table, variance="v", neighbours=pd.DataFrame(ends.T))

    data = build(data).simulate({"beta": [1, 0.5], "area_variance": 1, "spatial_share": 0.6})
    start = time.perf_counter()
    fit = build(data).sample()
    found = {"seconds": time.perf_counter() - start, "peak": peak_megabytes(), "areas": cell.size}
    run = {"draws": fit.settings["chains"] * fit.settings["draws"], "ess": fit.convergence.min_ess}
    return found | run | {"faults": ["NOT CONVERGED"] * (not fit.convergence.converged)}


def lattice_alone(quick: bool) -> Row:
    return in_subprocess(lattice, *((30, 40) if quick else LATTICE))


def text(rows: Rows) -> str:
    def cells(name: str, row: Row) -> dict[str, str]:
        beside = (
            f"{ratio(row['seconds'] / row['inverse'])} dense inverses, of {row['inverse']:.2f} s each"
            if "inverse" in row
            else f"{row['draws']:,} draws, with a smallest ESS of {row['ess']:,.0f}"
        )
        title = "SAR by REML with its MSE, US counties" if name == "sar" else "BYM2 by `sample()`, a lattice"
        sizes = {
            "Areas": f"{row['areas']:,}",
            "Seconds": f"{row['seconds']:.1f}",
            "Peak MB": f"{row['peak']:,.0f}",
        }
        return {"Fay-Herriot": title, **sizes, "Which is": beside}

    return markdown([cells(name, row) for name, row in SECTION.own(rows).items()])


SECTION = Section("maps", "Large maps", {"sar": sar_beside_inverse, "lattice": lattice_alone}, text)
