"""What a section of the benchmark is, and how often a measurement is repeated."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

Row = dict[str, Any]
Rows = Mapping[str, Row]


class Skipped(Exception):
    """A peer is not installed, or a file of real data is not there."""


def shared_file(name: str) -> Path:
    if not (file := Path(os.environ.get("SAE_JAX_SHARED", ""), "data", name)).is_file():
        raise Skipped(f"SAE_JAX_SHARED does not name a folder with data/{name}")
    return file.resolve()


@dataclass(frozen=True)
class Section:
    """`cases` measure a row each, and take `quick`. `text` makes Markdown of the rows, given by full name.

    A row may list its `faults`. `faults` finds any more, which show only between rows.
    """

    name: str
    title: str
    cases: Mapping[str, Callable[[bool], Row]]
    text: Callable[[Rows], str]
    faults: Callable[[Rows], list[str]] = lambda rows: []

    def own(self, rows: Rows) -> dict[str, Row]:
        """This section's rows, in the order of its cases."""
        return {case: rows[name] for case in self.cases if (name := f"{self.name}/{case}") in rows}


def enough(seconds: list[float], quick: bool) -> bool:
    """Whether to stop timing: after 5 runs under a second, 3 under four, 2 under ten, or else 1."""
    if not seconds:
        return False
    cost = median(seconds)
    return quick or len(seconds) >= (5 if cost < 1 else 3 if cost < 4 else 2 if cost < 10 else 1)


def repeated(run: Callable[[], float], quick: bool) -> float:
    """The median of the seconds that `run` reports."""
    seconds: list[float] = []
    while not enough(seconds, quick):
        seconds.append(run())
    return median(seconds)
