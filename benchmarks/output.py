"""Results as a Markdown table on the terminal, and as JSON."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    """A table with aligned columns. Those that start with a digit in the first row go to the right."""
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    align = {name: ">" if cell[:1].isdigit() else "<" for name, cell in rows[0].items()}
    header = {name: name for name in widths}
    rule = {name: "-" * (width - 1) + (":" if align[name] == ">" else "-") for name, width in widths.items()}
    return "\n".join(
        "| " + " | ".join(f"{row[name]:{align[name]}{width}}" for name, width in widths.items()) + " |"
        for row in (header, rule, *rows)
    )


def publish(
    machine: Mapping[str, str],
    table: Sequence[Mapping[str, str]],
    legend: str,
    results: Sequence[Mapping[str, Any]],
    file: Path | None,
) -> None:
    """Print the table with its legend and machine; write the unrounded results to `file` if one is given."""
    facts = "; ".join(f"{name}: {value}" for name, value in machine.items())
    if table:
        print(markdown(table), legend, facts, sep="\n\n")
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"machine": machine, "results": results}, indent=2) + "\n")
