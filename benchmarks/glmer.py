"""The mixed logistic fit beside lme4's glmer, on the same unit records."""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import sae_jax as sae
from benchmarks.compilation import watch_compilation
from benchmarks.machine import PATIENCE, fresh
from benchmarks.output import markdown, ratio
from benchmarks.section import Row, Rows, Section, Skipped, repeated

FORMULA = "unemployed ~ sex + age + diploma + nationality"
LEVELS = {"sex": 2, "age": 6, "diploma": 5, "nationality": 3}
TOLERANCE = 0.02  # of a standard error: glmer stops when its deviance changes little
LEGEND = (
    "Seconds from a frame of unit records to the fit; for sae-jax, with every area's estimate and its error. "
    "Compiling is paid once for each shape of data, and is left out of the other columns."
)
_R = """
arguments <- commandArgs(TRUE)
suppressMessages(library(lme4))
units <- read.csv(arguments[1], stringsAsFactors = TRUE)
seconds <- system.time(fit <- glmer(as.formula(arguments[2]), units, binomial))[["elapsed"]]
values <- c(seconds = seconds, fixef(fit), area_variance = VarCorr(fit)$area[1])
write.csv(data.frame(value = values), stdout())
"""


def unit_records(respondents: int, areas: int) -> pd.DataFrame:
    """A labour force survey with areas of uneven size, and an area variance near Ardilly's 0.082."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(size=areas)
    area = rng.choice(areas, respondents, p=sizes / sizes.sum())
    frame, eta = pd.DataFrame({"area": area}), -2.5 + 0.3 * rng.normal(size=areas)[area]
    for name, count in LEVELS.items():
        level = rng.integers(count, size=respondents)
        frame[name] = np.array(list("abcdef"))[level]
        eta += 0.4 * rng.normal(size=count)[level]
    return frame.assign(unemployed=rng.binomial(1, 1 / (1 + np.exp(-eta))))


def time_ours(units: pd.DataFrame, quick: bool) -> tuple[pd.DataFrame, Row]:
    """The parameters, and the median time after a first run. The sample serves as the population too."""
    population = units.drop(columns="unemployed")

    def timed() -> tuple[sae.Fit, float]:
        start = time.perf_counter()
        fit = sae.Logistic(FORMULA, units, area="area", population=population).fit("laplace")
        return fit, time.perf_counter() - start

    with watch_compilation() as compilation:
        fit, _ = timed()
    seconds = repeated(lambda: timed()[1], quick)
    return fit.parameters, {"fitter": "sae-jax", "seconds": seconds, "compiling": compilation.seconds}


def has_glmer() -> bool:
    probe = ["Rscript", "-e", "library(lme4)"]
    return bool(shutil.which("Rscript")) and subprocess.run(probe, capture_output=True).returncode == 0


def time_glmer(units: pd.DataFrame) -> tuple[pd.Series, Row]:
    """The parameters under R's names, and the time of the call to glmer alone."""
    with tempfile.TemporaryDirectory() as folder:
        script, data, answer = (Path(folder, name) for name in ("fit.R", "units.csv", "answer.csv"))
        script.write_text(_R)
        units.to_csv(data, index=False)
        with answer.open("w") as stream:
            subprocess.run(
                ["Rscript", script, data, f"{FORMULA} + (1 | area)"],
                stdout=stream,
                check=True,
                timeout=PATIENCE,
            )
        values = pd.read_csv(answer, index_col=0)["value"]
    return values.drop("seconds"), {"fitter": "glmer", "seconds": float(values["seconds"]), "compiling": 0.0}


def largest_difference(ours: pd.DataFrame, theirs: pd.Series) -> float:
    """Over the parameters, in standard errors."""
    names = ours.index.str.replace(r"\[T\.|\]", "", regex=True).str.replace("Intercept", "(Intercept)")
    return float(
        np.max(np.abs(ours["estimate"].to_numpy() - theirs[names].to_numpy()) / ours["se"].to_numpy())
    )


def compare(quick: bool) -> Row:
    respondents, areas = (1000, 20) if quick else (10_000, 348)
    units = unit_records(respondents, areas)
    (parameters, ours), (values, theirs) = time_ours(units, quick), time_glmer(units)
    difference = largest_difference(parameters, values)
    faults = [] if difference <= TOLERANCE else [f"THE FITS DIFFER by {difference:.2g} standard errors"]
    sizes = {"respondents": respondents, "areas": areas}
    return sizes | {"fitters": [ours, theirs], "largest_difference": difference, "faults": faults}


def text(rows: Rows) -> str:
    (row,) = SECTION.own(rows).values()
    table = [
        {
            "Fitter": result["fitter"],
            "Seconds": f"{result['seconds']:.3f}",
            "Compilation": f"{result['compiling']:.1f}",
            "× sae-jax": ratio(result["seconds"] / row["fitters"][0]["seconds"]),
        }
        for result in row["fitters"]
    ]
    return (
        f"{markdown(table)}\n\n{row['respondents']:,} respondents in {row['areas']} areas. {LEGEND} "
        f"The parameters differ by at most {row['largest_difference']:.1g} standard errors."
    )


def _case(quick: bool) -> Row:
    if not has_glmer():  # asked here, since an exception in the fresh process counts as a failure
        raise Skipped("glmer needs Rscript and the package lme4")
    return fresh(compare)(quick)


SECTION = Section("glmer", "Beside glmer", {"logistic": _case}, text)
