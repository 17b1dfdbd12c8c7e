"""Smallest bulk ESS per second of sae-jax and its peers. Exits with 1 if an entrant or a check fails."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.comparison import beside_nuts, cells, run_entrants
from benchmarks.machine import describe
from benchmarks.output import publish
from benchmarks.problems import all_problems

LEGEND = """Bulk ESS is ArviZ's, the smallest over θ, β and the variances. Seconds include warm-up and leave
out compilation, which has its own column, in seconds. Figures are medians of {repeats} timed run(s).
Peak MB is the resident size of the process through its first run, libraries and compiler included.
The check compares every posterior mean with that of NUTS, within Monte Carlo error (MCSE)."""


def main(argv: Sequence[str] | None = None) -> int:
    problems = all_problems()
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", help=f"any part of: {', '.join(problems)}")
    parser.add_argument("--repeats", type=int, metavar="N", help="timed runs of each entrant (default 3)")
    parser.add_argument("--quick", action="store_true", help="a trial: a fifth of the draws, one timed run")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")
    options = parser.parse_args(argv)
    repeats = (1 if options.quick else 3) if options.repeats is None else options.repeats
    if repeats < 1:
        parser.error("--repeats must be at least 1")
    for part in options.only or []:
        if not any(part in name for name in problems):
            parser.error(f"no problem matches {part!r}; the problems are {', '.join(problems)}")

    machine = describe()
    rows, failures = [], 0
    for name, problem in problems.items():
        if not options.only or any(part in name for part in options.only):
            results, failed = run_entrants(problem, repeats, draw_share=0.2 if options.quick else 1.0)
            rows += beside_nuts(results)
            failures += failed
    legend = LEGEND.format(repeats=repeats)
    if options.quick:
        legend += "\nThis is a quick trial: warm-up weighs more than in the full run, so do not quote it."
    publish(machine, [cells(row) for row in rows], legend, rows, options.json)
    return int(failures > 0 or any(row["faults"] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
