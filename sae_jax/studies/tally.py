"""The running totals of a study, and the saved parts that go into them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from sae_jax.errors import listing, warn
from sae_jax.studies import metrics, ranges
from sae_jax.studies.folder import Folder, read_part, set_aside
from sae_jax.studies.manifest import Run
from sae_jax.studies.result import Study
from sae_jax.studies.work import Part


class Tally:
    """One frame of totals for each scenario, however many parts are added."""

    def __init__(self) -> None:
        self.totals: dict[int, pd.DataFrame] = {}
        self.notes: list[str] = []

    def add(self, part: Part, totals: pd.DataFrame) -> None:
        before = self.totals.get(part.scenario)
        self.totals[part.scenario] = totals if before is None else metrics.add(before, totals)

    def warn(self, message: str) -> None:
        self.notes.append(warn(message))

    def result(self, description: dict[str, Any]) -> Study:
        return Study(description | {"warnings": [*self.notes, *description["warnings"]]}, self.totals)

    def gather(self, folders: Sequence[Folder], spans: Sequence[Part], *, mend: bool) -> list[Part]:
        """Add the saved parts within the spans, one span a scenario. Returns the replicates still lacking."""
        whole: dict[int, dict[Part, Path]] = defaultdict(dict)
        damaged = []
        for folder in folders:
            for part, path in folder.files():
                if part.scenario < len(spans) and ranges.within(part, spans[part.scenario]):
                    if folder.is_whole(part, path):
                        whole[part.scenario][part] = path
                    else:
                        damaged.append(path)
        if damaged:
            for path in damaged if mend else ():
                set_aside(path)
            fate = "set aside, and their replicates are run again" if mend else "left out"
            self.warn(f"Truncated or corrupt files were {fate}: {listing(sorted(damaged), 3)}.")
        lacking: list[Part] = []
        for span in spans:
            chosen = ranges.disjoint(whole[span.scenario])
            for part in chosen:
                self.add(part, read_part(whole[span.scenario][part]))
            lacking += ranges.gaps(span, chosen)
        return lacking

    def compare_libraries(self, runs: Iterable[Run]) -> None:
        seen: dict[str, set[str]] = defaultdict(set)
        for run in runs:
            for name, version in run.libraries.items():
                seen[name].add(version)
        if mixed := [f"{name} {' and '.join(sorted(each))}" for name, each in seen.items() if len(each) > 1]:
            self.warn(
                f"This study was run with more than one version of its libraries ({listing(mixed)}), "
                "so a fresh run may not repeat it exactly."
            )
