"""Direct estimates of poverty and inequality, with the variances of the survey's design."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.data.columns import DESIGN_N
from sae_jax.design_based.respondents import Respondents
from sae_jax.design_based.tables import Domains, tabulate
from sae_jax.errors import listing, warn
from sae_jax.indicators.survey import means_by_area
from sae_jax.indicators.wanted import read_indicators


def of_indicators(
    units: Respondents, domains: Domains, indicators: Any, poverty_line: Any
) -> tuple[pd.DataFrame, Domains]:
    """The table of ``direct``, and its rows: each of the ``domains`` with each indicator."""
    wanted = read_indicators(indicators, poverty_line, units.response, units.weights)
    with wanted.tracing():
        each = means_by_area(wanted, units.response, units.weights, units.row, len(units.n))
    found = []
    for name, means in zip(wanted.names, each, strict=True):
        if (undefined := np.isnan(units.total(means.residuals) + means.estimate) & (units.n > 0)).any():
            warn(
                f"{name} or its error is infinite or undefined in area(s) "
                f"{listing(domains.labels[undefined])}, and is left empty. The usual cause is incomes of 0."
            )
        means = means._replace(residuals=np.nan_to_num(means.residuals))
        variance, linear = units.variance(means), means.residuals + np.nan_to_num(means.estimate)[units.row]
        sizes = replace(units, response=linear).design_sizes(means, variance)
        found.append([means.estimate, np.where(undefined, np.nan, variance), sizes])
    estimate, variance, sizes = np.moveaxis(np.array(found), 0, -1).reshape(3, -1)
    row = np.repeat(np.arange(len(units.n)), len(each))
    domains = Domains(wanted.keyed(domains.keys), units.row, domains.carried.iloc[row].reset_index(drop=True))
    others = {name: values[row] for name, values in units.sizes().items()} | {DESIGN_N: sizes}
    return tabulate(domains, estimate, variance, units.degrees()[row], **others), domains
