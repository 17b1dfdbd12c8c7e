"""Conditional predictive ordinates (You 2022, §4)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import likelihoods
from sae_jax.analysis.alignment import ids_of, record_of
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit

_FEW_DRAWS = 25  # an effective size at which the Monte Carlo error of a CPO is a fifth of it


def cpo(fit: Fit) -> pd.DataFrame:
    """The density of each observation given all the others, in the units of the data.

    The columns are ``cpo``, ``log_cpo`` and ``ess``, the effective number of draws in the harmonic mean.
    θ is integrated out before that mean is taken.

    Args:
        fit: The result of a model's ``sample``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> int(sae.checks.cpo(fit)["cpo"].idxmin())  # the area that the others predict worst
        11
    """
    from scipy.special import logsumexp

    likelihood = likelihoods.of(record_of(fit))
    count, sums = 0, np.full((2, 1), -np.inf)
    for block in map(likelihood.log_ordinate, likelihood.chunks()):
        sums = np.logaddexp(sums, [logsumexp(-block, axis=0), logsumexp(-2 * block, axis=0)])
        count += len(block)
    ids = ids_of(likelihood.record.rows[likelihood.observed])
    if likelihood.whole_areas:
        ids = ids.get_level_values(0).unique()
    undefined = np.broadcast_to(likelihood.without_ordinate(), len(ids))
    log_cpo, ess = np.where(undefined, np.nan, [np.log(count) - sums[0], np.exp(2 * sums[0] - sums[1])])
    if undefined.any():
        warn(
            f"Area(s) {listing(ids[undefined])} have no CPO: the direct estimate is at a bound of the "
            "transform, or it alone determines a coefficient or a fixed effect."
        )
    if (shaky := ess < _FEW_DRAWS).any():
        warn(
            f"The CPO of area(s) {listing(ids[shaky])} rests on fewer than {_FEW_DRAWS} effective draws, and "
            "is unreliable. Take more draws, and see whether these areas are outliers."
        )
    return pd.DataFrame({"cpo": np.exp(log_cpo), "log_cpo": log_cpo, "ess": ess}, ids)


def _fitted_data(fit: Fit) -> pd.Series:
    rows = record_of(fit).rows
    rows = rows[rows["in_sample"]]
    return rows["direct"].set_axis(ids_of(rows))


def differing(first: pd.Series, second: pd.Series) -> pd.Index:
    """The ids at which both have a value, and not the same one."""
    shared = first.dropna().index.intersection(second.dropna().index, sort=False)
    return shared[~np.isclose(first.loc[shared], second.loc[shared], rtol=1e-9, atol=0)]


def comparable(fits: Mapping[Any, Fit], log_cpos: Mapping[Any, pd.Series]) -> pd.DataFrame:
    """A column of log CPOs for each fit, over the observations that are the same in all of them."""
    data = {name: _fitted_data(fits[name]) for name in log_cpos}
    of_answers = {name: likelihoods.of(record_of(fits[name])).of_answers for name in log_cpos}
    first, *others = log_cpos
    for name in others:
        pair, levels = f"The CPOs of {first!r} and {name!r} cannot be compared", log_cpos[name].index.nlevels
        if levels != log_cpos[first].index.nlevels or data[name].index.nlevels != data[first].index.nlevels:
            raise InputError(f"{pair}: one is of single rows, and the other of whole areas.")
        if of_answers[first] != of_answers[name]:
            raise InputError(
                f"{pair}: one is of the respondents' answers, and the other of direct estimates."
            )
        if len(changed := differing(data[first], data[name])):
            raise InputError(f"{pair}: the direct estimates of area(s) {listing(changed)} differ.")
        if levels < data[name].index.nlevels and set(data[name].index) != set(data[first].index):
            raise InputError(f"{pair}: they are of whole areas, and the fits do not have the same rows.")
    table = pd.concat(log_cpos, axis=1, sort=False)
    shared = table.notna().all(axis=1)
    if not shared.any():
        raise InputError("The CPOs cannot be compared: no area has one in every fit.")
    if not shared.all():
        warn(f"Area(s) {listing(table.index[~shared])} lack a CPO in some fit, and are left out for all.")
    return table[shared]


def cpo_ratios(fit: Fit, reference: Fit) -> pd.Series:
    """The CPO under ``fit`` over that under ``reference``. An area with a ratio above 1 favours ``fit``.

    Args:
        fit: The result of a model's ``sample``.
        reference: Another, of the same direct estimates.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> fit = model.sample(seed=1)
        >>> plain = sae.FayHerriot("direct ~ 1", milk, area="area", se="se").sample(seed=1)
        >>> bool((sae.checks.cpo_ratios(fit, plain) > 1).mean() > 0.5)  # most areas favour the regions
        True
    """
    fits = {"fit": fit, "reference": reference}
    table = comparable(fits, {name: cpo(each)["log_cpo"] for name, each in fits.items()})
    return (table["fit"] - table["reference"]).apply(np.exp).rename("cpo_ratio")
