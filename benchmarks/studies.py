"""Simulation studies at 117 areas, beside loops over samplics and JAGS; and their memory as they lengthen.

Run ``python -m benchmarks.studies``. Every side has all the cores, and none is charged for its imports.
"""

import argparse
import os
import shutil
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata, util
from pathlib import Path
from statistics import mean, median
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import scores
from benchmarks.machine import cores, describe, in_subprocess, peak_megabytes
from benchmarks.output import publish
from benchmarks.simulated import cross_section

AREAS = 117
PARAMETERS: dict[str, Any] = {"beta": [3.2, 1.1], "area_variance": 0.5}
MCMC = {"chains": 4, "draws": 512}
_MODULE = "benchmarks.studies"
_CLOSE = 0.01  # standard errors; samplics stops when a step changes A by less than 1e-4 of itself
LEGEND = """\
Rates are replicates a second, without JAX's compilation. A study's rate includes simulating and all its
metrics. The loops run a process on each core, and are charged only for fitting: JAGS for compiling,
adapting and sampling one chain, to the smallest bulk ESS over θ, β and the area variance that the study's
chains reach."""


def _model(table: pd.DataFrame) -> Any:
    from sae_jax import FayHerriot

    return FayHerriot("direct ~ x", table, area="area", variance="variance")


def _surveys(count: int, seed: int) -> list[pd.DataFrame]:
    """Replicates of the study's design, made without JAX."""
    table, rng = cross_section(AREAS), np.random.default_rng(seed)
    centre = PARAMETERS["beta"][0] + PARAMETERS["beta"][1] * table["x"]
    spread = np.sqrt(PARAMETERS["area_variance"] + table["variance"])
    return [table.assign(direct=rng.normal(centre, spread)) for _ in range(count)]


def run_study(estimator: str, replicates: int, timed_runs: int) -> dict[str, float]:
    """The peak memory of a first run, which compiles, and the median rate of any later ones."""
    from sae_jax import study

    model = _model(cross_section(AREAS))

    def seconds(seed: int) -> float:
        start = time.perf_counter()
        result = study(
            model,
            PARAMETERS,
            estimators=[estimator],
            replicates=replicates,
            seed=seed,
            mcmc=MCMC,
            progress=False,
        )
        if result.summary["failed"].any():
            raise RuntimeError(f"Some replicates of {estimator} failed.")
        return time.perf_counter() - start

    first, peak = seconds(0), peak_megabytes()
    rate = replicates / median([seconds(seed + 1) for seed in range(timed_runs)] or [first])
    return {"rate": rate, "first_seconds": first, "peak_megabytes": peak}


def samplics_loop(count: int, seed: int) -> dict[str, Any]:
    """REML and its MSE for each survey, started at the true area variance, after one untimed fit."""
    warnings.simplefilter("ignore")
    from samplics.sae import EblupAreaModel
    from samplics.utils.types import FitMethod

    surveys, areas = _surveys(count, seed), np.arange(AREAS)
    design, se = surveys[0][["x"]].to_numpy(), np.sqrt(surveys[0]["variance"].to_numpy())
    directs = [survey["direct"].to_numpy() for survey in surveys]

    def fit(direct: np.ndarray) -> list[list[float]]:
        model = EblupAreaModel(FitMethod.reml)
        model.fit(direct, design, areas, se, re_std_start=PARAMETERS["area_variance"] ** 0.5)
        model.predict(design, areas)
        return [list(map(float, found.values())) for found in (model.area_est, model.area_mse)]

    fit(directs[0])
    start = time.perf_counter()
    answers = list(map(fit, directs))
    return {"rate": count / (time.perf_counter() - start), "answers": answers[:40]}


def _share_agreeing(answers: list[list[list[float]]], seed: int) -> float:
    """Of the surveys, those in which every estimate and standard error is samplics's."""
    agreeing = []
    for survey, (estimate, mse) in zip(_surveys(len(answers), seed), answers, strict=True):
        ours = _model(survey).fit().estimates
        gaps = np.abs([ours["estimate"] - estimate, ours["se"] - np.sqrt(mse)]) / ours["se"].to_numpy()
        agreeing.append(bool(gaps.max() < _CLOSE))
    return mean(agreeing)


