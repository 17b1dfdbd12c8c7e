"""Covariates that are measured with error: x̂ ~ N(x, C) for q of them, with C (m, q) diagonal in each area.

Given β, their errors add β'Cβ to the variance of θ about x̂'β (Ybarra and Lohr 2008). Under flat priors on
the true covariates that is also the posterior (Arima, Datta and Liseo 2015). It leaves log A and the q slopes
to be sampled, for the other coefficients integrate out.
"""

from dataclasses import replace
from typing import Any, NamedTuple

from jax import Array

from sae_kernels.core import collapsed
from sae_kernels.core.arrays import cast, masked, namespace
from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import combine, cross_products, dot, total
from sae_kernels.core.padding import Extent, pad
from sae_kernels.core.random import Source
from sae_kernels.core.regression import Marginal, inverse_root
from sae_kernels.fay_herriot.conditionals import draw_theta
from sae_kernels.fay_herriot.data import Data


class Noise(NamedTuple):
    """In standard units. The slopes of the noisy covariates are origin + loadings·β."""

    variance: Any  # (m, q): C, with a mean of 1 in each column
    origin: Any  # (q,)
    loadings: Any  # (q, p)

    @classmethod
    def of(cls, variance: Any, columns: tuple[int, ...], present: Any, data: Data) -> "Noise":
        """From C in the user's units, for these ``columns`` of the user's design."""
        xp, variance, units = namespace(variance, data), masked(present, variance), data.units
        typical, rows = variance.sum(0) / present.sum(), xp.array(columns)
        typical = xp.where(typical > 0, typical, (units.scale**2 / (units.to_coefficients[rows] ** 2).sum(1)))
        factor = typical**0.5 / units.scale
        return cls(
            variance / typical,
            factor * units.coefficient_origin[rows],
            factor[:, None] * units.to_coefficients[rows],
        )

    def slopes(self, beta: Any) -> Any:
        return self.origin + combine(self.loadings, beta)

    def added(self, beta: Any) -> Any:
        """β'Cβ (..., m)."""
        return combine(self.variance, self.slopes(beta) ** 2)


class Split(NamedTuple):
    """β as c (q,), along the directions that change the slopes, and a rest at right angles to those."""

    rest: Data
    noise: Noise  # of c
    design: Any  # (m, q): of c
    to_coefficients: Any  # (p, q): from c to the user's
    #: (p, p): a precision along those directions, in which the rest is then spare.
    held: Any

    @classmethod
    def of(cls, data: Data, noise: Noise) -> "Split":
        (areas, prior, units), loadings = data, noise.loadings
        axes = dot(inverse_root(dot(loadings, loadings.T)), loadings).T
        held, turned = dot(axes, axes.T), (areas.design, units.to_coefficients)
        design, to_coefficients = (x - dot(x, held) for x in turned)
        rest = Data(areas._replace(design=design), prior, replace(units, to_coefficients=to_coefficients))
        own = noise._replace(loadings=dot(loadings, axes))
        return cls(rest, own, dot(areas.design, axes), dot(units.to_coefficients, axes), held)

    @property
    def extent(self) -> Extent:
        return self.rest.areas.extent

    def padded(self) -> "Split":
        rest = self.rest.padded(8)
        m, p = rest.areas.design.shape
        noise = self.noise._replace(variance=pad(self.noise.variance, m))
        return Split(rest, noise, pad(self.design, m), pad(self.to_coefficients, p), pad(self.held, p, p))

    def _variances(self, points: Any) -> Any:
        return namespace(points).exp(points[:, :1]) + self.noise.added(points[:, 1:])

    def weigh(self, points: Any) -> Marginal:
        """At (n, 1 + q) values of log A and c."""
        xp, (areas, prior, _), slopes = namespace(self, points), self.rest, points[:, 1:]
        variance = xp.where(areas.observed, self._variances(points) + areas.variance, 1)
        weights, residual = areas.observed / variance, areas.direct - combine(self.design, slopes)
        gram = cross_products(weights, areas.design, areas.direct)[0] + self.held
        gram = areas.extent.completed(gram + prior.precision * xp.eye(len(self.held), dtype=gram.dtype))
        deviance = total(log(variance) + weights * residual**2) + prior.precision * (slopes**2).sum(1)
        rest = prior.variance.log_density(points[:, 0]) - deviance / 2
        return Marginal.of(gram, dot(weights * residual, areas.design), rest)

    def complete(self, source: Source, points: Array, beta: Array) -> dict[str, Array]:
        (areas, _, units), known = self.rest, combine(self.design, points[:, 1:])
        normals = source.among(areas.extent.areas).normal(known.shape)
        theta = known + draw_theta(
            normals, beta, self._variances(points), areas._replace(direct=areas.direct - known)
        )
        theta = namespace(theta).where(areas.observed & (areas.variance == 0), areas.direct, theta)
        draws = units.restore(theta, beta, namespace(points).exp(points[:, 0]))
        return draws | {"beta": draws["beta"] + combine(self.to_coefficients, points[:, 1:])}


def tuned(data: Data, noise: Noise, dtype: str) -> collapsed.Tuned:
    """The sampler's data. The proposal is learnt in float64."""
    split, xp = Split.of(data, noise), namespace(data)
    start = xp.concatenate([xp.full(1, -1.0), xp.zeros(len(noise.origin))])
    narrow = cast(split, dtype)._replace(
        rest=split.rest.in_dtype(dtype), to_coefficients=split.to_coefficients
    )
    return collapsed.Tuned(narrow, cast(collapsed.tune(split, start, len(split.design)), dtype))
