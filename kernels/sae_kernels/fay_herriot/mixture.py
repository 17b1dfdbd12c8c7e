"""The posterior of θ (m,) and β (p,) as a mixture of normals, over values of A (You 2022, §3).

Given A, each is normal. Quadrature gives the values and their weights, or else a chain's draws of A do.
"""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sae_kernels.core import linalg
from sae_kernels.core.elementary import normal_tail
from sae_kernels.core.linalg import combine
from sae_kernels.core.model import Estimates
from sae_kernels.core.regression import Regression, inverse_of_factor
from sae_kernels.core.roots import quantiles
from sae_kernels.fay_herriot.data import Areas, Data
from sae_kernels.fay_herriot.marginal import regression
from sae_kernels.fay_herriot.weighted import shares

LEVELS = (0.025, 0.975)
_BINS = 20


class Components(NamedTuple):
    """The values of A (k,), with β's mean (k, p) given each, and the root (k, p, p) of its covariance."""

    area_variance: Array
    beta: Array
    root: Array

    @classmethod
    def of(cls, area_variance: Array, fitted: Regression) -> "Components":
        return cls(area_variance, fitted.beta, inverse_of_factor(fitted.factor))


class Moments(NamedTuple):
    """Of each row. The sums are about ``centre``, and ``last`` has their terms of the largest A."""

    centre: Array
    first: Array
    second: Array
    last: tuple[Array, Array]

    @property
    def mean(self) -> Array:
        return self.centre + self.first

    @property
    def sd(self) -> Array:
        return jnp.sqrt(jnp.maximum(self.second - self.first**2, 0.0))


def least_variance(areas: Areas) -> Array:
    """About that of a synthetic estimate at A = 0. No component changes while A is far below it."""
    return 1 / jnp.where(areas.observed, 1 / areas.variance, 0).sum()


class Mixture(NamedTuple):
    rows: Areas
    #: (rows,): 1 for an area, and 0 for a row that is a combination of the coefficients alone.
    has_effect: Any
    components: Components
    weights: Array  # (k,)
    #: The components in use.
    start: Any
    stop: Any

    def normals(self, node: Array) -> tuple[Array, Array]:
        """The rows' means and variances under one component."""
        area_variance, beta, root = (values[node] for values in self.components)
        (shrinkage, synthetic), design = shares(area_variance, self.rows), self.rows.design
        if len(beta) > linalg.UNROLLED:
            spread = (combine(design, root) ** 2).sum(0)
        else:
            spread = sum((combine(design, row) ** 2 for row in root), jnp.zeros((), beta.dtype))
        return (
            shrinkage * self.rows.direct + synthetic * combine(design, beta),
            synthetic * (self.has_effect * area_variance + synthetic * spread),
        )

    def _fold(self, add: Callable[[Any, Array, Array, Array], Any], sums: Any) -> Any:
        """``add(sums, weight, means, variances)`` for each component, from the smallest A to the largest."""
        return lax.fori_loop(
            self.start, self.stop, lambda node, sums: add(sums, self.weights[node], *self.normals(node)), sums
        )

    def moments(self, of: Callable[[Array, Array], tuple[Array, Array]]) -> Moments:
        """``of`` turns a component's means and variances into those that are wanted."""
        centre = of(*self.normals(self.weights.argmax()))[0]  # sums about it do not cancel

        def terms(weight: Array, *normal: Array) -> tuple[Array, Array]:
            mean, variance = of(*normal)
            return weight * (mean - centre), weight * ((mean - centre) ** 2 + variance)

        def add(sums: Array, *component: Array) -> Array:
            return sums + jnp.stack(terms(*component))

        first, second = self._fold(add, jnp.zeros((2, len(centre)), centre.dtype))
        return Moments(
            centre, first, second, terms(self.weights[self.stop - 1], *self.normals(self.stop - 1))
        )

    def limits(self) -> Array:
        """The 95% limits (2, rows), which lie between the least and the greatest of the components' own."""
        dtype = self.weights.dtype
        scores = jnp.array([[NormalDist().inv_cdf(level)] for level in LEVELS], dtype)

        def widen(ends: tuple, weight: Array, mean: Array, variance: Array) -> tuple:
            own = mean + scores * jnp.sqrt(variance)
            return ends[0] + weight * own, jnp.minimum(ends[1], own), jnp.maximum(ends[2], own)

        def distribution(x: Array) -> tuple[Array, Array, Array]:
            def add(sums: tuple, weight: Array, mean: Array, variance: Array) -> tuple:
                precision = 1 / jnp.sqrt(variance)
                z = (x - mean) * precision
                tail, density = normal_tail(z)
                terms = jnp.where(z < 0, tail, 1 - tail), density * precision, -z * density * precision**2
                return tuple(total + weight * term for total, term in zip(sums, terms, strict=True))

            return self._fold(add, (jnp.zeros_like(x),) * 3)

        zero = jnp.zeros((2, len(self.rows.direct)), dtype)
        guess, low, high = self._fold(widen, (zero, zero + jnp.inf, zero - jnp.inf))
        return quantiles(
            distribution, jnp.array(LEVELS, dtype)[:, None], jnp.clip(guess, low, high), low, high
        )


def _binned(values: Array) -> tuple[Array, Array]:
    """Evenly spaced nodes, and weights with the values' mean and variance, by quadratic interpolation."""
    low, step = values.min(), jnp.maximum(jnp.ptp(values), 1e-3) / (_BINS - 1)
    place = (values - low) / step
    middle = jnp.clip(jnp.rint(place), 1, _BINS - 2)
    gap, index = place - middle, middle.astype(jnp.int32)
    parts = jnp.stack([gap * (gap - 1) / 2, 1 - gap**2, gap * (gap + 1) / 2], axis=1) / len(values)
    sums = jnp.zeros((_BINS, 3), values.dtype).at[index].add(parts)
    weights = jnp.roll(sums[:, 0], -1) + sums[:, 1] + jnp.roll(sums[:, 2], 1)
    return low + step * jnp.arange(_BINS, dtype=values.dtype), weights


def summarise(drawn: dict[str, Array], data: Data) -> Estimates:
    """The posterior of θ from a chain's draws of A, with no transform (Gelfand and Smith 1990).

    That has less Monte Carlo error than draws of θ, and costs the same however many draws there are.
    """
    (areas, prior, units), dtype = data, data.areas.direct.dtype
    least = least_variance(areas)
    nodes, weights = _binned(jnp.log(least + (drawn["area_variance"].ravel() / units.scale**2).astype(dtype)))
    variances = jnp.maximum(jnp.exp(nodes) - least, 0)
    components = Components.of(variances, regression(variances, areas, prior.precision))
    mixture = Mixture(areas, 1, components, weights, 0, _BINS)
    moments = mixture.moments(lambda *normal: normal)
    lower, upper = units.origin + units.scale * mixture.limits()
    mean = units.origin + units.scale * moments.mean
    return Estimates(mean, units.scale * moments.sd, lower, upper, jnp.array(True))
