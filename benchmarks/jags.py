"""JAGS with its glm module, through the `jags` command, with a process on each core."""

import math
import subprocess
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.machine import cores
from benchmarks.problem import CHAINS, Entrant, Run

# JAGS has no clock. Each `parameters to` writes a small file, whose time stamp marks the end of a phase,
# so that neither the writing of the draws as text nor their parsing is charged.
SCRIPT = """load glm
model in "model.bug"
data in "data.R"
compile, nchains(1)
parameters in "start.R"
initialize
parameters to "compiled.R"
adapt {warmup}
{monitors}
update {draws}
parameters to "sampled.R"
coda *
exit
"""


def r_dump(values: Mapping[str, Any]) -> str:
    """Numbers and arrays in the format of R's `dump`, where the first index runs fastest."""
    lines = []
    for name, value in values.items():
        array = np.asarray(value)
        text = f"c({', '.join(map(repr, array.ravel(order='F').tolist()))})"
        if array.ndim > 1:
            text = f"structure({text}, .Dim = c({', '.join(map(str, array.shape))}))"
        lines.append(f'"{name}" <- {text}\n')
    return "".join(lines)


def read_coda(folder: Path) -> dict[str, np.ndarray]:
    """One chain's draws by name: (draw,) for a scalar, and otherwise (draw, element) in JAGS's order."""
    labels = pd.read_csv(folder / "CODAindex.txt", sep=r"\s+", header=None)[0]
    values = pd.read_csv(folder / "CODAchain1.txt", sep=r"\s+", header=None, usecols=[1])[1]
    table = values.to_numpy(float).reshape(len(labels), -1).T
    names = labels.str.partition("[")[0].to_numpy()
    draws = {name: table[:, names == name] for name in dict.fromkeys(names)}
    return {name: array[:, 0] if name in labels.array else array for name, array in draws.items()}


def _run_chain(folder: Path, files: Mapping[str, str]) -> tuple[float, float]:
    """Run one chain in a new folder; return its seconds of compilation and of sampling."""
    folder.mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
    if done.returncode or not (folder / "CODAindex.txt").exists():
        raise RuntimeError(f"JAGS failed:\n{done.stdout}{done.stderr}")
    start, compiled, sampled = ((folder / f).stat().st_mtime for f in ("script", "compiled.R", "sampled.R"))
    return compiled - start, sampled - compiled


def jags(
    model: str,
    prepare: Callable[[pd.DataFrame], tuple[Mapping[str, Any], Mapping[str, Any]]],
    monitor: Sequence[str],
    warmup: int,
    draw_share: float = 1.0,
) -> Entrant:
    """JAGS on the BUGS text `model`; `prepare(data)` gives its data and its starting values."""

    def run(data: pd.DataFrame, draws: int, seed: int) -> Run:
        chains = min(cores(), CHAINS)
        arrays, start = prepare(data)
        monitors = "\n".join(f"monitor {name}" for name in monitor)
        script = SCRIPT.format(warmup=warmup, monitors=monitors, draws=math.ceil(draws / chains))
        common = {"model.bug": model, "data.R": r_dump(arrays), "script": script}
        generator = '".RNG.name" <- "base::Mersenne-Twister"\n'
        files = [
            common | {"start.R": generator + r_dump({**start, ".RNG.seed": 1 + CHAINS * seed + chain})}
            for chain in range(chains)
        ]
        with TemporaryDirectory() as root, ThreadPoolExecutor(chains) as pool:
            folders = [Path(root, str(chain)) for chain in range(chains)]
            compile_seconds, seconds = np.max(list(pool.map(_run_chain, folders, files)), axis=0)
            results = list(pool.map(read_coda, folders))
        kept = {name: np.stack([result[name] for result in results]) for name in monitor}
        return Run(kept, float(seconds), float(compile_seconds))

    return Entrant("JAGS", run, program="jags", draw_share=draw_share, uses_jax=False)
