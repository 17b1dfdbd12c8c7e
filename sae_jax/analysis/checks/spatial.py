"""Whether neighbouring areas have similar residuals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis import likelihoods
from sae_jax.analysis.alignment import record_of
from sae_jax.arguments import checked_seed
from sae_jax.data.area_matching import match_areas
from sae_jax.data.neighbours import adjacency, read_neighbours, row_standardised
from sae_jax.errors import InputError
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one
from sae_jax.results.record import Record

_REPLICATES, _AT_ONCE = 999, 111
_FEWEST_AREAS = 5  # with a neighbour, beyond the number of coefficients


def _weights(record: Record, neighbours: Any, areas: pd.Index) -> Any:
    """Among these areas, with rows that sum to 1."""
    if neighbours is not None:
        every = record.rows["area"].unique()
        pairs = read_neighbours(neighbours, every, record.settings.get("area"))
    elif "neighbours" in record.arrays:
        every, pairs = record.arrays["neighbour_ids"], record.arrays["neighbours"]
    else:
        raise InputError(
            "Moran's I needs `neighbours`: a table of pairs, a GAL file, a libpysal graph or a map."
        )
    place = match_areas(areas, every, "area")
    return row_standardised(adjacency(pairs, len(every))[place][:, place])


def morans_i(fit: Fit, neighbours: Any = None, *, seed: int = 0, indicator: str | None = None) -> pd.Series:
    """Moran's I of the areas' standardised residuals. A small ``p_value`` says to try a spatial effect.

    The test is one-sided. It shuffles the residuals, and apart from that gives them random signs, regresses
    each set on the covariates as the fit did, and reports the larger of the two p-values. The first allows
    for skewed residuals, and the second for ones whose spread varies over the map. ``expected`` and ``sd``
    are those of I under the first, and ``areas`` counts the areas in the fit.

    Args:
        fit: The result of a model's ``fit`` or ``sample``.
        neighbours: In any form that a model takes; by default the model's own.
        seed: The seed of the shuffles and the signs.
        indicator: The response, of a multivariate fit.

    Examples:
        >>> import pandas as pd
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> fit = sae.FayHerriot("direct ~ 1", milk, area="area", se="se").fit()
        >>> in_a_row = pd.DataFrame({"area": range(1, 43), "next": range(2, 44)})
        >>> bool(sae.checks.morans_i(fit, in_a_row)["p_value"] < 0.05)  # neighbours are alike
        True
    """
    fit = one(fit, indicator) if indicator is not None or "response" in record_of(fit).rows else fit
    record, random = record_of(fit), np.random.default_rng(checked_seed(seed))
    areas, residuals, design = likelihoods.of(record).area_residuals()
    known = np.isfinite(residuals)
    weights = _weights(record, neighbours, areas[known])
    basis, sizes, _ = np.linalg.svd(
        design[known] / np.fmax(np.abs(design[known]).max(0), 1e-300), full_matrices=False
    )
    basis = basis[:, sizes > 1e-10 * sizes.max(initial=0)]
    if (linked := int((weights.sum(1) > 0).sum())) < basis.shape[1] + _FEWEST_AREAS:
        raise InputError(
            f"Too few areas: {linked} in the fit have a neighbour in the fit, and Moran's I takes "
            f"{basis.shape[1] + _FEWEST_AREAS}."
        )

    def left(columns: np.ndarray) -> np.ndarray:
        return columns - basis @ (basis.T @ columns)

    def statistic(columns: np.ndarray) -> np.ndarray:
        own = left(columns)
        return len(own) / linked * (own * (weights @ own)).sum(0) / (own**2).sum(0)

    def simulated(change: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        return np.concatenate([statistic(change(copies)) for _ in range(_REPLICATES // _AT_ONCE)])

    spare = np.maximum(1 - (basis**2).sum(1), 1e-9)
    copies = np.tile((left(residuals[known]) / np.sqrt(spare))[:, None], _AT_ONCE)
    value, shuffled = statistic(residuals[known, None])[0], simulated(lambda x: random.permuted(x, axis=0))
    signed = simulated(lambda x: x * random.choice([-1, 1], x.shape))
    p_value = (1 + max((shuffled >= value).sum(), (signed >= value).sum())) / (1 + _REPLICATES)
    found = {"i": value, "expected": shuffled.mean(), "sd": shuffled.std(), "p_value": p_value}
    return pd.Series(found | {"areas": known.sum()})
