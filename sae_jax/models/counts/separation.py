"""Samples whose likelihood has no maximum, or whose posterior is improper."""

import numpy as np
import pandas as pd

from sae_jax.data.columns import quoted
from sae_jax.data.formulas import Design
from sae_jax.errors import InputError

_TOLERANCE = 1e-6  # on the whitened scale; above that of the linear programme
_ROWS = 200  # constraints added at a time


def outcomes(total: np.ndarray, size: np.ndarray) -> np.ndarray:
    """1 for a cell of ones, −1 for a cell of zeros, and 0 for a cell with both."""
    return (total == size).astype(int) - (total == 0)


def is_separated(basis: np.ndarray, sign: np.ndarray) -> bool:
    """Whether some combination of columns is ≥ 0 for every 1, ≤ 0 for every 0, and not 0 throughout.

    It is 0 in every cell with both outcomes, so there is none if those cells have full rank. Otherwise a
    linear programme starts with few constraints, and takes on those that its answer breaks.
    """
    both = basis[sign == 0]
    if np.linalg.eigvalsh(both.T @ both).min(initial=np.inf) > 1e-3 * len(both):
        return False
    from scipy.optimize import linprog

    signed = np.concatenate([basis[sign >= 0], -basis[sign <= 0]])
    gain = signed.sum(axis=0)
    active = np.zeros(len(signed), dtype=bool)
    active[:: 1 + len(signed) // _ROWS] = True
    while True:
        direction = linprog(-gain, -signed[active], np.zeros(active.sum()), bounds=(-1, 1)).x
        margin = signed @ direction
        broken = np.flatnonzero((margin < -_TOLERANCE / 10) & ~active)
        if not broken.size:
            return bool(margin.max() > 100 * _TOLERANCE)
        active[broken[np.argsort(margin[broken])[:_ROWS]]] = True


def refuse_separation(
    design: Design, matrix: np.ndarray, basis: np.ndarray, sign: np.ndarray, cure: str = ""
) -> None:
    """``matrix`` holds the cells' rows of the design, and ``basis`` the same rows whitened."""
    if not is_separated(basis, sign):
        return
    terms = [term for term in design.terms if term != "1"]
    for term in terms[::-1]:
        others = [i for each in ("1", *terms) if each != term for i in design.terms.get(each, ())]
        if others and is_separated(np.linalg.qr(matrix[:, others])[0] * len(matrix) ** 0.5, sign):
            terms.remove(term)
    found = ""
    for name, levels in design.categories.items():
        if any(name in term for term in terms):
            shares = pd.Series(design.response).groupby(levels).mean()
            for value in (0, 1):
                if (shares == value).any():
                    found += f" It is always {value} where {name} is {quoted(shares.index[shares == value])}."
    raise InputError(
        f"Separation: the term(s) {quoted(terms)} predict {design.response_name!r} perfectly in all or part "
        f"of the sample, so a coefficient is infinite.{found} Merge levels, or take a term out of the "
        f"formula.{cure}"
    )


def mixed_areas(area: np.ndarray, sign: np.ndarray) -> np.ndarray:
    """The areas whose sample has both outcomes."""
    return np.intersect1d(area[sign >= 0], area[sign <= 0])


def informative_areas(basis: np.ndarray, area: np.ndarray, sign: np.ndarray) -> tuple[int, int]:
    """(k, q), for which the likelihood with β integrated out falls as A^((q − k)/2).

    k areas have both outcomes, and q combinations of the covariates are constant within each of them.
    k is 0 if the covariates put every 1 above every 0 within those areas.
    """
    mixed = mixed_areas(area, sign)
    inside = np.isin(area, mixed)
    if not inside.any():
        return 0, basis.shape[1]
    basis, sign = basis[inside], sign[inside]
    _, first, group = np.unique(area[inside], return_index=True, return_inverse=True)
    free = basis.shape[1] - np.linalg.matrix_rank(basis - basis[first][group], tol=_TOLERANCE)
    ordered = sign.all() and all(_ordered(basis[:n], group[:n], sign[:n]) for n in (1000, len(sign)))
    return 0 if ordered else len(mixed), int(free)


def _ordered(basis: np.ndarray, group: np.ndarray, sign: np.ndarray) -> bool:
    from scipy import sparse
    from scipy.optimize import linprog

    intercepts = sparse.csr_array((sign.astype(float), (np.arange(len(group)), group)))
    signed = sparse.hstack([sparse.csr_array(basis * sign[:, None]), intercepts])
    return bool(linprog(np.zeros(signed.shape[1]), -signed, -np.ones(len(sign)), bounds=(None, None)).success)


def explains_areas(basis: np.ndarray, area: np.ndarray) -> bool:
    """Whether the covariates span the indicators of the sampled areas."""
    sampled = np.unique(area)
    if len(sampled) > basis.shape[1]:
        return False
    indicators = (area[:, None] == sampled).astype(float)
    return bool(np.abs(basis @ np.linalg.lstsq(basis, indicators)[0] - indicators).max() < _TOLERANCE)
