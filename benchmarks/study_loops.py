"""Loops over samplics and over JAGS, on replicates of the simulated study."""

import shutil
import time
import warnings
from importlib import util
from statistics import mean
from typing import Any

import numpy as np

from benchmarks import scores
from benchmarks.machine import ONE_BLAS_THREAD, cores, in_subprocess
from benchmarks.section import Row, Skipped
from benchmarks.study_runs import AREAS, MCMC, PARAMETERS, fay_herriot, surveys

_CLOSE = 0.01  # standard errors; samplics stops when a step changes A by less than 1e-4 of itself


def samplics_loop(count: int, seed: int) -> dict[str, Any]:
    """REML and its MSE for each survey, started at the true area variance, after one untimed fit."""
    warnings.simplefilter("ignore")
    from samplics.sae import EblupAreaModel
    from samplics.utils.types import FitMethod

    tables, areas = surveys(count, seed), np.arange(AREAS)
    design, se = tables[0][["x"]].to_numpy(), np.sqrt(tables[0]["variance"].to_numpy())
    directs = [survey["direct"].to_numpy() for survey in tables]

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
    for survey, (estimate, mse) in zip(surveys(len(answers), seed), answers, strict=True):
        ours = fay_herriot(survey).fit().estimates
        gaps = np.abs([ours["estimate"] - estimate, ours["se"] - np.sqrt(mse)]) / ours["se"].to_numpy()
        agreeing.append(bool(gaps.max() < _CLOSE))
    return mean(agreeing)


def against_samplics(quick: bool) -> Row:
    if not util.find_spec("samplics"):
        raise Skipped("samplics is not installed: pip install '.[benchmark]'")
    loop = in_subprocess(samplics_loop, 40 if quick else 600, 0, environment=ONE_BLAS_THREAD)
    rate, share = loop["rate"], in_subprocess(_share_agreeing, loop["answers"], 0)
    check = f"{share:.0%} of surveys within {_CLOSE} se"
    return _loop(rate, share >= 0.95, check)


def jags_loop(count: int) -> Row:
    """A pilot run sets the draws. What difference in ESS remains is taken out of the rate."""
    from benchmarks.jags import jags
    from benchmarks.problem import CHAINS
    from benchmarks.problems.fay_herriot import BUGS, QUANTITIES, jags_input

    entrant, chains = jags(BUGS, jags_input, QUANTITIES, warmup=100), min(cores(), CHAINS)
    tables = surveys(count, seed=0)
    own = [scores.columns(fay_herriot(x).sample(**MCMC, progress=False).draws, QUANTITIES) for x in tables]
    wanted = mean(map(scores.smallest_bulk_ess, own))

    def run(index: int, draws: int) -> tuple[np.ndarray, float, float]:
        """Each chain stands for one replicate of the loop."""
        done = entrant.run(tables[index], chains * draws, index)
        values = scores.columns(done.draws, QUANTITIES)
        ess = mean(scores.smallest_bulk_ess(chain[None]) for chain in values)
        return values, ess, done.seconds + done.compile_seconds

    pilot = MCMC["chains"] * MCMC["draws"]
    draws = round(pilot * wanted / run(0, pilot)[1])
    values, ess, seconds = zip(*(run(index, draws) for index in range(count)), strict=True)
    agreed, gap = scores.agreement(scores.posterior_means(own[0]), scores.posterior_means(values[0]))
    rate = cores() / mean(seconds) * mean(ess) / wanted
    check = f"means within {gap:.1f} MCSE; ESS {wanted:,.0f} and {mean(ess):,.0f} ({draws:,} draws)"
    return _loop(rate, agreed, check)


def against_jags(quick: bool) -> Row:
    if not shutil.which("jags"):
        raise Skipped("`jags` is not installed")
    return in_subprocess(jags_loop, 1 if quick else 4, environment=ONE_BLAS_THREAD)


def _loop(rate: float, agreed: bool, check: str) -> Row:
    return {"rate": rate, "check": check, "faults": [] if agreed else [f"THE ANSWERS DIFFER: {check}"]}
