"""Between a study's samples and a model that may have its areas in another order, or estimate counts."""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.models.definition import ERROR_COLUMNS
from sae_jax.models.prepared import Prepared
from sae_kernels.core.arrays import cast
from sae_kernels.core.model import Drawn, Sample


class Translation(NamedTuple):
    """None leaves a thing as it is. But for ``order``, the vectors are in the study's order."""

    #: The study's row for each of the model's, and the reverse.
    order: Any = None
    back: Any = None
    #: The model's values over the study's: the size of each area, where the model alone is of counts.
    factor: Any = None
    #: (a, b, c): the model is told the variance a + b·variance + c·direct², in a panel's records too.
    errors: Any = None
    #: What it is told for a direct estimate without a variance.
    blank: Any = None

    def inward(self, sample: Sample, drawn: Drawn) -> tuple[Sample, Drawn]:
        truth, direct, variance, records = sample
        n, degrees = drawn[:2]
        if self.blank is not None:
            variance = jnp.where(jnp.isnan(variance) & ~jnp.isnan(direct), self.blank, variance)
        if self.errors is not None:
            (constant, multiple, relative), (y, drawn_variance) = (
                self.errors,
                sample[1:3] if records is None else records,
            )
            told = constant + jnp.where(multiple > 0, multiple * drawn_variance, relative * y**2)
            variance, records = (told, None) if records is None else (variance, jnp.stack([y, told]))
        if self.factor is not None:
            truth, direct, variance = truth * self.factor, direct * self.factor, variance * self.factor**2
        vectors = truth, direct, variance, n, degrees, drawn.design_n
        if self.order is not None:
            vectors = jax.tree.map(lambda values: values[self.order], vectors)
        return Sample(*vectors[:3], records), drawn._replace(
            n=vectors[3], degrees=vectors[4], design_n=vectors[5]
        )

    def outward(self, values: Array) -> Array:
        """Of (..., areas). A scalar stays as it is."""
        if values.ndim and self.back is not None:
            values = values[..., self.back]
        return values / self.factor if values.ndim and self.factor is not None else values


@dataclass(frozen=True)
class Viewed:
    """A function (key, sample, layout) of a model's, applied to a replicate as the model ``read``s it."""

    function: Callable[..., Any]
    read: Callable[..., tuple[Sample, Any]]

    def __call__(self, key: Array, sample: Sample, drawn: Drawn, arrays: tuple[Translation, Any]) -> Any:
        translation, own = arrays
        seen = self.read(*translation.inward(cast(sample, "float64"), drawn), own)
        return jax.tree.map(translation.outward, self.function(key, *seen))


def _error_column(model: Prepared) -> tuple[str | None, Any]:
    given = [(key, model.settings[key]) for key in (*ERROR_COLUMNS, "covariance") if model.settings.get(key)]
    return given[0] if given else (None, None)


def errors_read_by(model: Prepared, base: Prepared) -> tuple[Any, Any, Any] | None:
    """For two models of areas on one table, in which only the error column of ``base`` is drawn anew."""
    (keyword, column), (drawn_as, drawn) = _error_column(model), _error_column(base)
    levels = [NormalDist().inv_cdf((1 + each.settings.get("moe_level", 0.9)) / 2) for each in (base, model)]
    if column == drawn and keyword in ("se", "moe") and drawn_as in ("se", "moe"):
        ratio = (levels[0] if drawn_as == "moe" else 1) / (levels[1] if keyword == "moe" else 1)
        return None if ratio == 1 else (0.0, ratio**2, 0.0)
    if column is None or (keyword, column) == (drawn_as, drawn):
        return None
    direct, variance = model.sample[1:3] if model.sample.records is None else model.sample.records
    with np.errstate(all="ignore"):
        return (0.0, 0.0, variance / direct**2) if keyword == "cv" else (variance, 0.0, 0.0)
