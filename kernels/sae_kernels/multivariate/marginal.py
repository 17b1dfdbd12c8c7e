"""The multivariate model with θ and β integrated out, as ``core.collapsed`` samples it.

What is left is y (k,) ~ N(Xβ, G + R) in each area (Benavent and Morales 2016). The small matrices are lists
of their entries, each an array over points and areas, so that all the work runs along the areas.
"""

from dataclasses import dataclass
from itertools import combinations, combinations_with_replacement
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sae_kernels.core.arrays import cast, namespace
from sae_kernels.core.elementary import computed_once, log
from sae_kernels.core.linalg import combine, dot, total
from sae_kernels.core.padding import Extent, area_bucket, coefficient_bucket, pad
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.random import Source
from sae_kernels.core.regression import Marginal, lower_root
from sae_kernels.core.units import Units
from sae_kernels.multivariate.data import Data, area_effect

Matrix = list[list[Any]]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Effects:
    responses: int
    correlated: bool

    def log_prior(self, points: Any, prior: VariancePrior) -> Any:
        """Of (n, d) log variances, and then any partial correlations by their inverse hyperbolic tangents."""
        effect, k = area_effect(self.responses, self.correlated), self.responses
        free = dict(zip(effect.parameters, points.T, strict=True))
        of_correlations = effect.log_prior(free, VariancePrior(0.0)) if self.correlated else 0
        return prior.log_density(points[:, :k]).sum(1) + of_correlations

    def root(self, points: Any) -> Matrix:
        """L, for G = LL'. Its entries are (n, 1)."""
        xp, k = namespace(points), self.responses
        left = [xp.exp(points[:, j, None] / 2) for j in range(k)]
        root: Matrix = [[0 * left[0]] * k for _ in range(k)]
        for place, (i, j) in enumerate(combinations(range(k), 2) if self.correlated else (), k):
            root[j][i], left[j] = (
                left[j] * xp.tanh(points[:, place, None]),
                left[j] / xp.cosh(points[:, place, None]),
            )
        for j in range(k):
            root[j][j] = left[j]
        return root


def square(root: Matrix) -> Matrix:
    return [[sum(x * y for x, y in zip(one, other, strict=True)) for other in root] for one in root]


def _times(matrix: Any, vector: Any) -> list[Any]:
    return [sum(x * y for x, y in zip(row, vector, strict=True)) for row in matrix]


def _inverted(matrix: Matrix) -> tuple[Matrix, Any]:
    """The inverse of a positive definite matrix and its log determinant, by sweeping each row in turn."""
    size, log_determinant = range(len(matrix)), 0 * matrix[0][0]
    for j in size:
        pivot, row = 1 / matrix[j][j], matrix[j]
        log_determinant, scaled = log_determinant - log(pivot), [x * pivot for x in row]
        upper = {
            (a, b): -pivot
            if a == b == j
            else scaled[a + b - j]
            if j in (a, b)
            else matrix[a][b] - row[a] * scaled[b]
            for a, b in combinations_with_replacement(size, 2)
        }
        matrix = [[upper[min(a, b), max(a, b)] for b in size] for a in size]
    return [[-x for x in row] for row in matrix], log_determinant


