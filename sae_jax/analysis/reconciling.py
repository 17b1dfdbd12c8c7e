"""Making a fit meet its margins: the work behind ``benchmark`` and ``rake``."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import adjusted
from sae_jax.analysis.lookup import Lookup
from sae_jax.analysis.margins import Margin, disagreement
from sae_jax.arguments import finite_number, one_of
from sae_jax.data.columns import naming
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import names_in
from sae_kernels import totals
from sae_kernels.poverty.indicators import ORDERED

_PROMISE = 1e-8  # the largest relative gap that is ever returned
_FAR = 10  # a ratio beyond this, either way, is doubtful
_CURE = "use method='additive', which works whatever the signs"


@np.errstate(all="ignore")
def _solve(
    method: str, values: Any, sizes: Any, margins: totals.Margins, tolerance: Any, sweeps: Any
) -> tuple[Any, ...]:
    if method == "ratio":
        change = totals.ratios(values, margins, tolerance, sweeps)
        result = values * change
    else:
        change = totals.shifts(values, sizes, margins, tolerance, sweeps)
        result = values + change
    return result, change, totals.gaps(result, margins), totals.sums(values, margins)


def _stacked(margins: list[Margin], weights: np.ndarray, sizes: np.ndarray, labels: np.ndarray) -> Any:
    starts = np.cumsum([0] + [len(margin.targets) for margin in margins[:-1]])
    groups = np.stack([margin.groups + start for margin, start in zip(margins, starts, strict=True)])
    targets = np.concatenate([margin.targets for margin in margins])
    room = np.bincount(groups.ravel(), np.tile(weights * sizes, len(margins)))
    if (empty := (room == 0) & (targets != 0)).any():
        raise InputError(
            f"The weighted estimates are all zero for {listing(labels[empty])}, so there is nothing to "
            "adjust. Check the weights, or merge the group with another."
        )
    # A target that is nearly zero beside its terms can be met only to their rounding error.
    scales = np.maximum(np.abs(targets), 1e-4 * room)
    return totals.Margins._make((groups, targets, weights, np.where(scales > 0, scales, 1.0)))


def _failure(labels: np.ndarray, signs: np.ndarray, unmet: np.ndarray, where: str, method: str) -> InputError:
    if signs.any():
        return InputError(
            f"No positive ratio meets the target for {listing(labels[signs])}{where}: the weighted sum or "
            f"the target is zero, or they differ in sign. Check the targets, or {_CURE}."
        )
    cure = f", or {_CURE}" if method == "ratio" else ""
    return InputError(
        f"Raking did not converge{where} for {listing(labels[unmet])}. Empty cells, or cells of mixed sign, "
        f"can put margins out of reach. Merge groups or raise max_iterations{cure}."
    )


def _met(
    values: np.ndarray,
    offset: float,
    method: str,
    labels: np.ndarray,
    sizes: np.ndarray,
    margins: Any,
    *limits: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Every row of ``values`` adjusted, and each cell's least and greatest change; or an error."""
    result, failures = np.empty(values.shape), 0
    signs, unmet = np.zeros((2, len(labels)), bool)
    extremes = np.array([[np.inf], [-np.inf]]).repeat(values.shape[1], 1)

    for where, chunk in adjusted.in_chunks(values, values.shape[1]):
        found, change, gaps, sums = _solve(method, chunk - offset, sizes, margins, *limits)
        result[where] = found + offset
        extremes = np.stack([np.minimum(extremes[0], change.min(0)), np.maximum(extremes[1], change.max(0))])
        missed = ~(gaps <= _PROMISE)
        failed = missed.any(1)
        if method == "ratio":
            failed |= (change <= 0).any(1)
            signs |= (sums * margins.targets <= 0)[failed].any(0)
            unmet[margins.groups[:, (change <= 0).any(0)]] = True
        unmet |= missed.any(0)
        failures += int(failed.sum())
    if failures:
        draws = f" in {failures:,} of {len(values):,} draws" if len(values) > 1 else ""
        raise _failure(labels, signs, unmet, draws, method)
    return result, extremes


def _moved(rows: pd.DataFrame, change: np.ndarray, offset: float, method: str) -> pd.DataFrame:
    """The estimates, errors and limits of a fit without draws."""
    places = ("estimate", "lower", "upper")
    if method == "ratio":
        return rows.assign(
            **{k: offset + (rows[k] - offset) * change for k in places}, se=rows["se"] * change
        )
    return rows.assign(**{k: rows[k] + change for k in places}, se=np.hypot(rows["se"], change))


def _warn_of_rates(old: pd.DataFrame, new: pd.DataFrame, labels: np.ndarray) -> None:
    """Of values that look like rates and have left the range of rates."""
    above = (new["estimate"] > 1) | (new["upper"] > 1) & (old["upper"] <= 1).all()
    faults = {"the estimate or its upper limit above 1": above, "the estimate below 0": new["estimate"] < 0}
    for what, rows in faults.items():
        if rows.any() and old["estimate"].between(0, 1).all():
            warn(
                f"The adjustment pushed {what} for {naming(labels, rows.to_numpy())}. "
                "If these are rates, check the targets and weights."
            )


def reconcile(
    lookup: Lookup, margins: list[Margin], weights: Any, offset: Any, method: str, sweeps: int, verb: str
) -> Fit:
    one_of(method, "method", ("ratio", "additive"))
    offset, record, old = finite_number(offset, "offset"), lookup.record, adjusted.starting_rows(lookup.fit)
    estimate = old["estimate"].to_numpy(float)
    if (wrong := ~np.isfinite(estimate)).any():
        raise InputError(f"The fit has no finite estimate for {naming(lookup.labels, wrong)}: fit it again.")
    labels, sizes = np.concatenate([margin.labels for margin in margins]), np.abs(estimate - offset)
    stacked = _stacked(margins, lookup.weights(weights), sizes, labels)
    tolerance = float(1e-11 + 4 * disagreement(margins))
    values = estimate[None] if record.draws is None else record.draws["theta"].reshape(-1, len(old))
    result, changes = _met(values, offset, method, labels, sizes, stacked, tolerance, sweeps)
    theta = None if record.draws is None else result.reshape(record.draws["theta"].shape)
    rows = _moved(old, changes[0], offset, method) if theta is None else adjusted.summarised(old, theta)
    for name, summary in adjusted.total_columns(old).items():
        rows[name] = rows[summary] * (old["total"] / old["estimate"]).where(old["estimate"] != 0, 0.0)
    _warn_of_rates(old, rows, lookup.labels)
    if method == "ratio" and (far := (changes[0] < 1 / _FAR) | (changes[1] > _FAR)).any():
        warn(
            f"The ratios run from {changes.min():.3g} to {changes.max():.3g}, and are far from 1 for "
            f"{naming(lookup.labels, far)}. Targets are weighted sums, not means: check their units. "
            "If a sum comes near zero, use method='additive'."
        )
    goals = [f"{len(m.targets):,} totals by {m.name}" if m.name else f"{m.targets[0]:,.10g}" for m in margins]
    history = f"sums of {adjusted.amount_text(weights, offset)} meet {' and '.join(goals)}"
    if names := names_in(lookup.fit):
        history += f", for {listing(names)}"
    if ordered := [name for name in names if name in ORDERED]:
        warn(
            f"A region's {listing(ordered)} is no weighted sum of its areas' own. The targets are met as "
            "sums: check that they are not the regions' own figures."
        )
    return adjusted.adjusted_fit(record, rows, theta, f"{verb} ({method}): {history}.")
