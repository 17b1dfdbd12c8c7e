"""Backward elimination, after Dick (1995, §3.2)."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.selection._candidates import Candidates, Chosen
from sae_jax.analysis.selection._result import Selection
from sae_jax.analysis.selection._screen import correlations
from sae_jax.analysis.selection._walk import HERE, Walk
from sae_jax.arguments import positive_number
from sae_jax.errors import collecting, listing, warn
from sae_jax.models.fay_herriot.model import FayHerriot

_PATH = ["step", "action", "term", "df", "t", "f", "p_value", "coefficients", "area_variance"]


@collecting()
def backward(
    model: FayHerriot | str,
    data: Any = None,
    *,
    keep: str | Iterable[str] = (),
    threshold: float = 2.0,
    **keywords: Any,
) -> Selection:
    """Drop the least significant term and refit by REML, until every |t| exceeds a threshold.

    Args:
        model: A FayHerriot model whose formula holds the candidates; or that formula, with ``data`` and
            FayHerriot's ``keywords``.
        data: The table, if ``model`` is a formula.
        keep: Terms that are never dropped.
        threshold: For |t|. A term of several columns takes Wald's F test at the same level.
        **keywords: Those of ``FayHerriot``, if ``model`` is a formula.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> formula = "direct ~ C(group) + renters + language + movers + urban"
        >>> model = sae.FayHerriot(formula, cells, area="cell", variance="variance")
        >>> sae.selection.backward(model).formula
        'direct ~ C(group) + renters + language'
    """
    from scipy import special

    threshold = positive_number(threshold, "threshold")
    candidates = Candidates(model, data, keep, keywords)
    walk = Walk(candidates, _start(candidates), "reml")
    rows: list[dict[str, Any]] = []
    row: dict[str, Any] = {"action": "start", "term": "", "df": 0}
    while True:
        here = {"coefficients": walk.size[HERE], "area_variance": walk.area_variance[HERE]}
        rows.append({"step": len(rows)} | row | here)
        freedom, df = candidates.areas - walk.size[HERE], np.maximum(walk.degrees, 1)
        f = walk.wald / df
        p_value = np.where(walk.allowed & walk.inside, special.fdtrc(df, freedom, f), -1)
        term = int(p_value.argmax())
        if p_value[term] < special.fdtrc(1, freedom, threshold**2):
            break
        row = {"action": "drop", "term": candidates.names[term], "df": df[term], "f": f[term]}
        row |= {"t": np.sqrt(f[term]) if df[term] == 1 else np.nan, "p_value": p_value[term]}
        walk.toggle(term)
    method = f"Backward elimination on |t| ≤ {threshold:g} by REML"
    path = pd.DataFrame(rows, columns=_PATH)
    return candidates.result(method, walk.chosen, path, _correlated(candidates, walk, p_value))


def _start(candidates: Candidates) -> Chosen:
    """All the terms, or as many as can be fitted together."""
    if np.linalg.matrix_rank(candidates.matrix) > candidates.most_columns:
        start = candidates.estimable(correlations(candidates).index, candidates.areas // 2)
        fault = f"The {candidates.matrix.shape[1]} coefficients are too many for {candidates.areas} areas"
        warn(
            f"{fault}, so elimination starts from the {len(candidates.labels(start))} terms that are "
            "kept or most correlated with the direct estimates. stepwise() considers them all."
        )
        return start
    start = candidates.estimable(candidates.free, candidates.most_columns)
    if left_out := candidates.labels(set(candidates.free) - start):
        warn(
            f"Elimination starts without {listing(left_out)}: over the areas in the fit they are constant, "
            "or collinear with earlier terms. Reorder the formula, or use keep, to prefer them."
        )
    return start


def _correlated(candidates: Candidates, walk: Walk, p_value: np.ndarray) -> pd.DataFrame:
    """The pairs whose correlation (the canonical one, for several columns) exceeds the weighted R²."""
    weight = 1 / (walk.area_variance[HERE] + candidates.variance)
    centre = np.average(candidates.value, weights=weight)
    total = weight @ (candidates.value - centre) ** 2
    r_squared = 1 - np.sum(candidates.residual(walk.chosen, np.sqrt(weight)) ** 2) / total
    bases = {term: candidates.directions(term) for term in sorted(walk.chosen)}
    rows = []
    for first, second in combinations((term for term, basis in bases.items() if basis.size), 2):
        correlation = np.linalg.norm(bases[first].T @ bases[second], 2)
        if correlation > max(r_squared, 1e-8):
            weaker = max(first, second, key=lambda term: p_value[term])
            droppable = candidates.names[weaker] if p_value[weaker] >= 0 else ""
            rows.append(
                (candidates.names[first], candidates.names[second], correlation, r_squared, droppable)
            )
    return pd.DataFrame(rows, columns=["first", "second", "correlation", "r_squared", "weaker"])
