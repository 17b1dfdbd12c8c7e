"""Stepwise searches: Ardilly's three (§2.1) by ordinary least squares, and AIC and BIC."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.selection._candidates import Candidates, probability
from sae_jax.analysis.selection._result import Selection
from sae_jax.analysis.selection._walk import HERE, Walk
from sae_jax.arguments import one_of, whole_number
from sae_jax.data.columns import column, refuse
from sae_jax.errors import InputError, collecting, listing, warn
from sae_jax.models.fay_herriot.model import FayHerriot

# Each criterion's kind of fit, title, and the statistics in its path.
_CRITERIA = {
    "aic": ("ml", "AIC", ("aic", "area_variance")),
    "bic": ("ml", "BIC", ("bic", "area_variance")),
    "f": ("ordinary", "F tests", ("adjusted_r2",)),
    "adjusted_r2": ("ordinary", "adjusted R² and Mallows' Cp", ("adjusted_r2", "cp")),
    "cv": ("cv", "cross-validation", ("press",)),
}
_ROUNDING = 1e-9  # a smaller gain is no gain
Statistics = dict[str, np.ndarray]


@collecting()
def stepwise(
    model: FayHerriot | str,
    data: Any = None,
    *,
    criterion: str = "aic",
    keep: str | Iterable[str] = (),
    enter: float | None = None,
    stay: float | None = None,
    folds: int | str | None = None,
    **keywords: Any,
) -> Selection:
    """Start from the kept terms, and add or drop one term at a time for as long as that helps.

    Args:
        model: A FayHerriot model whose formula holds the candidates; or that formula, with ``data`` and
            FayHerriot's ``keywords``.
        data: The table, if ``model`` is a formula.
        criterion: ``"aic"`` or ``"bic"``, of the Fay-Herriot likelihood under ML; or, by ordinary least
            squares, ``"f"``, ``"adjusted_r2"`` (which stops when Mallows' Cp would rise) or ``"cv"``.
        keep: Terms that are always in.
        enter, stay: For ``"f"``, the p-values below which a term enters (0.2) and stays (as ``enter``).
        folds: For ``"cv"``, a number k (5), which holds out each place in turn in blocks of k consecutive
            areas; or the column that gives each area's fold.
        **keywords: Those of ``FayHerriot``, if ``model`` is a formula.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> formula = "direct ~ C(group) + renters + language + movers + urban"
        >>> model = sae.FayHerriot(formula, cells, area="cell", variance="variance")
        >>> sae.selection.stepwise(model, criterion="bic").formula
        'direct ~ C(group) + renters + language'
    """
    kind, title, shown = _CRITERIA[one_of(criterion, "criterion", _CRITERIA)]
    for name, value, user in (("enter", enter, "f"), ("stay", stay, "f"), ("folds", folds, "cv")):
        if value is not None and criterion != user:
            raise InputError(f"{name} needs criterion={user!r}.")
    enter = probability(0.2 if enter is None else enter, "enter")
    stay = probability(enter if stay is None else stay, "stay")
    if stay < enter:
        raise InputError(f"stay ({stay:g}) must be at least enter ({enter:g}), or terms go in and out.")
    candidates = Candidates(model, data, keep, keywords)
    walk = Walk(candidates, candidates.forced, kind, _folds(candidates, folds) if kind == "cv" else None)
    error_variance = _error_variance(candidates) if "cp" in shown else np.nan
    rows: list[dict[str, Any]] = []
    row: dict[str, Any] = {"action": "start", "term": "", "df": 0}
    visited = set()
    while True:
        visited.add(walk.chosen)
        scores = _statistics(candidates, walk, kind, error_variance)
        here = {"coefficients": walk.size[HERE]} | {name: scores[name][HERE] for name in shown}
        rows.append({"step": len(rows)} | row | here)
        term = _by_tests(walk, scores, enter, stay) if criterion == "f" else _best(walk, scores, criterion)
        if term is None or walk.chosen ^ {term} in visited:
            break
        action = "drop" if walk.inside[term] else "add"
        row = {"action": action, "term": candidates.names[term], "df": walk.degrees[term]}
        row |= {name: scores[name][term] for name in ("f", "p_value") if criterion == "f"}
        walk.toggle(term)
    if walk.size[HERE] > candidates.areas / 2 and walk.chosen != candidates.forced:
        warn(
            f"The search chose {walk.size[HERE]} coefficients for {candidates.areas} areas, so it probably "
            "fits noise. Use screen() first, or criterion='bic'."
        )
    return candidates.result(f"Stepwise search by {title}", walk.chosen, pd.DataFrame(rows))


def _statistics(candidates: Candidates, walk: Walk, kind: str, error_variance: float) -> Statistics:
    from scipy import special

    areas, size, squares = candidates.areas, walk.size, walk.squares
    if kind == "cv":
        return {"press": walk.loss}
    if kind == "ml":
        aic, bic = (walk.loss + penalty * (size + 1) for penalty in (2, np.log(areas)))
        return {"aic": aic, "bic": bic, "area_variance": walk.area_variance}
    total = candidates.value.var(ddof=1) if candidates.intercept else np.mean(candidates.value**2)
    freedom = areas - np.maximum(size, size[HERE])
    with np.errstate(all="ignore"):  # moves that are not allowed can give anything
        larger_variance = np.minimum(squares, squares[HERE]) / freedom
        f = np.abs(squares - squares[HERE]) / walk.degrees / larger_variance
        variance = larger_variance if np.isnan(error_variance) else error_variance
        return {
            "f": f,
            "p_value": special.fdtrc(walk.degrees, freedom, f),
            "adjusted_r2": 1 - squares / (areas - size) / total,
            "cp": squares / error_variance - areas + 2 * size,
            "cp_change": (squares - squares[HERE]) / variance + 2 * (size - size[HERE]),
        }


def _best(walk: Walk, scores: Statistics, criterion: str) -> int | None:
    """The move that gains most, if any gains. An empty model must move."""
    if not walk.allowed.any():
        return None
    with np.errstate(all="ignore"):
        loss = np.log(scores["press"]) if criterion == "cv" else scores[criterion]
    gain = (loss - loss[HERE]) * (1 if criterion == "adjusted_r2" else -1)
    gain = np.where(walk.allowed, gain, -np.inf)
    term = int(np.argmax(gain >= gain.max() - _ROUNDING / 10))  # of equals, the first in the formula
    helps = gain[term] > _ROUNDING and (criterion != "adjusted_r2" or scores["cp_change"][term] < 0)
    return term if helps or not walk.chosen else None


def _by_tests(walk: Walk, scores: Statistics, enter: float, stay: float) -> int | None:
    """The least significant term if it may not stay, or else the most significant one if it may enter."""
    p_value = scores["p_value"]
    order = np.lexsort((-scores["f"], p_value))  # F decides among p-values that underflow
    inside, outside = (order[(walk.allowed & side)[order]] for side in (walk.inside, ~walk.inside))
    if len(inside) and p_value[inside[-1]] > stay:
        return int(inside[-1])
    return int(outside[0]) if len(outside) and (p_value[outside[0]] < enter or not walk.chosen) else None


def _error_variance(candidates: Candidates) -> float:
    """The residual variance with every candidate in, for Cp; NaN if there is none."""
    beta, _, rank, _ = np.linalg.lstsq(candidates.matrix, candidates.value, rcond=1e-9)
    if rank <= candidates.most_columns:
        return float(np.sum((candidates.value - candidates.matrix @ beta) ** 2) / (candidates.areas - rank))
    warn(
        "The candidates are too many to leave a residual variance for Mallows' Cp, so each step takes that "
        "of the larger of its two models. Use screen() first to avoid this."
    )
    return np.nan


def _folds(candidates: Candidates, folds: int | str | None) -> np.ndarray:
    """The fold of each area in the fit."""
    if isinstance(folds, str):
        fold = pd.factorize(column(candidates.model.table, folds, "folds")[candidates.observed])[0]
        ids = candidates.ids[candidates.observed]
        refuse(fold < 0, ids, f"Column {folds!r} (folds) is missing", "Fill it in.")
        if not fold.any():
            raise InputError(f"Column {folds!r} (folds) must divide the areas into at least 2 folds.")
    else:
        fold = np.arange(candidates.areas) % whole_number(5 if folds is None else folds, "folds", 2)
    forced = candidates.matrix[:, sorted(candidates.columns(candidates.forced))]
    if forced.size and any(np.linalg.matrix_rank(forced[fold != k]) < forced.shape[1] for k in set(fold)):
        raise InputError(
            f"The kept terms {listing(candidates.labels(candidates.forced))} cannot be estimated when one of "
            "the folds is held out. Choose other folds, or merge rare levels."
        )
    return fold
