"""Smallest bulk ESS per second: each problem's entrants, each in its own process, beside NUTS."""

import shutil
from collections.abc import Sequence
from functools import partial
from statistics import median

from benchmarks.machine import in_subprocess
from benchmarks.measure import measure_by_name
from benchmarks.output import markdown, ratio
from benchmarks.problem import REFERENCE, Entrant
from benchmarks.problems import all_problems
from benchmarks.scores import agreement, smallest_bulk_ess
from benchmarks.section import Row, Rows, Section, Skipped, shared_file

LEGEND = """\
Bulk ESS is ArviZ's, the smallest over θ, β and the variances. Seconds include warm-up and leave out
compilation, which has its own column. They are medians of 5 runs under a second, of 2 or 3 up to ten
seconds, and otherwise one run. The floor is the seconds that sae-jax's generator takes, on all cores, to
put one normal variate per stored value into the host's memory. Peak MB includes libraries and compiler.
The check compares every posterior mean with that of NUTS, within Monte Carlo error. sae-jax and NUTS ran
on: {devices}."""


def scored(measured: Row) -> Row:
    """A result of `measure` with its ESS. ArviZ is slow to import, so one process scores for all."""
    each = [smallest_bulk_ess(values) for values in measured.pop("slowest")]
    ess = median(each) if min(each) > 0 else 0.0
    return measured | {"each_ess": each, "ess": ess, "ess_per_second": ess / measured["seconds"]}


def run_entrant(problem: str, entrant: Entrant, quick: bool) -> Row:
    if entrant.program and not shutil.which(entrant.program):
        raise Skipped(f"`{entrant.program}` is not installed")
    for name in all_problems()[problem].files:
        shared_file(name)
    return scored(
        in_subprocess(measure_by_name, problem, entrant.name, quick, environment=entrant.environment)
    )


def beside_nuts(results: Sequence[Row]) -> list[Row]:
    """One problem's results with the ratio to NUTS, the largest gap from its means, and any `faults`."""
    reference = next((result for result in results if result["sampler"] == REFERENCE), None)
    rows = []
    for result in results:
        times, gap, faults = None, None, []
        if reference and reference["ess"] > 0:
            times = result["ess_per_second"] / reference["ess_per_second"]
            if result is not reference:
                agrees, gap = agreement(result["means"], reference["means"])
                if not agrees:
                    faults.append(f"MEANS DIFFER by {gap:.1f} MCSE")
        if not result["ess"] > 0:
            faults.append("STUCK OR NOT FINITE")
        if result["recompiled"]:
            faults.append("COMPILED WHILE TIMED")
        kept = {name: value for name, value in result.items() if name != "means"}
        rows.append(kept | {"ratio_to_nuts": times, "largest_gap": gap, "faults": faults})
    return rows


def cells(row: Row) -> dict[str, str]:
    """A row of `beside_nuts` as it is printed."""
    floor, gap = row["floor_seconds"], row["largest_gap"]
    return {
        "Problem": row["problem"],
        "Sampler": row["sampler"],
        "Draws": f"{row['draws']:,}",
        "Bulk ESS": f"{row['ess']:,.0f}",
        "Seconds": f"{row['seconds']:.3f}",
        "Floor": "" if floor is None else f"{floor:.3f}",
        "Compilation": f"{row['compile_seconds']:.1f}",
        "Peak MB": "" if row["peak_megabytes"] is None else f"{row['peak_megabytes']:,.0f}",
        "ESS/s": f"{row['ess_per_second']:,.0f}",
        "× NUTS": ratio(row["ratio_to_nuts"]),
        "Check": "; ".join(row["faults"]) or ("" if gap is None else "means agree"),
    }


def compared(rows: Rows) -> list[Row]:
    """`beside_nuts` for every problem that has been measured."""
    problems: dict[str, list[Row]] = {}
    for row in SECTION.own(rows).values():
        problems.setdefault(row["problem"], []).append(row)
    return [row for results in problems.values() for row in beside_nuts(results)]


def text(rows: Rows) -> str:
    table = compared(rows)
    devices = dict.fromkeys(row["device"] for row in table if row["peak_megabytes"] is not None)
    return f"{markdown(list(map(cells, table)))}\n\n{LEGEND.format(devices=', '.join(devices))}"


def faults(rows: Rows) -> list[str]:
    return [
        f"{row['problem']}, {row['sampler']}: {fault}" for row in compared(rows) for fault in row["faults"]
    ]


_CASES = {
    f"{name}/{entrant.name}": partial(run_entrant, name, entrant)
    for name, problem in all_problems().items()
    for entrant in problem.entrants
}
SECTION = Section("samplers", "Samplers", _CASES, text, faults)
