"""An analyst's first two fits, in a process of their own: `python -m benchmarks.analyst CASE FOLDER`.

It prints their seconds. Nothing heavy is imported before the clock starts.
"""

import json
import sys
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple


class Case(NamedTuple):
    title: str
    model: str
    table: str
    formula: str
    options: dict[str, Any]
    method: str = "sample"


_AREAS = "FayHerriot", "areas", "direct ~ x"
_KNOWN = {"variance": "variance"}
_PANEL = _KNOWN | {
    "time": "month",
    "preset": "you-2008",
    "lag_correlations": (0.48, 0.31, 0.21, 0.16, 0.11, 0.1),
}
_POISSON = "Poisson", "counts", "y ~ x1 + x2", {"exposure": "exposure"}
_LOGISTIC = "Logistic", "survey", "y ~ sex + age", {"population": "census", "population_weights": "people"}
CASES = {
    "reml": Case("Fay-Herriot by REML, 117 areas", *_AREAS, _KNOWN, "fit"),
    "mcmc": Case("Fay-Herriot by MCMC, 117 areas", *_AREAS, _KNOWN),
    "yllm": Case("`yllm`, 117 areas", *_AREAS, _KNOWN | {"n": "n", "sampling_variance": "yllm"}),
    "you-2008": Case("`you-2008`, 71 × 6", "TimeSeries", "panel", "direct ~ x", _PANEL),
    "poisson-pql": Case("Poisson by PQL, 117 areas", *_POISSON, "fit"),
    "poisson": Case("Poisson by MCMC, 117 areas", *_POISSON),
    "logistic-pql": Case("Logistic by PQL, 9,000 in 120 areas", *_LOGISTIC, "fit"),
    "logistic": Case("Logistic by MCMC, 9,000 in 120 areas", *_LOGISTIC),
}


def seconds(case: Case, folder: Path, edited: bool) -> float:
    """From the import to the estimates. The edit adds the covariate `z`, and drops three areas."""
    start = perf_counter()
    import pandas as pd

    import sae_jax as sae

    def read(name: str) -> Any:
        table = pd.read_csv(folder / f"{name}.csv")
        return table[~table["area"].isin(sorted(set(table["area"]))[:3])] if edited else table

    options = {name: read(x) if name == "population" else x for name, x in case.options.items()}
    model = getattr(sae, case.model)(case.formula + " + z" * edited, read(case.table), area="area", **options)
    fit = getattr(model, case.method)()
    if not (fit.convergence.converged and len(fit.estimates)):
        raise RuntimeError(f"{case.title} did not converge.")
    return perf_counter() - start


if __name__ == "__main__":
    print(json.dumps([seconds(CASES[sys.argv[1]], Path(sys.argv[2]), edited) for edited in (False, True)]))
