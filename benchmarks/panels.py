"""Hard and long panels, each sampled with the default settings in a new process."""

from functools import partial
from time import perf_counter
from typing import Any

from benchmarks import simulated
from benchmarks.machine import in_subprocess, peak_megabytes
from benchmarks.output import markdown
from benchmarks.section import Row, Rows, Section

_SEASONAL: dict[str, Any] = {"link": "logit", "trend": "local-linear", "seasonal": 12}
PANELS = simulated.HARD_PANELS | {"seasonal-51x288": (partial(simulated.seasonal_panel, 288), _SEASONAL)}


def measure(name: str, quick: bool) -> Row:
    import sae_jax as sae

    simulate, options = PANELS[name]
    data, start = simulate().query(f"month <= {24 if quick else 288}"), perf_counter()
    columns: dict[str, Any] = {"area": "area", "time": "month", "variance": "variance"}
    fit = sae.TimeSeries(
        "direct ~ x", data, lag_correlations=simulated.LAG_CORRELATIONS, **columns | options
    ).sample()
    verdict, rows = fit.convergence, len(fit.estimates)
    return {
        "rows": rows,
        "draws": fit.settings["chains"] * fit.settings["draws"],
        "ess": float(verdict.table["ess_bulk"].min()),
        "rhat": verdict.max_rhat,
        "seconds": perf_counter() - start,
        "peak_megabytes": peak_megabytes(),
        "faults": [] if verdict.converged else ["NOT CONVERGED"],
    }


def text(rows: Rows) -> str:
    return markdown(
        [
            {
                "Panel": name,
                "Rows": f"{row['rows']:,}",
                "Draws": f"{row['draws']:,}",
                "Least bulk ESS": f"{row['ess']:,.0f}",
                "Of the draws": f"{row['ess'] / row['draws']:.0%}",
                "Largest R̂": f"{row['rhat']:.3f}",
                "Seconds": f"{row['seconds']:.0f}",
                "Peak MB": f"{row['peak_megabytes']:,.0f}",
                "Converged": "no" if row["faults"] else "yes",
            }
            for name, row in SECTION.own(rows).items()
        ]
    )


SECTION = Section(
    "panels", "Hard and long panels", {name: partial(in_subprocess, measure, name) for name in PANELS}, text
)
