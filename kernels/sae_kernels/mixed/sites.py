"""A likelihood that is normal in the rows' predictors η (n,), exactly or as an approximation.

Whatever the rows are, it comes down to k made-up observations for each area, and one matrix for the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import dot, small_dot
from sae_kernels.core.regression import inverse_root
from sae_kernels.mixed.rows import Rows
from sae_kernels.mixed.structure import Form

_NOTHING = 1e-60  # the weight of an area without data
_RIDGE = 1e-12  # an area may have fewer distinct rows than coefficients


class Summary(NamedTuple):
    """For local coefficients b and shared ones γ, t ~ N(Rb + Bγ, noise·I) in each area."""

    root: Any  # (m, k, k): R
    columns: Any  # (m, k, q + 1): B and t
    #: (q + 1, q + 1): the cross products of what those leave of the design and the response, if anything.
    within: Any
    count: Any  # of the rows with a weight


def _with_response(rows: Rows, response: Any) -> Rows:
    return rows._replace(design=namespace(rows, response).concatenate([rows.design, response[:, None]], 1))


class Sites(NamedTuple):
    """The rows are independent."""

    weight: Any  # (n,); 0 for a row without data
    response: Any  # (n,)

    def log_density(self, eta: Any) -> Any:
        return -dot(self.weight, (self.response - eta) ** 2) / 2

    def summary(self, rows: Rows, form: Form) -> Summary:
        columns, rows, size = rows.placement.columns, _with_response(rows, self.response), len(form.loads)
        weighted, identity = self.weight[:, None] * columns, np.eye(size)
        gram = rows.by_area(weighted[:, :, None] * columns[:, None], form.areas)
        gram = gram * (1 + _RIDGE * (size > 1) * identity) + _NOTHING * identity
        inverse, within = inverse_root(gram), None
        between = small_dot(inverse, rows.sums(weighted, rows.area, form.areas, form.width))
        if rows.area is not None:
            flat = between.reshape(form.areas * size, -1)
            within = rows.gram(self.weight, form.width) - dot(flat.T, flat)
        return Summary(small_dot(inverse, gram), between, within, (self.weight > 0).sum())


class Blocks(NamedTuple):
    """Each area has k rows, one after another, with a local coefficient each and the precision R'R."""

    root: Any  # (m, k, k): R
    response: Any  # (m, k): t

    @property
    def weight(self) -> Any:
        """(n,): the diagonal of the precision."""
        return (self.root**2).sum(1).ravel()

    def log_density(self, eta: Any) -> Any:
        return -((self.response - (self.root * eta.reshape(len(self.root), 1, -1)).sum(-1)) ** 2).sum() / 2

    def summary(self, rows: Rows, form: Form) -> Summary:
        shared = rows.sums(self.root.mT.reshape(len(rows.design), -1), rows.area, form.areas, form.width)
        columns = namespace(self, rows).concatenate([shared, self.response[..., None]], -1)
        return Summary(self.root, columns, None, len(rows.design))
