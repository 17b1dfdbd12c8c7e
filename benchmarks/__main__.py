"""Measure sae-jax and its peers. Exits with 1 if a row or a check fails."""

import argparse
import sys
import traceback
from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from pathlib import Path
from time import perf_counter

from benchmarks import (
    census,
    coverage,
    families,
    glmer,
    maps,
    panels,
    poverty,
    samplers,
    scaling,
    studies,
    wait,
)
from benchmarks.machine import describe
from benchmarks.publish import Results, faults, publish
from benchmarks.section import Row, Section, Skipped

SECTIONS = (
    tuple(
        module.SECTION
        for module in (samplers, panels, maps, wait, scaling, census, poverty, glmer, studies, coverage)
    )
    + families.SECTIONS
)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results/benchmarks"), metavar="FOLDER", help="default: %(default)s")
    add("--only", nargs="+", metavar="PART", help="the rows with this in their names; the others are kept")
    add("--list", action="store_true", help="name the rows, and stop")
    add("--quick", action="store_true", help="a small trial, to see that everything works")
    add("--page", type=Path, nargs="+", default=[], metavar="FILE", help="rewrite these pages' marked tables")
    add("--render", action="store_true", help="measure nothing: write the tables from FOLDER/results.json")
    return parser


def run_case(name: str, case: Callable[[], Row], results: Results) -> str:
    """Measure one row and save it, or why there is none. Return a word on how it went."""
    start, outcome = perf_counter(), "done"
    results.absent.pop(name, None)
    try:
        results.rows[name] = case() | {"wall_seconds": perf_counter() - start, "date": str(date.today())}
    except Skipped as reason:
        outcome = results.absent[name] = f"skipped: {reason}"
    except Exception:
        outcome = results.absent[name] = f"FAILED: {traceback.format_exc().strip()}"
    if name in results.absent:
        results.rows.pop(name, None)
    results.save()
    return outcome


def _trial(case: Callable[[bool], Row], quick: bool) -> Row:
    return case(quick) | {"quick": quick}


def main(argv: Sequence[str] | None = None, sections: Sequence[Section] = SECTIONS) -> int:
    parser = _parser()
    options = parser.parse_args(argv)
    cases = {f"{section.name}/{name}": case for section in sections for name, case in section.cases.items()}
    for part in options.only or []:
        if not any(part in name for name in cases):
            parser.error(f"no row matches {part!r}; --list names them")
    chosen = [name for name in cases if not options.only or any(part in name for part in options.only)]
    if options.list:
        print(*chosen, sep="\n")
        return 0
    for page in options.page:
        if not page.is_file():
            parser.error(f"there is no page {page}")
    results = Results.load(options.out)
    if options.render and not results.rows:
        parser.error(f"{results.file} holds no results to render")

    if not options.render:
        start, machine = perf_counter(), describe()
        kept = results.rows.keys() - set(chosen)
        if kept and (changed := [fact for fact in machine if results.machine.get(fact) != machine[fact]]):
            parser.error(f"{options.out} was measured with another {', '.join(changed)}: choose a new --out")
        results.machine = machine
        try:
            for name in chosen:
                print(f"[{perf_counter() - start:4.0f} s] {name}: ", end="", file=sys.stderr, flush=True)
                print(run_case(name, partial(_trial, cases[name], options.quick), results), file=sys.stderr)
        except KeyboardInterrupt:
            publish(results, sections, [])
            return 130
    print(publish(results, sections, options.page))
    return int(bool(faults(results, sections)))


if __name__ == "__main__":
    sys.exit(main())