class Responses(NamedTuple):
    effects: Effects
    #: (k, m, w + 1): each response's covariates, filled up with zeros, and then its direct estimates.
    columns: Any
    #: (p,): the place of each coefficient among the k·(w + 1) columns.
    places: Any
    both: Any  # (k, k, m): 1 where both responses are observed, and else 0
    errors: Any  # (k, k, m): R; that of the identity for a response that is not observed
    error_root: Any  # (k, k, m): its lower Cholesky factor
    prior: VariancePrior  # (k,)
    units: Units
    scales: Any  # (k,)
    #: Of a normal prior on β; 0 is flat.
    precision: Any = 0.0
    extent: Extent = Extent()

    @classmethod
    def of(cls, data: Data) -> "Responses":
        xp, widths, (direct, seen, spread, correlation) = namespace(data), data.form.widths, data.survey
        both, width, ends = seen[:, :, None] & seen[:, None], max(widths), np.cumsum(widths)
        errors = xp.where(both, spread[:, :, None] * correlation * spread[:, None], xp.eye(len(widths)))
        columns = [
            xp.column_stack(
                [data.design[:, j, end - own : end], xp.zeros((len(seen), width - own)), direct[:, j]]
            )
            for j, (own, end) in enumerate(zip(widths, ends, strict=True))
        ]
        places = np.concatenate(
            [j * (width + 1) + np.arange(own, dtype=np.int32) for j, own in enumerate(widths)]
        )
        matrices = (xp.moveaxis(x, 0, 2) for x in (1.0 * both, errors, lower_root(errors)))
        fields = Effects(len(widths), data.form.correlated), xp.stack(columns), places, *matrices
        return cls._make((*fields, data.prior, data.units, data.scales, 0.0, Extent()))

    def in_dtype(self, dtype: str) -> "Responses":
        return cast(self, dtype)._replace(units=self.units, scales=self.scales)

    def padded(self) -> "Responses":
        (k, real, width), count = self.columns.shape, len(self.places)
        m, w = area_bucket(real), coefficient_bucket(width, 8)
        p, identity = k * (w - 1), np.eye(k)[..., None] * (np.arange(m) >= real)
        columns = np.concatenate(
            [pad(self.columns[..., :-1], None, m, w - 1), pad(self.columns[..., -1:], None, m)], 2
        )
        units = self.units.padded(m * k, p)
        return self._replace(
            columns=columns,
            places=pad(self.places // width * w + self.places % width, p),
            both=pad(self.both, None, None, m),
            errors=pad(self.errors, None, None, m) + identity,
            error_root=pad(self.error_root, None, None, m) + identity,
            units=Units(
                units.origin, pad(units.scale, m * k), units.to_coefficients, units.coefficient_origin
            ),
            extent=Extent.of(real, count),
        )

    def _precisions(self, covariance: Matrix) -> tuple[Matrix, Any]:
        """(G + R)⁻¹ over the observed responses, and its log determinant. The entries are (n, m)."""
        size = range(len(covariance))
        inverse, log_determinant = _inverted(
            [[self.errors[a, b] + self.both[a, b] * covariance[a][b] for b in size] for a in size]
        )
        return [[self.both[a, b] * inverse[a][b] for b in size] for a in size], log_determinant

    def likelihood(self, root: Matrix) -> Marginal:
        """The restricted one, at a root of G."""
        xp, (k, m, width), size = namespace(self, root), self.columns.shape, range(len(root))
        precisions, log_determinant = self._precisions(square(root))
        blocks = {}
        for a, b in combinations_with_replacement(size, 2):
            products = (self.columns[a, :, :, None] * self.columns[b, :, None]).reshape(m, -1)
            blocks[a, b] = dot(precisions[a][b], products).reshape(-1, width, width)
        table = xp.block([[blocks[a, b] if a <= b else blocks[b, a].mT for b in size] for a in size])
        with_direct = table.reshape(-1, k * width, k, width)[..., -1].sum(-1)
        squares, real = with_direct[:, width - 1 :: width].sum(1), self.extent.of_coefficients
        gram = real(table[:, self.places[:, None], self.places]).mT
        gram = self.extent.completed(gram + self.precision * xp.eye(len(self.places), dtype=gram.dtype))
        return Marginal.of(gram, real(with_direct[:, self.places]), -(total(log_determinant) + squares) / 2)

    def weigh(self, points: Any) -> Marginal:
        given = self.likelihood(self.effects.root(points))
        density = given.log_density + self.effects.log_prior(points, self.prior)
        return given._replace(log_density=namespace(density).where(density < np.inf, density, -np.inf))

    def complete(self, source: Source, points: Array, beta: Array) -> dict[str, Array]:
        """The effects are a draw from their prior, moved by the gap between the data and its own survey."""
        xp, (k, m, width), root = namespace(beta), self.columns.shape, self.effects.root(points)
        covariance, by_area = square(root), source.among(self.extent.areas)
        spread = (
            xp.zeros((len(beta), k * width), beta.dtype)
            .at[:, self.places]
            .add(self.extent.of_coefficients(beta))
        )
        normals = computed_once(by_area.normal_rows((2, k, len(beta), m)))
        effects, errors = _times(root, normals[0]), _times(self.error_root, normals[1])
        drawn = [
            combine(own[:, :-1], spread[:, j * width : (j + 1) * width - 1]) + effects[j]
            for j, own in enumerate(self.columns)
        ]
        gaps = [own[:, -1] - drawn[j] - errors[j] for j, own in enumerate(self.columns)]
        moves = _times(covariance, _times(self._precisions(covariance)[0], gaps))
        each = [x + move for x, move in zip(drawn, moves, strict=True)]
        theta = xp.stack(each, -1).reshape(len(beta), -1)
        draws = {
            "theta": self.units.origin + self.units.scale * theta,
            "beta": self.units.coefficients(beta),
            "area_variance": self.scales**2 * xp.exp(points[:, :k]),
        }
        if self.effects.correlated:
            pairs = combinations(range(k), 2)
            draws["area_correlation"] = xp.hstack(
                [covariance[a][b] * xp.exp(-(points[:, a, None] + points[:, b, None]) / 2) for a, b in pairs]
            )
        return draws
