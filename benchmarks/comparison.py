"""Run a problem's entrants one after another, and set each beside NUTS."""

import shutil
import sys
from collections.abc import Sequence
from typing import Any

from benchmarks.machine import in_subprocess
from benchmarks.problem import REFERENCE, Problem
from benchmarks.scores import agreement

Result = dict[str, Any]


def run_entrants(problem: Problem, repeats: int, draw_share: float) -> tuple[list[Result], int]:
    """The results of the entrants that finished, each in its own process, and the number that failed."""
    results, failures = [], 0
    for entrant in problem.entrants:
        label = f"{problem.name}: {entrant.name}"
        if entrant.program and not shutil.which(entrant.program):
            print(f"{label} is skipped, because `{entrant.program}` is not installed", file=sys.stderr)
            continue
        print(label, file=sys.stderr)
        arguments = (problem.name, entrant.name, repeats, draw_share)
        try:
            results.append(in_subprocess("benchmarks.measure", "measure_by_name", *arguments))
        except RuntimeError as error:
            print(error, file=sys.stderr)
            failures += 1
    return results, failures


def beside_nuts(results: Sequence[Result]) -> list[Result]:
    """One problem's results with the ratio to NUTS, the largest gap from its means, and any `faults`."""
    reference = next((result for result in results if result["sampler"] == REFERENCE), None)
    rows = []
    for result in results:
        ratio, gap, faults = None, None, []
        if reference and reference["ess"] > 0:
            ratio = result["ess_per_second"] / reference["ess_per_second"]
            if result is not reference:
                agrees, gap = agreement(result["means"], reference["means"])
                if not agrees:
                    faults.append(f"MEANS DIFFER by {gap:.1f} MCSE")
        if not result["ess"] > 0:
            faults.append("STUCK OR NOT FINITE")
        if result["recompiled"]:
            faults.append("COMPILED WHILE TIMED")
        kept = {name: value for name, value in result.items() if name != "means"}
        rows.append(kept | {"ratio_to_nuts": ratio, "largest_gap": gap, "faults": faults})
    return rows


def cells(row: Result) -> dict[str, str]:
    """A row of `beside_nuts` as it is printed."""
    ratio, gap = row["ratio_to_nuts"], row["largest_gap"]
    return {
        "Problem": row["problem"],
        "Sampler": row["sampler"],
        "Draws": f"{row['draws']:,}",
        "Bulk ESS": f"{row['ess']:,.0f}",
        "Seconds": f"{row['seconds']:.3f}",
        "Compilation": f"{row['compile_seconds']:.1f}",
        "Peak MB": "" if row["peak_megabytes"] is None else f"{row['peak_megabytes']:,.0f}",
        "ESS/s": f"{row['ess_per_second']:,.0f}",
        "× NUTS": "" if ratio is None else f"{ratio:.1f}" if ratio >= 10 else f"{ratio:.2f}",
        "Check": "; ".join(row["faults"]) or ("" if gap is None else "means agree"),
    }
