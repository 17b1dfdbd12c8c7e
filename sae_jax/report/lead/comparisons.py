"""The lead of a comparison of fits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import quantity_key
from sae_jax.report.attempts import or_none
from sae_jax.report.lead.concerns import of_estimates
from sae_jax.report.lead.fits import figures_of, rule_in_words
from sae_jax.report.lead.parts import Concern, Lead, about
from sae_jax.report.precision import precision_of
from sae_jax.report.verdicts import convergence_of
from sae_jax.report.wording import counted, joined, percent, row_noun
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import each_of_one, shared_by
from sae_jax.results.text import number


def of_comparison(fits: Mapping[str, Fit], comparison: pd.DataFrame, thresholds: Any) -> Lead:
    """``comparison`` is the table of ``compare``, with its index as columns."""
    key, indicators = quantity_key(comparison), shared_by(fits.values())
    noun = row_noun(next(iter(fits.values())).estimates)
    opening = f"This report compares {counted(len(fits), 'fit')}: {joined(fits, 12)}."
    paragraphs = [opening + (f" It takes {joined(indicators, 12)} one at a time." if indicators else "")]
    each, rows = {}, []
    for indicator in or_none(indicators):
        table = comparison if key is None else comparison[comparison[key] == indicator]
        paragraphs.append(about(indicator, _standing(table.set_index("estimator"), noun)))
        for name, fit in each_of_one(fits, indicator).items():
            each[f"{name}, {indicator}" if key else name] = own = precision_of(fit, thresholds)
            rows.append({"Fit": str(name)} | ({key.capitalize(): indicator} if key else {}) | figures_of(own))
    caveat = (
        "A CV is a fit's own account of its error, so the smallest need not be the nearest to the truth. "
    )
    paragraphs.append(
        f"{'' if 'rmse' in comparison else caveat}The table counts what each fit could publish, over all its "
        f"own rows. {rule_in_words(thresholds)}"
    )
    verdicts = {name: convergence_of(fit).outcome for name, fit in fits.items()}
    judged = {name: outcome for name, outcome in verdicts.items() if outcome is not None}
    concerns = [Concern(about(name, x.fault), "warnings") for name, x in judged.items() if not x.passed]
    converged = [name for name, outcome in judged.items() if outcome.passed]
    checked = f"These converged: {joined(converged, 12)}. " if converged else ""
    checked += "The checks of the models were not run: each fit's own report has them."
    return Lead(paragraphs, pd.DataFrame(rows), [*concerns, *of_estimates(each)], checked)


def _standing(table: pd.DataFrame, noun: str) -> str:
    sentences = [f"They are compared over the {counted(int(table['count'].iloc[0]), noun)} that all have."]
    measures = {
        "rmse": ("root mean squared error against the truth", number),
        "mean_cv": ("mean CV", percent),
    }
    for column, (words, show) in measures.items():
        if column in table and len(values := table[column].dropna()):
            best = values.index[np.isclose(values, values.min(), rtol=1e-9, atol=0)]
            text = f"The smallest {words} is {show(values.min())}, of {joined(best)}"
            if "direct" in values and "direct" not in best:
                text += f", against {show(values['direct'])} for direct"
            sentences.append(f"{text}.")
    return " ".join(sentences)
