"""What needs attention in a fit's checks and estimates."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any

import pandas as pd

from sae_jax.report.attempts import broke
from sae_jax.report.lead.parts import Concern, about
from sae_jax.report.precision import ROUNDING, Precision
from sae_jax.report.verdicts import Check
from sae_jax.report.wording import counted, joined, row_names, row_noun

_TOLD_APART = 2  # indicators with one fault; more share a sentence
_NO_ERRORS = "With no standard errors, every estimate is flagged “suppress”."


def of_checks(checks: list[Check]) -> Iterator[Concern]:
    for title, group in groupby(checks, lambda check: check.title):
        same = list(group)
        faults = {x.indicator: x.outcome.fault for x in same if x.outcome and x.outcome.passed is False}
        if len(faults) > _TOLD_APART:
            yield Concern(f"The check “{title}” was not passed for {joined(faults, 12)}.", "checks")
        else:
            yield from (Concern(about(name, fault), "checks") for name, fault in faults.items())
        if any(broke(check.notes) for check in same):
            yield Concern(f"The check “{title}” met an error.", "checks")


def checked(checks: list[Check]) -> str:
    """The checks that passed and those that did not run, with the indicators unless it is so for all."""
    sentences = []
    for verdict, opening in (("Passed", "Checks passed"), ("Not run", "Not run")):
        titles = []
        for title, group in groupby(checks, lambda check: check.title):
            same = list(group)
            if names := [check.indicator for check in same if check.verdict == verdict]:
                titles.append(title if len(names) == len(same) else f"{title} ({joined(names, 12)})")
        if titles:
            sentences.append(f"{opening}: {'; '.join(titles)}.")
        elif verdict == "Passed":
            sentences.append("No check was passed.")
    return " ".join(sentences)


def of_estimates(each: dict[Any, Precision]) -> Iterator[Concern]:
    """Of each indicator or fit, by its name; or of the only one, under None."""
    if not any(own.has_errors for own in each.values()):
        yield Concern(_NO_ERRORS, "estimates")
        return
    for name, own in each.items():
        yield from (Concern(about(name, text), "estimates") for text in _faults(own))
    suppressed = {name: own for name, own in each.items() if own.has_errors and own.flagged("suppress")}
    if len(suppressed) > _TOLD_APART:
        counts = (f"{own.flagged('suppress'):,} for {name}" for name, own in suppressed.items())
        yield Concern(f"Estimates must be suppressed: {joined(counts, 12)}.", "estimates")
        return
    for name, own in suppressed.items():
        rows = own.rows[own.rows["flag"] == "suppress"]
        yield Concern(about(name, f"Suppress {_named(rows)}."), "estimates")


def _named(rows: pd.DataFrame) -> str:
    return f"{counted(len(rows), row_noun(rows))} ({joined(row_names(rows), 3 if 'time' in rows else 6)})"


def _faults(own: Precision) -> Iterator[str]:
    rows = own.rows
    if not own.has_errors:
        yield _NO_ERRORS
        return
    if own.lost:
        yield f"The standard error is typically {own.change} than that of the direct estimate."
    if len(unknown := rows[rows["cv"].isna()]):
        yield f"There is no CV for {_named(unknown)}, which the rule therefore suppresses."
    if len(exact := rows[rows["cv"] < ROUNDING]):
        yield (
            f"The standard error is 0 for {_named(exact)}. That passes any rule, but is right only where the "
            "value is known exactly."
        )
    if rows["estimate"].min() < 0 < rows["estimate"].max():
        yield "The estimates have both signs. Near 0 even a good estimate has a large CV: read the intervals."
