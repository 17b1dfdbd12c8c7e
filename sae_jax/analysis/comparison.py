"""Several fits in one table, after Tables 4.1 and 4.2 of You (2022)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import estimates_of, members
from sae_jax.analysis.checks import ordinates
from sae_jax.analysis.checks.precision import read_truth, relative_errors
from sae_jax.arguments import one_of
from sae_jax.data.columns import quantity_key
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import CHOSEN, each_of_one, shared_by


def compare(
    fits: Mapping[str, Fit],
    *,
    truth: Any = None,
    subsets: Mapping[str, Any] | None = None,
    reference: str | None = None,
    direct: bool = True,
    indicator: str | None = None,
) -> pd.DataFrame:
    """A row for each estimator, or for each subset and estimator. A column covers the same areas for all.

    Args:
        fits: Fits of the same areas, by name.
        truth: True values: a Series indexed by id, a mapping, or a table with ids and a ``truth`` column.
        subsets: By name, a list of ids or a boolean Series indexed by id. The subset ``all`` is added.
        reference: The fit whose CPOs divide the others'; by default the first that has CPOs.
        direct: Include the first fit's direct estimator, and so only the areas that have one.
        indicator: Of the poverty maps among the fits. By default each that all have, as a level of the index.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> plain = sae.FayHerriot("direct ~ 1", cells, area="cell", variance="variance")
        >>> table = sae.compare({"covariates": model.fit(), "none": plain.fit()}, truth=cells)
        >>> table[["count", "mean_are", "rmse"]].round(4)
                    count  mean_are    rmse
        estimator
        direct         96    0.0070  0.0094
        covariates     96    0.0042  0.0057
        none           96    0.0065  0.0085
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError("fits must map names to fits, as in {'reml': model.fit(), 'hb': model.sample()}.")
    if not isinstance(subsets, Mapping | None):
        raise InputError("subsets must map names to lists of ids, as in {'north': [1, 2, 3]}.")
    if indicator is None and (shared := shared_by(fits.values())):
        options: Any = {"truth": truth, "subsets": subsets, "reference": reference, "direct": direct}
        key = quantity_key(next(iter(fits.values()))._record.rows)
        return pd.concat({x: compare(fits, **options, indicator=x) for x in shared}, names=[key])
    fits = each_of_one(fits, indicator)
    estimate, cv = _side_by_side(fits, one_of(direct, "direct", (True, False)))
    ids, first = estimate.index, next(iter(fits.values()))
    true = None if truth is None else read_truth(truth, first, ids)
    log_cpo = _log_cpos(fits)
    if reference is not None:
        one_of(reference, "reference", list(fits))
        if log_cpo is None or reference not in log_cpo:
            raise InputError(f"The reference {reference!r} has no CPOs to compare: name a sampled fit.")

    masks = {"all": np.ones(len(ids), bool)}
    masks |= {name: members(each, f"Subset {name!r}", first, ids) for name, each in (subsets or {}).items()}
    tables = {}
    for name, mask in masks.items():
        if not mask.any():
            raise InputError(f"Subset {name!r} has none of the areas that are compared.")
        columns: dict[str, Any] = {"count": mask.sum()}
        if true is not None:
            columns |= _errors(estimate[mask], true[mask])
        columns["mean_cv"] = cv[mask].mean()
        if log_cpo is not None:
            columns |= _ordinates(_within(log_cpo, pd.Series(mask, ids)), reference)
        tables[name] = pd.DataFrame(columns, estimate.columns.rename("estimator"))
    return tables["all"] if subsets is None else pd.concat(tables, names=["subset"])


def _side_by_side(fits: Mapping[str, Fit], direct: bool) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates and the CVs, a column for each estimator, over the rows that all estimate."""
    frames = {name: estimates_of(fit) for name, fit in fits.items()}
    if len({frame.index.nlevels for frame in frames.values()}) > 1:
        raise InputError("Some of these fits have a time column and some do not, so no rows match.")
    if direct:
        if "direct" in fits:
            raise InputError("'direct' names the direct estimator: rename that fit, or set direct=False.")
        frames = {"direct": _direct_estimator(frames), **frames}
    estimate = pd.concat({name: frame["estimate"] for name, frame in frames.items()}, axis=1, sort=False)
    shared = estimate.notna().all(axis=1)
    if not shared.any():
        raise InputError("No area is estimated by all of these. Check the ids, or set direct=False.")
    if not shared.all():
        cure = " Set direct=False to keep those that only lack a direct estimate." if direct else ""
        warn(f"Area(s) {listing(estimate.index[~shared])} lack some estimate, and are left out.{cure}")
    estimate = estimate[shared]
    cv = pd.DataFrame({name: frame["cv"].reindex(estimate.index) for name, frame in frames.items()})
    finite = np.isfinite(cv)
    usable = finite.loc[:, finite.any()].all(axis=1)
    if not usable.all():
        warn(f"Area(s) {listing(cv.index[~usable])} lack some CV, and are left out of every mean_cv.")
    return estimate, cv.where(finite).where(usable, axis=0)


def _direct_estimator(frames: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    surveys = {name: frame.reindex(columns=["direct", "direct_se"]) for name, frame in frames.items()}
    first, survey = next(iter(surveys.items()))
    for name, other in surveys.items():
        if len(changed := ordinates.differing(survey["direct"], other["direct"])):
            warn(
                f"{first!r} and {name!r} have different direct estimates for area(s) {listing(changed)}. "
                f"The row 'direct' is that of {first!r}."
            )
    return pd.DataFrame({"estimate": survey["direct"], "cv": survey["direct_se"] / survey["direct"].abs()})


def _log_cpos(fits: Mapping[str, Fit]) -> pd.DataFrame | None:
    """Of the fits that have them. Where they cannot be compared, the rest of the table still stands."""
    found = {}
    for name, fit in fits.items():
        if fit.draws is not None and CHOSEN not in fit.settings:
            try:
                found[name] = ordinates.cpo(fit)["log_cpo"]
            except InputError as error:
                warn(f"{name!r} has no CPOs. {error}")
    try:
        return ordinates.comparable(fits, found) if found else None
    except InputError as error:
        warn(f"{error} The table leaves them out.")
        return None


def _within(log_cpo: pd.DataFrame, mask: pd.Series) -> pd.DataFrame:
    """The observations that lie wholly in a subset of the rows."""
    if log_cpo.index.nlevels < mask.index.nlevels:
        mask = mask.groupby(level=0, sort=False, observed=True).all()
    return log_cpo[log_cpo.index.isin(mask.index[mask])]


def _errors(estimate: pd.DataFrame, truth: pd.Series) -> dict[str, pd.Series]:
    error = estimate.sub(truth, axis=0)
    return {
        "mean_are": relative_errors(estimate, truth).mean(),
        "bias": error.mean(),
        "rmse": (error**2).mean() ** 0.5,
    }


def _ordinates(log_cpo: pd.DataFrame, reference: str | None) -> dict[str, pd.Series]:
    reference = log_cpo.columns[0] if reference is None else reference
    cpo = log_cpo.apply(np.exp)
    return {
        "cpo_count": log_cpo.count().astype("Int64"),
        "cpo_mean": cpo.mean(),
        "cpo_median": cpo.median(),
        "log_cpo_sum": log_cpo.sum(min_count=1),
        "cpo_ratios_above_1": log_cpo.gt(log_cpo[reference], axis=0).sum().drop(reference).astype("Int64"),
    }
