"""Numbers and tables as Markdown."""

from collections.abc import Mapping, Sequence


def markdown(rows: Sequence[Mapping[str, str]]) -> str:
    """A table with aligned columns. Those whose cells start with digits go to the right."""
    widths = {name: max(len(name), *(len(row[name]) for row in rows)) for name in rows[0]}
    align = {name: ">" if all((row[name] or "0")[0].isdigit() for row in rows) else "<" for name in widths}
    header = {name: name for name in widths}
    rule = {name: "-" * (width - 1) + (":" if align[name] == ">" else "-") for name, width in widths.items()}
    return "\n".join(
        "| " + " | ".join(f"{row[name]:{align[name]}{width}}" for name, width in widths.items()) + " |"
        for row in (header, rule, *rows)
    )


def ratio(value: float | None) -> str:
    """About three figures, and nothing for None."""
    return "" if value is None else f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2}f}"
