"""What the nested-error kernels are given. But for a ``problem``, nothing grows with the records."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.linalg import combine
from sae_kernels.core.model import Estimates
from sae_kernels.core.padding import Extent, area_bucket, coefficient_bucket, pad
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.units import Units
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import area_effect_given


class Summary(NamedTuple):
    """Sufficient statistics of standardised records, with X'X = (Σn)·I.

    About the area means, the sum of squares of y − x'β is ``squares`` + |``contrast`` − ``root`` β|².
    """

    n: Array  # (areas,) sample sizes; 0 where there is no sample
    mean: Array  # (areas,)
    design: Array  # (areas, p): the sample's means
    root: Array  # (p, p); a row of zeros for each direction that is constant within areas
    contrast: Array  # (p,); 0 at those rows
    squares: Array
    degrees: Array  # of ``squares``
    extent: Extent = Extent()

    @property
    def coefficients(self) -> Any:
        """p, without the spare ones."""
        return self.extent.coefficient_count(len(self.contrast))

    @property
    def spare(self) -> Any:
        """The sampled areas, less the coefficients that only differences between them inform."""
        return (self.n > 0).sum() - self.coefficients + self.root.any(axis=1).sum()

    def padded(self, m: int, p: int) -> "Summary":
        return self._replace(
            n=pad(self.n, m),
            mean=pad(self.mean, m),
            design=pad(self.design, m, p),
            root=pad(self.root, p, p),
            contrast=pad(self.contrast, p),
            extent=Extent.of(*self.design.shape),
        )

    def residuals(self, beta: Array) -> Array:
        """ȳ − x̄'β (..., areas)."""
        return self.mean - combine(self.design, beta)

    def within_squares(self, beta: Array) -> Array:
        return self.squares + ((self.contrast - combine(self.root, beta)) ** 2).sum(-1)

    def effect_moments(self, beta: Array, area_variance: Array, unit_variance: Array) -> tuple[Array, Array]:
        """The mean γ(ȳ − x̄'β) and variance (1 − γ)A of v (..., areas), where γ = nA/(nA + σ²)."""
        evidence = Evidence(self.n * self.residuals(beta), self.n, unit_variance[..., None])
        return area_effect_given(area_variance, evidence)[:2]


class Weighted(NamedTuple):
    """Sufficient statistics under survey weights w, with d for x less its area's weighted mean."""

    #: Its means are weighted, and its sizes are (Σw)²/Σw².
    areas: Summary
    total: Array  # (areas,): Σw
    cross: Array  # (areas, p): Σw²d
    scatter: Array  # (p, p): Σwdd'
    square_scatter: Array  # (p, p): Σw²dd'
    moment: Array  # (p,): Σwdy

    def padded(self, m: int, p: int) -> "Weighted":
        squares = (pad(each, p, p) for each in (self.scatter, self.square_scatter))
        return Weighted._make(
            (
                self.areas.padded(m, p),
                pad(self.total, m),
                pad(self.cross, m, p),
                *squares,
                pad(self.moment, p),
            )
        )


class Population(NamedTuple):
    """An area's mean is θ = fȳ + (X̄ − f x̄)'β + (1 − f)v + the unsampled units' errors over N."""

    fraction: Array  # (areas,) f = n/N; 0 for an infinite population
    design: Array  # (areas, p) X̄ − f x̄
    remainder: Array  # (areas,) (1 − f)/N: the variance of the last term, over σ²

    def theta(self, mean: Array, beta: Array, effect: Array) -> Array:
        """θ without its last term."""
        return self.fraction * mean + combine(self.design, beta) + (1 - self.fraction) * effect


class Data(NamedTuple):
    """Everything that a sampler needs. β has a flat prior."""

    summary: Summary
    population: Population
    area_prior: VariancePrior
    unit_prior: VariancePrior  # its rate must be 0
    units: Units
    #: With survey weights. ``population`` is then about their means, and ``summary`` gives the variances.
    weighted: Weighted | None = None
    problem: Any = None  # with spatial or multilevel effects

    def padded(self) -> "Data":
        fraction, design, remainder = self.population
        m, p = area_bucket(len(design)), coefficient_bucket(design.shape[1])
        return self._replace(
            summary=self.summary.padded(m, p),
            population=Population(pad(fraction, m), pad(design, m, p), pad(remainder, m)),
            units=self.units.padded(m, p),
            weighted=None if self.weighted is None else self.weighted.padded(m, p),
        )

    def estimates(self, estimate: Array, mse: Array, converged: Array) -> Estimates:
        """With normal intervals, in the user's units."""
        units = self.units
        return Estimates.normal(units.origin + units.scale * estimate, units.scale * mse**0.5, converged)

    def draws(
        self,
        normals: Array,
        beta: Array,
        effect: tuple[Array, Array],
        area_variance: Array,
        unit_variance: Array,
    ) -> dict[str, Array]:
        """Named draws in the user's units, with θ drawn given the mean and the variance of v."""
        population = self.population
        variance = (1 - population.fraction) ** 2 * effect[1] + population.remainder * unit_variance[:, None]
        theta = population.theta(self.summary.mean, beta, effect[0]) + jnp.sqrt(variance) * normals
        named = self.units.restore(theta, beta, area_variance)
        return named | {"unit_variance": self.units.scale**2 * unit_variance}
