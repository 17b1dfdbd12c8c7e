"""The covariates that the area effects leave to be estimated, in an orthogonal basis."""

from dataclasses import dataclass, replace

import numpy as np

from sae_jax.data.columns import quoted
from sae_jax.data.formulas import Design
from sae_jax.data.whitening import whiten
from sae_jax.errors import InputError, listing
from sae_jax.models.time_series.panel import Panel

_ROUNDING = 1e-12  # of a column's size: smaller changes within an area are not changes


@dataclass(frozen=True, eq=False)
class Regression:
    names: list[str]
    absorbed: list[str]  # by fixed area effects
    matrix: np.ndarray  # (rows, p), as the formula gives it
    whitened: np.ndarray  # (rows, p); centred within areas under fixed effects
    to_coefficients: np.ndarray  # (p, p)


def within_areas(matrix: np.ndarray, panel: Panel, observed: np.ndarray) -> np.ndarray:
    """Each column less its area's mean over the observed rows."""
    centred = np.array(matrix)
    for values in (*centred.T, *centred.T):  # the second pass takes out the rounding of the first
        values -= panel.grid.means(values, observed)[panel.area_index]
    return centred


def read_regression(design: Design, panel: Panel, observed: np.ndarray, area_effect: str) -> Regression:
    if area_effect == "random":
        basis = whiten(design, observed, panel.labels, noun="row")
        return Regression(list(design.names), [], design.matrix, basis.matrix, basis.to_coefficients)
    if (unsampled := panel.grid.counts(observed) == 0).any():
        raise InputError(
            f"Area(s) {listing(panel.areas[unsampled])} have no usable direct estimate in any period, so a "
            "fixed area effect cannot be estimated. Set area_effect='random', or remove their rows."
        )
    centred, names = within_areas(design.matrix, panel, observed), np.array(design.names, object)
    moves = np.abs(centred) > _ROUNDING * np.abs(design.matrix).max(0)
    kept = moves[observed].any(0)
    if (unseen := moves.any(0) & ~kept).any():
        raise InputError(
            f"Covariate(s) {quoted(names[unseen])} change within an area only in rows outside the fit, "
            f"{listing(panel.labels[moves[:, unseen].any(1)])}, so beside fixed area effects nothing "
            "estimates their effect there. Take them out of the formula, or remove those rows."
        )
    whitened, to_coefficients = centred[:, kept], np.zeros((0, 0))
    if kept.any():
        within = replace(design, matrix=whitened, names=tuple(names[kept]))
        try:
            basis = whiten(within, observed, panel.labels, noun="row")
        except InputError as error:
            raise InputError(f"{error} (Fixed area effects leave only the changes within areas.)") from None
        whitened, to_coefficients = basis.matrix, basis.to_coefficients
    return Regression(
        list(names[kept]), list(names[~kept]), design.matrix[:, kept], whitened, to_coefficients
    )
