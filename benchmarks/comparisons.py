"""The tables of docs/comparisons.md: ``python benchmarks/comparisons.py you-2022 bonnery ardilly``.

Each is a shipped study file. Ardilly's gains two estimators that are functions, which a file cannot hold.
"""

import sys
import time
from functools import partial

import pandas as pd

import sae_jax as sae
from sae_jax.results.text import number
from sae_jax.studies import study_file

METRICS = {
    "you-2022": ("relative_error", "cv", "rmse", "coverage"),
    "bonnery": ("rasd", "rrasd", "vr", "risel"),
    "ardilly": ("rmse", "relative_error", "bias", "coverage"),
}


def greg(zones: pd.DataFrame, sample: pd.DataFrame) -> pd.DataFrame:
    means = zones[["area", "registered", "young"]]
    return sae.greg("unemployed ~ registered + young", sample, area="area", population=means, min_n=50)


def poisson(zones: pd.DataFrame, sample: pd.DataFrame) -> pd.DataFrame:
    """The model of estimated counts, brought back to shares."""
    counts = zones.assign(
        count=zones["size"] * zones["area"].map(sample.groupby("area")["unemployed"].mean())
    )
    model = sae.Poisson(
        "count ~ registered + young", counts, area="area", exposure="size", overdispersion=True
    )
    return model.fit().estimates[["estimate", "se", "lower", "upper"]].div(zones["size"], axis=0)


def table(name: str) -> str:
    keywords = study_file.read(name)
    if name == "ardilly":
        zones = sae.datasets.simulated_zones()
        keywords["estimators"] |= {"GREG": partial(greg, zones), "Poisson": partial(poisson, zones)}
    columns = (*METRICS[name], "failed", "unconverged")
    lines = [("Estimator", *columns), ["---"] * (1 + len(columns))]
    for label, row in sae.study(**keywords).summary.iterrows():
        cells = [f"{number(row[m])} ({row[f'{m}_mcse']:.2g})" for m in METRICS[name]]
        lines.append((str(label), *cells, f"{row['failed']:.0f}", f"{row['unconverged']:.0f}"))
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    for study in sys.argv[1:]:
        start = time.process_time()
        print(f"{table(study)}\n{study}: {time.process_time() - start:.0f} CPU seconds\n", flush=True)
