"""An orthogonal basis for the covariates, and the checks that their coefficients can be estimated."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sae_jax.data.columns import naming, quoted
from sae_jax.data.formulas import Design
from sae_jax.errors import InputError, listing, warn

_TOLERANCE = 1e-9  # of a column's centred norm
_ROUNDING = 4 * np.finfo(np.float64).eps  # of its raw norm
_FAR = 3  # times the range of a covariate, beyond either end of it


@dataclass(frozen=True, eq=False)
class Whitened:
    """A design X in the basis Z, where Z'Z = n I over the n fitted rows.

    Attributes:
        matrix: Z, for all rows.
        to_coefficients: The (p, p) matrix for which ``beta = to_coefficients @ b`` gives X beta = Z b.
    """

    matrix: np.ndarray
    to_coefficients: np.ndarray
    _constant: np.ndarray = field(repr=False)
    _means: np.ndarray = field(repr=False)
    _rotation: np.ndarray = field(repr=False)

    def apply(self, raw_matrix: np.ndarray) -> np.ndarray:
        """New rows of X in the basis Z. Centring first keeps digits that ``X @ to_coefficients`` loses."""
        return _centre(np.asarray(raw_matrix, dtype=np.float64), self._constant, self._means) @ self._rotation


def whiten(design: Design, fitted: np.ndarray, labels: np.ndarray, *, noun: str = "area") -> Whitened:
    """Whiten a design over the rows of the boolean mask ``fitted``."""
    fitted = np.asarray(fitted, dtype=bool)
    if fitted.any() and not fitted.all():
        for name, values in design.categories.items():
            unseen_levels = set(values[~fitted].tolist()).difference(values[fitted].tolist())
            if unseen_levels:
                unseen = np.array([value in unseen_levels for value in values.tolist()])
                raise InputError(
                    f"{name} has the level(s) {quoted(values[unseen])} only for "
                    f"{naming(labels, unseen, noun)}, outside the fit, so their effect cannot be estimated. "
                    f"Merge them with a level that a sampled {noun} has, or remove those rows."
                )
        _warn_of_far_rows(design, fitted, labels, noun)
    return whiten_matrix(design.matrix, design.names, fitted, noun=noun)


def _warn_of_far_rows(design: Design, fitted: np.ndarray, labels: np.ndarray, noun: str) -> None:
    """No residual shows a wrong covariate in a row that is only predicted."""
    low, high = design.matrix[fitted].min(axis=0), design.matrix[fitted].max(axis=0)
    far = (np.abs(design.matrix - (low + high) / 2) > (_FAR + 0.5) * (high - low)) & (high > low)
    for j in np.flatnonzero(far.any(axis=0)):
        values = listing(f"{value:.12g}" for value in design.matrix[far[:, j], j])
        warn(
            f"Covariate {design.names[j]!r} is {values} for {naming(labels, far[:, j], noun)}, far outside "
            f"its range in the fit, {low[j]:g} to {high[j]:g}, so the prediction there is an extrapolation. "
            "Look for a code for missing values, or for other units."
        )


def whiten_matrix(
    matrix: np.ndarray, names: Sequence[str], fitted: np.ndarray, *, noun: str = "area"
) -> Whitened:
    """Whiten a finite matrix, whose columns have ``names``, over the rows of the mask ``fitted``."""
    matrix = np.asarray(matrix, dtype=np.float64)
    fitted = np.asarray(fitted, dtype=bool)
    raw = np.asfortranarray(matrix.compress(fitted, axis=0))  # whose columns are summed many times faster
    rows, columns = raw.shape
    if columns == 0:
        raise InputError("The formula has no terms on its right side. Write '~ 1' for an intercept alone.")
    if rows < columns:
        raise InputError(
            f"Too few {noun}s: {rows} can be fitted, and the formula has {columns} coefficient(s) "
            f"({quoted(names)}). Use fewer covariates, or more {noun}s with data."
        )
    sizes = np.abs(raw).max(axis=0)
    if not sizes.all():
        raise InputError(
            f"Column(s) {quoted(np.array(names)[sizes == 0])} of the design are 0 for every fitted {noun}, "
            "so their coefficients cannot be estimated. Take them out of the formula, or merge levels."
        )
    constant = _constant_combination(raw)
    means = np.where(constant == 0, raw.mean(axis=0), 0.0) if constant.any() else np.zeros(columns)
    centred = _centre(matrix, constant, means)
    uncentre = np.eye(columns) - np.outer(constant, means)
    triangle = np.asarray(np.linalg.qr(centred.compress(fitted, axis=0) / sizes, mode="r"))
    _refuse_collinear(triangle, np.linalg.norm(raw / sizes, axis=0), uncentre, sizes, names, noun)
    rotation = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * (
        np.sqrt(rows) / sizes[:, None]
    )
    # A second pass removes the loss of orthogonality that nearly collinear columns leave in the first.
    first = centred @ rotation
    inside = first.compress(fitted, axis=0)
    polish = np.linalg.inv(np.linalg.cholesky(inside.T @ inside / rows)).T
    rotation = rotation @ polish
    return Whitened(first @ polish, uncentre @ rotation, constant, means, rotation)


def _centre(matrix: np.ndarray, constant: np.ndarray, means: np.ndarray) -> np.ndarray:
    return matrix - np.outer(matrix @ constant, means)


def _constant_combination(raw: np.ndarray) -> np.ndarray:
    """Weights w with ``raw @ w = 1``, from an intercept or a full set of indicators; else zeros."""
    weights = np.zeros(raw.shape[1])
    constant = np.flatnonzero((raw == raw[0]).all(axis=0))
    if constant.size:
        weights[constant[0]] = 1 / raw[0, constant[0]]
        return weights
    indicators = np.flatnonzero(((raw == 0) | (raw == 1)).all(axis=0))
    for start in range(len(indicators)):
        covered = np.zeros(len(raw))
        for stop, index in enumerate(indicators[start:], start + 1):
            covered += raw[:, index]
            if covered.max() > 1:
                break
            if covered.all():
                weights[indicators[start:stop]] = 1
                return weights
    return weights


def _refuse_collinear(
    triangle: np.ndarray,
    raw_norms: np.ndarray,
    uncentre: np.ndarray,
    sizes: np.ndarray,
    names: Sequence[str],
    noun: str,
) -> None:
    """Refuse a combination of columns that is no larger than the uncertainty in those columns.

    ``triangle`` is R of the centred columns. It and ``raw_norms`` are in units of ``sizes``.
    """
    uncertainty = _TOLERANCE * np.linalg.norm(triangle, axis=0) + _ROUNDING * raw_norms
    scaled = triangle / uncertainty
    if np.linalg.svd(scaled, compute_uv=False)[-1] > 1:
        return
    _, singular, directions = np.linalg.svd(scaled)
    null = directions[singular <= max(1, singular[-1])]
    null = np.where(np.abs(null) > 1e-6, null, 0.0)
    involved = null.any(axis=0)
    # The intercept takes part where the relation among the raw columns has a constant term.
    weights = null / (uncertainty * sizes)
    involved |= (np.abs(weights @ uncentre.T) > 1e-6 * (np.abs(weights) @ np.abs(uncentre.T))).any(axis=0)
    raise InputError(
        f"The covariates {quoted(np.array(names)[involved], 30)} are collinear over the fitted {noun}s: one "
        f"is a linear combination of the others. Take {len(null)} of them out of the formula."
    )
