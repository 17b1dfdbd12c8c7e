"""The correlation screen of Ardilly (§2.1)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.selection._candidates import Candidates, probability, unit_columns
from sae_jax.analysis.selection._result import Selection
from sae_jax.errors import InputError, collecting
from sae_jax.models.fay_herriot.model import FayHerriot


@collecting()
def screen(
    model: FayHerriot | str,
    data: Any = None,
    *,
    keep: str | Iterable[str] = (),
    bounds: Sequence[float] = (-0.1, 0.1),
    level: float = 0.05,
    **keywords: Any,
) -> Selection:
    """Keep the terms that, each on its own, are correlated with the direct estimates.

    Args:
        model: A FayHerriot model whose formula holds the candidates; or that formula, with ``data`` and
            FayHerriot's ``keywords``.
        data: The table, if ``model`` is a formula.
        keep: Terms that stay in whatever their correlation.
        bounds: A correlation must lie outside these. Ardilly's are (−0.1, 0.2). A term of several columns
            has a multiple correlation, which must exceed the second.
        level: The p-value must be below this: Fisher's z test, or the F test for several columns.
        **keywords: Those of ``FayHerriot``, if ``model`` is a formula.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> formula = "direct ~ C(group) + renters + language + movers + urban"
        >>> model = sae.FayHerriot(formula, cells, area="cell", variance="variance")
        >>> sae.selection.screen(model, keep="C(group)").terms
        ('C(group)', 'renters')
    """
    lower, upper = _checked_bounds(bounds)
    level = probability(level, "level")
    candidates = Candidates(model, data, keep, keywords)
    path = correlations(candidates)
    passed = ((path["correlation"] < lower) | (path["correlation"] > upper)) & (path["p_value"] < level)
    chosen = candidates.estimable(path.index[passed], candidates.most_columns)
    path["kept"] = kept = path.index.isin(chosen)
    path["reason"] = np.select(
        [path.index.isin(candidates.forced), kept & passed, kept, passed, path["df"] == 0],
        ["forced", "correlated", "in an interaction", "redundant", "constant"],
        "weak",
    )
    return candidates.result("Correlation screen", chosen, path.reset_index(drop=True))


def correlations(candidates: Candidates) -> pd.DataFrame:
    """Each term's correlation with the response, indexed by its position, the most significant first."""
    from scipy import special

    response, areas = unit_columns(candidates.value[:, None], centre=True)[:, 0], candidates.areas
    rows = {}
    for term in (term for term in range(len(candidates.names)) if candidates.labels([term])):
        basis, own = candidates.directions(term), sorted(candidates.own_columns(term))
        df, r, p_value = basis.shape[1], min(float(np.linalg.norm(response @ basis)), 1 - 1e-16), np.nan
        if df == 1:
            p_value = 2 * special.ndtr(-np.arctanh(r) * np.sqrt(areas - 3))
            r *= np.sign(response @ candidates.matrix[:, own[-1]])
        elif 1 < df < areas - 1:
            p_value = special.betainc((areas - df - 1) / 2, df / 2, 1 - r**2)
        rows[term] = (candidates.names[term], df, r if df else np.nan, p_value)
    table = pd.DataFrame(list(rows.values()), list(rows), ["term", "df", "correlation", "p_value"])
    return table.sort_values("p_value", kind="stable")


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    try:
        lower, upper = map(float, bounds)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not -1 <= lower <= 0 <= upper <= 1:
        raise InputError(
            f"bounds must be a correlation on each side of 0, as in (-0.1, 0.2); not {bounds!r}."
        )
    return lower, upper
