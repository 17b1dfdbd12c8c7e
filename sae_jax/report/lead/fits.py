"""The lead of one fit: what was estimated, the gain in precision, and what can be published."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.checks.precision import cv_limits
from sae_jax.data.columns import quantity_key
from sae_jax.errors import InputError
from sae_jax.report.attempts import or_none
from sae_jax.report.lead.concerns import checked, of_checks, of_estimates
from sae_jax.report.lead.parts import Lead
from sae_jax.report.plots.canvas import cross_section, period_name
from sae_jax.report.precision import Precision, is_direct, precision_of
from sae_jax.report.verdicts import Check, was_fitted
from sae_jax.report.wording import counted, joined, percent, place_noun, row_names, row_noun
from sae_jax.results.fit import Fit, record_of
from sae_jax.results.indicators import chosen_in, names_in, one
from sae_jax.results.text import heading, number

_NO_ERRORS = (
    "The fit has no standard errors, so neither its precision nor what can be published can be judged."
)
_OWN_DIRECT = "The fit's direct estimates are these same figures, so there is no gain in precision to state."
_NOT_COMPARED = "No estimate has a direct one with an error above 0, so no gain in precision can be stated."


def of_fit(fit: Fit, checks: list[Check], thresholds: Any) -> Lead:
    each = {name: precision_of(one(fit, name), thresholds) for name in or_none(names_in(fit))}
    rows, first = fit.estimates, next(iter(each.values()))
    several, key = len(each) > 1, quantity_key(rows) or ""
    paragraphs = [" ".join(_estimated(fit, ranged=not several))]
    if not fit.convergence.converged:
        paragraphs.insert(0, "The fit did not converge, so none of the figures below can be relied on.")
    can = "can be published" if fit.convergence.converged else "would pass"
    if not any(own.has_errors for own in each.values()):
        paragraphs.append(_NO_ERRORS)
    elif several:
        paragraphs.append(_OWN_DIRECT if is_direct(rows) else _gain_of_each(each, key))
        paragraphs.append(f"{_published_of_each(each, key, can)} {rule_in_words(thresholds)}")
    else:
        paragraphs.append(_OWN_DIRECT if is_direct(rows) else _gain(first))
        paragraphs.append(" ".join([*_published(fit, first, can), rule_in_words(thresholds)]))
    table = pd.DataFrame([{key.capitalize(): name} | figures_of(own) for name, own in each.items()])
    concerns = [*of_checks(checks), *of_estimates(each)]
    return Lead(paragraphs, table if several else None, concerns, checked(checks))


def _estimated(fit: Fit, ranged: bool) -> Iterator[str]:
    rows, settings = fit.estimates, fit.settings
    names = names_in(fit) or ([chosen[1]] if (chosen := chosen_in(settings)) else [])
    text = "This report gives estimates" + (f" of {joined(names, 12)}" if names else "")
    text += f" for {counted(rows['area'].nunique(), place_noun(rows))}"
    if "time" in rows:
        text += f" in {counted(rows['time'].nunique(), 'period')}"
    if len(rows) > rows["area"].nunique():
        text += f", {len(rows):,} in all"
    yield f"{text}, {_source(fit)}."
    if settings.get("poverty_line") is not None:
        yield f"The poverty line is {settings['poverty_line']:,.7g}."
    if settings.get("adjustments"):
        yield "They were then adjusted."
        yield from settings["adjustments"]
    if ranged and len(known := rows[np.isfinite(rows["estimate"])]):
        ends = known.iloc[[known["estimate"].argmin(), known["estimate"].argmax()]]
        noun = place_noun(rows).split()[0]
        low, high = (
            f"{number(x)} ({noun} {name})" for x, name in zip(ends["estimate"], row_names(ends), strict=True)
        )
        yield f"The estimates run from {low} to {high}." if len(known) > 1 else f"The estimate is {low}."
    if 0 < (outside := int((~rows["in_sample"]).sum())) < len(rows):
        whole = counted(len(rows), "estimate" if names_in(fit) else row_noun(rows))
        verb = "is" if outside == 1 else "are"
        yield f"Of the {whole}, {outside:,} {verb} predicted from the model alone."
    if "stands_out" in rows and len(outlying := rows["area"][rows["stands_out"].eq(True)].unique()):
        yield f"The model finds that these stand out: {joined(outlying, 10)}."


def _source(fit: Fit) -> str:
    if not was_fitted(fit):
        return "as they were given in a table"
    model, formula = fit.settings["model"], fit.settings.get("formula")
    method = heading(record_of(fit))[0].partition(":")[0].removeprefix(f"{model} by ")
    response = "direct" if "formulas" in fit.settings or not formula else formula.partition("~")[0].strip()
    of = "" if response == "direct" else f" of “{response}”"
    return f"from the {model.removesuffix(' model')} model{of}, fitted by {method}"


def _gain(own: Precision) -> str:
    if not own.compared:
        return _NOT_COMPARED
    noun, left_out = row_noun(own.rows), len(own.rows) - own.compared
    than = "as" if own.change.endswith("same") else "than"
    text = (
        f"{'Precision was lost: the' if own.lost else 'The'} standard error is typically {own.change} {than} "
        f"that of the direct estimate, and is smaller for {own.improved:,} of {counted(own.compared, noun)}. "
        f"The median coefficient of variation (CV) is {percent(own.cv)}, against {percent(own.direct_cv)} "
        "for the direct estimates."
    )
    if left_out:
        text += f" This leaves out {counted(left_out, noun)} with no direct estimate in the fit, or with an "
        text += "error that is missing or a direct error of 0."
    return text


def _gain_of_each(each: dict[Any, Precision], key: str) -> str:
    compared = sorted((name for name in each if each[name].compared), key=lambda name: each[name].ratio)
    if not compared:
        return _NOT_COMPARED
    best, worst = compared[0], compared[-1]
    text = (
        f"Beside that of the direct estimate, the standard error is typically {each[best].change} for {best}"
    )
    if len(compared) > 1:
        text += f" and {each[worst].change} for {worst}"
    if len(compared) > 2:
        text += f", with the other {key}s between"
    text += "."
    if any(each[name].compared < len(each[name].rows) for name in compared):
        text += " Only estimates that have a direct one with an error above 0 are compared."
    lacking = [name for name in each if name not in compared]
    return text + (f" There are no errors to compare for {joined(lacking)}." if lacking else "")


def _published(fit: Fit, own: Precision, can: str) -> Iterator[str]:
    publish, caution, suppress = map(own.flagged, ("publish", "caution", "suppress"))
    text = f"Of the {counted(len(own.rows), row_noun(own.rows))}, {publish:,} {can}"
    text += f" with no caution and {caution:,} with one" if caution else ""
    yield f"{text}; {f'{suppress:,}' if suppress else 'none'} must be suppressed."
    if own.direct_published is not None and not is_direct(own.rows):
        yield f"Of the direct estimates, {own.direct_published:,} would pass with no caution."
    if "time" in own.rows:
        with contextlib.suppress(InputError):  # a table's periods may have no order
            latest = own.rows.iloc[cross_section(fit, None)[0].index]
            yield (
                f"In the latest period ({period_name(latest['time'].iloc[0])}), "
                f"{(latest['flag'] == 'publish').sum():,} of {counted(len(latest), place_noun(latest))} "
                f"{can} with no caution."
            )


def _published_of_each(each: dict[Any, Precision], key: str, can: str) -> str:
    def passing(name: str) -> str:
        rows = each[name].rows
        return f"{each[name].flagged('publish'):,} of {counted(len(rows), row_noun(rows))}"

    names = sorted(each, key=lambda name: -each[name].flagged("publish"))
    if len(set(map(passing, names))) == 1:
        return f"For each {key}, {passing(names[0])} {can} with no caution."
    text = (
        f"With no caution, {passing(names[0])} {can} for {names[0]} and {passing(names[-1])} for {names[-1]}"
    )
    return f"{text}, with the other {key}s between." if len(names) > 2 else f"{text}."


def rule_in_words(thresholds: Any) -> str:
    caution, most = (f"{100 * limit:g}%" for limit in cv_limits(thresholds))
    rule = f"The rule “{thresholds}”" if isinstance(thresholds, str) else "The chosen rule"
    if caution == most:
        return f"{rule} suppresses a CV above {most}."
    return f"{rule} adds a caution to a CV above {caution}, and suppresses one above {most}."


def figures_of(own: Precision) -> dict[str, str]:
    """A row of the lead's table."""
    estimates, apart = own.rows["estimate"], not is_direct(own.rows)
    return {
        "Publish": f"{own.flagged('publish'):,}",
        "Caution": f"{own.flagged('caution'):,}",
        "Suppress": f"{own.flagged('suppress'):,}",
        "Standard error, beside direct": own.change if apart else "-",
        "Median CV": percent(own.cv),
        "Median direct CV": percent(own.direct_cv),
        "Rows compared": f"{own.compared:,}",
        "Lowest estimate": number(estimates.min()),
        "Highest estimate": number(estimates.max()),
    }
