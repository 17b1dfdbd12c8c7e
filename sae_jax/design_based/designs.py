"""Ways to draw a sample from a finite population."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import whole_number
from sae_jax.data.columns import identifiers
from sae_jax.data.keys import positions
from sae_jax.errors import InputError, listing


class Stratified:
    """Simple random samples without replacement, within ``strata`` if there are any.

    Attributes:
        stratum, stratum_size, weight: Each unit's stratum, the number of units there, and its survey weight.
    """

    def __init__(self, units: pd.DataFrame, sample_size: Any, strata: str | None) -> None:
        names = pd.Series(0, units.index) if strata is None else identifiers(units, strata, "strata")
        self.stratum, labels = pd.factorize(names)
        available = np.bincount(self.stratum)
        self._sizes = _sizes(sample_size, pd.Index(labels), available)
        self._members = np.split(np.argsort(self.stratum, kind="stable"), np.cumsum(available)[:-1])
        self.stratum_size = available[self.stratum]
        self.weight = (available / np.maximum(self._sizes, 1))[self.stratum]

    def draw(self, seed: int) -> np.ndarray:
        """The positions of a sample's units, in order."""
        rng = np.random.default_rng(seed)
        pairs = zip(self._members, self._sizes, strict=True)
        return np.sort(np.concatenate([rng.choice(own, n, replace=False) for own, n in pairs]))


def _sizes(sample_size: Any, labels: pd.Index, available: np.ndarray) -> np.ndarray:
    """The number to draw from each stratum: given for each, or one number or fraction for all."""
    if isinstance(sample_size, Mapping | pd.Series):
        given = dict(sample_size)
        place = positions(pd.DataFrame({"key": list(given)}), labels.to_frame(index=False))
        if sorted(place) != list(range(len(labels))):
            raise InputError(
                f"sample_size must have a number for each stratum, and no other: {listing(labels)}."
            )
        sizes = np.array([whole_number(n, "sample_size", 0) for n in given.values()])[np.argsort(place)]
    elif isinstance(sample_size, float) and 0 < sample_size < 1:
        sizes = np.maximum(np.rint(sample_size * available), 1).astype(int)
    else:
        sizes = np.full(len(labels), whole_number(sample_size, "sample_size, unless it is a fraction,", 1))
    if (over := sizes > available).any():
        where = f"strata {listing(labels[over])}" if len(labels) > 1 else "the population"
        raise InputError(f"sample_size is more than the number of units in {where}: lower it.")
    return sizes
