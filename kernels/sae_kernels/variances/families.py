"""The priors of the sampling variances σ² (m,), each with its update in You (2022, §3 and appendix).

Both are given S = (y − θ)² + d·s², and have the same methods. ``hyper`` holds a prior's unknown parameters.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core.elementary import log
from sae_kernels.core.linalg import combine, total
from sae_kernels.core.padding import pad
from sae_kernels.core.priors import Prior
from sae_kernels.core.random import Shape, Source
from sae_kernels.fay_herriot.conditionals import draw_beta, sum_of_squares
from sae_kernels.fay_herriot.data import Areas


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class InverseGamma:
    """σ² ~ IG(shape, g·scale). ``ycm`` has g = 1; ``stkm`` has shape 2, scale 1/n and a flat prior on g."""

    shape: ArrayLike
    scale: Array  # (m,); 0 in a masked row
    #: The shape and rate of a gamma prior on g, flat at (1, 0); None fixes g at 1.
    factor_prior: tuple[ArrayLike, ArrayLike] | None = None
    #: Whether some conditional shape is below 1, which takes the general gamma sampler.
    fractional: bool = field(default=False, metadata={"static": True})

    def padded(self, areas: int) -> "InverseGamma":
        return replace(self, scale=pad(self.scale, areas))

    def start(self, source: Source, variance: Array) -> Array:
        if self.factor_prior is None:
            return jnp.ones((), variance.dtype)
        return jnp.exp(jnp.log(variance / self.scale).mean(where=self.scale > 0) + 2 * source.uniform() - 1)

    def variates(
        self, source: Source, degrees: Array, shape: Shape, lazy: bool = False, real: Array | None = None
    ) -> tuple:
        """With ``lazy``, a few gamma variates are 0, and those areas miss a turn.

        ``real`` is the number of areas, if they are padded.
        """
        draw = Source.gamma_attempt if lazy and not self.fractional else Source.gamma
        gamma = draw(source.among(real), (degrees + 1) / 2 + self.shape, (*shape, len(degrees)))
        if self.factor_prior is None:
            return gamma, None
        count = (self.scale > 0).sum(dtype=gamma.dtype)
        return gamma, draw(source, count * self.shape + self.factor_prior[0], shape)

    def update(self, variates: tuple, variance: Array, factor: Array, squares: Array) -> tuple:
        """σ² ~ IG(shape + (d+1)/2, g·scale + S/2), then g ~ Gamma(m·shape + 1, rate Σ scale/σ²)."""
        gamma, factor_gamma = variates
        variance = jnp.where(gamma == 0, variance, (factor * self.scale + squares / 2) / gamma)
        if self.factor_prior is not None:
            rate = total(self.scale / variance) + self.factor_prior[1]
            factor = jnp.where(factor_gamma == 0, factor, factor_gamma / rate)
        return variance, factor, jnp.ones((), variance.dtype)

    def restore(self, factor: Array, units: Array) -> dict[str, Array]:
        return {} if self.factor_prior is None else {"variance_scale": units * factor}


class Line(NamedTuple):
    delta: Array  # (q,)
    scatter_variance: Array  # τ²


class LogLinear(NamedTuple):
    """``yllm``: log σ² ~ N(z'δ, τ²), a second Fay-Herriot linking model."""

    design: Array  # (m, q) with Z'Z = m·I; the first column is 1, and a masked row is 0
    to_coefficients: Array  # (q, q)
    prior: Prior

    def padded(self, areas: int) -> "LogLinear":
        return self._replace(design=pad(self.design, areas))

    def _areas(self) -> Areas:
        ones = jnp.ones_like(self.design[:, 0])
        return Areas(ones, ones, self.design, self.design[:, 0] > 0)

    def start(self, source: Source, variance: Array) -> Line:
        noise = source.normal(self.design.shape[1:])
        delta = draw_beta(noise, jnp.log(variance), jnp.full((), 9, noise.dtype), self._areas(), 0.0)
        return Line(delta, jnp.exp(4 * source.uniform() - 3))

    def line_variates(self, source: Source, shape: Shape) -> tuple:
        m, q = self.design[:, 0].sum(), self.design.shape[1]
        gamma = source.gamma(m / 2 + self.prior.variance.shape, shape)
        return source.normal((*shape, q)), gamma, source.log_uniform(shape)

    def update_line(self, variates: tuple, log_variance: Array, line: Line) -> Line:
        """δ and then τ² from their conjugate conditionals."""
        normals, gamma, log_uniform = variates
        areas = self._areas()
        delta = draw_beta(normals, log_variance, line.scatter_variance, areas, self.prior.precision)
        squares = sum_of_squares(log_variance, delta, areas)
        return Line(delta, self.prior.variance.update(line.scatter_variance, squares, gamma, log_uniform))

    def variates(self, source: Source, degrees: Array, shape: Shape) -> tuple:
        each = (*shape, len(degrees))
        gamma = source.gamma((degrees + 1) / 2, each)
        return gamma, source.log_uniform(each), self.line_variates(source, shape)

    def update(self, variates: tuple, variance: Array, line: Line, squares: Array) -> tuple:
        """The appendix's step: propose IG((d+1)/2, S/2), and accept on the log-normal kernel."""
        gamma, log_uniform, line_variates = variates
        proposed, mean = squares / 2 / gamma, combine(self.design, line.delta)
        gain = (log(variance) - mean) ** 2 - (log(proposed) - mean) ** 2
        accepted = log_uniform < gain / (2 * line.scatter_variance)
        variance = jnp.where(accepted, proposed, variance)
        return variance, self.update_line(line_variates, log(variance), line), self.share(accepted)

    def share(self, accepted: Array) -> Array:
        """Of the areas in the fit."""
        return accepted.mean(dtype=self.design.dtype, where=self.design[:, 0] > 0)

    def restore(self, line: Line, units: Array) -> dict[str, Array]:
        shift = jnp.log(units) * (jnp.arange(self.design.shape[1]) == 0)
        delta = combine(self.to_coefficients, line.delta) + shift
        return {"delta": delta, "scatter_variance": line.scatter_variance}