def against_samplics(ours: dict[str, float], count: int) -> dict[str, Any]:
    with ThreadPoolExecutor(cores()) as pool:
        loops = list(pool.map(lambda i: in_subprocess(_MODULE, "samplics_loop", count, i), range(cores())))
    rate, share = sum(loop["rate"] for loop in loops), _share_agreeing(loops[0]["answers"], 0)
    check = f"{share:.0%} of surveys within {_CLOSE} se"
    return _comparison("REML with MSE", ours, "samplics", rate, 500, share >= 0.95, check)


def against_jags(ours: dict[str, float], count: int) -> dict[str, Any]:
    """A pilot run sets the draws. What difference in ESS remains is taken out of the rate."""
    from benchmarks.jags import jags
    from benchmarks.problem import CHAINS
    from benchmarks.problems.fay_herriot import BUGS, QUANTITIES, jags_input

    entrant, chains = jags(BUGS, jags_input, QUANTITIES, warmup=100), min(cores(), CHAINS)
    surveys = _surveys(count, seed=0)
    own = [scores.columns(_model(x).sample(**MCMC, progress=False).draws, QUANTITIES) for x in surveys]
    wanted = mean(map(scores.smallest_bulk_ess, own))

    def run(index: int, draws: int) -> tuple[np.ndarray, float, float]:
        """Each chain stands for one replicate of the loop."""
        done = entrant.run(surveys[index], chains * draws, index)
        values = scores.columns(done.draws, QUANTITIES)
        ess = mean(scores.smallest_bulk_ess(chain[None]) for chain in values)
        return values, ess, done.seconds + done.compile_seconds

    pilot = MCMC["chains"] * MCMC["draws"]
    draws = round(pilot * wanted / run(0, pilot)[1])
    values, ess, seconds = zip(*(run(index, draws) for index in range(count)), strict=True)
    agreed, gap = scores.agreement(scores.posterior_means(own[0]), scores.posterior_means(values[0]))
    rate = cores() / mean(seconds) * mean(ess) / wanted
    check = f"means within {gap:.1f} MCSE; ESS {wanted:,.0f} and {mean(ess):,.0f} ({draws:,} draws)"
    return _comparison("Hierarchical Bayes", ours, "JAGS", rate, 100, agreed, check)


def _comparison(
    name: str, ours: dict[str, float], peer: str, rate: float, target: int, agreed: bool, check: str
) -> dict[str, Any]:
    found = {"peer": peer, "peer_rate": rate, "ratio": ours["rate"] / rate, "target": target}
    return {"estimator": name, **ours, **found, "agreed": agreed, "check": check}


def _row(result: dict[str, Any]) -> dict[str, str]:
    return {
        "Estimator": result["estimator"],
        "Study": f"{result['rate']:,.0f}",
        "Loop over": result["peer"],
        "Loop": f"{result['peer_rate']:,.2f}",
        "Ratio": f"{result['ratio']:,.0f}",
        "Target": str(result["target"]),
        "Answers": f"{'agree' if result['agreed'] else 'DIFFER'}: {result['check']}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that everything works")
    parser.add_argument("--json", type=Path, help="a file for the unrounded results")
    options = parser.parse_args()
    short, bayes, fits, surveys = (10_000, 100, 40, 1) if options.quick else (100_000, 1_500, 300, 4)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the loops have a process on each core
    warnings.simplefilter("ignore")
    machine, results = describe(), []
    reml = in_subprocess(_MODULE, "run_study", "reml", short, 1 if options.quick else 3)
    if util.find_spec("samplics"):
        machine["samplics"] = metadata.version("samplics")
        results.append(against_samplics(reml, fits))
    else:
        print("samplics is not installed, so it is skipped: pip install '.[benchmark]'", file=sys.stderr)
    if shutil.which("jags"):
        results.append(against_jags(in_subprocess(_MODULE, "run_study", "mcmc", bayes, 1), surveys))
    else:
        print("The jags command is not installed, so JAGS is skipped.", file=sys.stderr)
    longer = in_subprocess(_MODULE, "run_study", "reml", 10 * short, 0)
    peaks = {short: reml["peak_megabytes"], 10 * short: longer["peak_megabytes"]}
    publish(machine, list(map(_row, results)), LEGEND, [*results, {"peak_megabytes": peaks}], options.json)
    sizes = " and ".join(f"{peak:,.0f} MB at {count:,}" for count, peak in peaks.items())
    change = peaks[10 * short] / peaks[short] - 1
    print(f"\nPeak memory: {sizes} REML replicates ({change:+.0%}). Target: within 20%.")
    if not all(result["agreed"] for result in results):
        sys.exit("The answers differ from a peer's.")


if __name__ == "__main__":
    main()
