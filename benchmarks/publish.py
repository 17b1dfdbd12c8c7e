"""The results on disk: results.json, results.md, the figure, and the tables in pages of the manual."""

import json
import re
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.figure import draw
from benchmarks.samplers import compared
from benchmarks.section import Row, Section

TRIAL = "Some of these rows are from a quick trial: do not quote them."


@dataclass
class Results:
    """The rows by name, and for each row that is `absent` the reason."""

    file: Path
    machine: dict[str, str] = field(default_factory=dict)
    rows: dict[str, Row] = field(default_factory=dict)
    absent: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls, folder: Path) -> "Results":
        file = folder / "results.json"
        return cls(file, **json.loads(file.read_text())) if file.exists() else cls(file)

    def save(self) -> None:
        """Replace the file in one step, so that an interruption loses nothing."""
        self.file.parent.mkdir(parents=True, exist_ok=True)
        draft = self.file.with_suffix(".part")
        draft.write_text(json.dumps({"machine": self.machine, "absent": self.absent, "rows": self.rows}))
        draft.replace(self.file)


def faults(results: Results, sections: Sequence[Section]) -> list[str]:
    """The rows that failed, and the checks."""
    failed = [name for name, reason in results.absent.items() if reason.startswith("FAILED")]
    found = [f"{name}: FAILED: {results.absent[name].splitlines()[-1]}" for name in failed]
    found += [f"{name}: {fault}" for name, row in results.rows.items() for fault in row.get("faults", [])]
    return found + [fault for section in sections for fault in section.faults(results.rows)]


def rewrite(page: str, blocks: Mapping[str, str]) -> str:
    """Put each block between its `<!-- name -->` and the next `<!-- end -->`."""

    def replace(found: re.Match) -> str:
        return f"<!-- {found[1]} -->\n\n{blocks[found[1]]}\n\n<!-- end -->"

    # A block never reaches past another marker, so a missing end swallows no prose.
    return re.sub(rf"<!-- ({'|'.join(blocks)}) -->(?:(?!<!--).)*<!-- end -->", replace, page, flags=re.DOTALL)


def publish(results: Results, sections: Sequence[Section], pages: Sequence[Path]) -> str:
    """Write results.md and the figure, bring `pages` up to date, and return the Markdown."""
    facts = "; ".join(f"{name}: {value}" for name, value in results.machine.items())
    blocks, parts = {"machine": f"Measured with {facts}."}, ["# Benchmarks"]
    parts.append(blocks["machine"])
    for section in sections:
        if own := section.own(results.rows):
            note = f"\n\n{TRIAL}" * any(row["quick"] for row in own.values())
            blocks[section.name] = section.text(results.rows) + note
            parts += [f"## {section.title}", blocks[section.name]]
    skipped = [f"{name}: {reason}" for name, reason in results.absent.items() if reason.startswith("skipped")]
    if notes := faults(results, sections) + skipped:
        parts += ["## Failed or skipped", "\n".join(f"- {note}" for note in notes)]
    ratios = [row for row in compared(results.rows) if row["ratio_to_nuts"]]
    figure = results.file.with_name("performance.png")
    parts += [f"![Each sampler's ratio to NUTS]({figure.name})"] * bool(ratios)
    text = "\n\n".join(parts)
    results.file.with_suffix(".md").write_text(text + "\n", encoding="utf-8")
    if ratios:
        draw(ratios, results.machine, figure)
    for page in pages:
        page.write_text(written := rewrite(page.read_text(encoding="utf-8"), blocks), encoding="utf-8")
        beside = page.with_suffix(".png")
        if ratios and f"]({beside.name})" in written and beside.resolve() != figure.resolve():
            shutil.copyfile(figure, beside)
    return text
