"""Arrays of a few round sizes, so that tables of about one shape share a compiled program.

A spare area is one without data. A spare coefficient has a column of zeros, and is standard normal apart from
all else. Neither changes a result beyond rounding, nor the random variates that the real ones get.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


def bucket(count: int, least: int) -> int:
    """The next size from ``least`` on. There are four in each doubling, so at most a fifth is spare."""
    return max(least, count + -count % 2 ** max(count.bit_length() - 3, 0))


def area_bucket(count: int) -> int:
    """For a model in which an area costs little."""
    return bucket(count, 128)


def coefficient_bucket(count: int, step: int = 16) -> int:
    """A sampler that regresses in every step takes a smaller ``step``."""
    return count + -count % step


def pad(values: Any, *lengths: int | None, fill: Any = 0) -> Any:
    """A NumPy array with its first axes made this long. None leaves an axis, or ``values``, as it is."""
    if values is None:
        return None
    values = np.asarray(values)
    shape = [new or old for new, old in zip(lengths, values.shape, strict=False)]
    whole = np.full((*shape, *values.shape[len(shape) :]), fill, values.dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole


def cropped(tree: Any, real: Mapping[int, int]) -> Any:
    """Arrays without their spare entries, given the real length for each padded one."""
    return jax.tree.map(lambda x: x[(*(slice(real.get(length)) for length in x.shape), ...)], tree)


class Extent(NamedTuple):
    """How many areas and coefficients are real; they come first. None says all, at no cost to the program."""

    areas: Any = None
    coefficients: Any = None

    @classmethod
    def of(cls, areas: int, coefficients: int) -> "Extent":
        return cls(np.array(areas, np.int32), np.array(coefficients, np.int32))

    def area_count(self, length: int) -> Any:
        return length if self.areas is None else self.areas

    def coefficient_count(self, length: int) -> Any:
        return length if self.coefficients is None else self.coefficients

    def of_areas(self, values: Any, fill: Any = 0) -> Any:
        """``values`` (..., areas), with ``fill`` for the spare ones."""
        return _first(self.areas, values, fill)

    def of_coefficients(self, values: Any, fill: Any = 0) -> Any:
        """``values`` (..., p), with ``fill`` for the spare ones."""
        return _first(self.coefficients, values, fill)

    def area_mean(self, values: Any, dtype: Any) -> Any:
        """Of values (areas,), over the real ones."""
        if self.areas is None:
            return values.mean(dtype=dtype)
        return self.of_areas(values).sum(dtype=dtype) / self.areas

    def completed(self, information: Any) -> Any:
        """Matrices (..., p, p) about the coefficients, with a 1 on the diagonal for each spare one."""
        if self.coefficients is None:
            return information
        size = information.shape[-1]
        return self.of_coefficients(information, np.eye(size, dtype=information.dtype))


def _first(count: Any, values: Any, fill: Any) -> Any:
    if count is None:
        return values
    return jnp.where(np.arange(values.shape[-1], dtype=np.int32) < count, values, fill)
