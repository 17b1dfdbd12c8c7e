"""A Gaussian approximation of the likelihood, averaged over each area's effect as in variational Bayes.

It is written in the change d of β, and the change u of each area's level x̄'β + v, from a centre. Here x̄ is
the area's weighted mean of the covariates, which makes the two parts separate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core import lapack
from sae_kernels.core.arrays import namespace
from sae_kernels.core.padding import Extent
from sae_kernels.counts.data import Data, Form, to_areas, to_cells
from sae_kernels.effects.effect import Evidence
from sae_kernels.effects.independent import Shrunk, area_effect_given

_STEPS = 24
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LEAPS = np.array([0, -3, -1, -0.3, -0.1, 0.1, 0.3, 1, 3])  # tried for log A in each step
_LOWEST, _HIGHEST = -40.0, 10.0  # of log A, between which the arithmetic is safe


class Sites(NamedTuple):
    """The log likelihood Σ(slope·u − precision·u²/2) + score'd − d'·scatter·d/2."""

    beta: Array  # (p,): the centre
    effects: Array  # (m,): the centre
    slope: Array  # (m,)
    precision: Array  # (m,)
    means: Array  # (m, p): x̄
    score: Array  # (p,), with the prior's part
    scatter: Array  # (p, p), with the prior's part
    extent: Extent

    def effects_given(self, variance: Array, change: Array) -> Shrunk:
        """The area effects given A, and the change x̄'d of each area's regression."""
        total = self.slope + self.precision * (self.effects - change)
        return area_effect_given(variance, Evidence(total, self.precision))

    @jax.jit
    def regression(self, variance: Array) -> tuple[Array, Array, Array]:
        """The mean and the precision of d given A, and the log likelihood of A."""
        _, _, share, (pull, _, _) = self.effects_given(variance, 0 * self.effects)
        information = self.scatter + (self.means.T * share * self.precision) @ self.means
        information += 1e-14 * jnp.trace(information) * jnp.eye(len(self.beta))
        information = self.extent.completed(information)
        score, factor = self.score + (share * pull) @ self.means, lapack.cholesky(information)
        change = lapack.cho_solve(factor, score)
        areas = jnp.log(share) + share * (variance * self.slope**2 - self.effects * (self.slope + pull))
        return change, information, (areas.sum() + score @ change) / 2 - jnp.log(jnp.diag(factor)).sum()

    def tabulate(self, log_variances: Array, data: Data) -> tuple[Array, Array, Array]:
        """``regression`` at each log A, with its log posterior density."""
        safe = jnp.clip(log_variances, _LOWEST, _HIGHEST)
        change, information, density = jax.vmap(self.regression)(jnp.exp(safe))
        density += data.prior.variance.log_density(safe) - jnp.abs(log_variances - safe)
        return change, information, jnp.where(jnp.isnan(density), -jnp.inf, density)


@jax.jit
def sites_at(beta: Array, effects: Array, eta: Array, doubt: Array, data: Data) -> Sites:
    """Match the slope and the curvature, averaged over N(eta, the area's doubt) in each cell."""
    (total, size, design, area, extent), areas = data.cells, len(effects)
    mean = data.form.mean(eta + _NODES[:, None] * to_cells(jnp.sqrt(doubt), area))
    curvature = mean if data.form.family == "poisson" else mean * (1 - mean)
    weight = size * (_WEIGHTS / _WEIGHTS.sum() @ curvature)
    slope = total - size * (_WEIGHTS / _WEIGHTS.sum() @ mean)
    slope += weight * (eta - design @ beta - to_cells(effects, area))
    precision = to_areas(weight, area, areas)
    shares = weight / to_cells(jnp.where(precision > 0, precision, 1), area)
    means = to_areas(shares[:, None] * design, area, areas)
    within = design - to_cells(means, area)
    score = slope @ within - data.prior.precision * beta
    scatter = (within.T * weight) @ within + data.prior.precision * jnp.eye(len(beta))
    return Sites(beta, effects, to_areas(slope, area, areas), precision, means, score, scatter, extent)


def first_eta(form: Form, total: Array, size: Array) -> Array:
    """The link of each cell's own mean, drawn a little towards the overall one."""
    xp = namespace(total)
    if form.family == "poisson":
        return xp.log((total + 1) / (size + size.sum() / (total.sum() + 0.5)))
    overall = (total.sum() + 0.5) / (size.sum() + 1)
    return xp.log((total + overall) / (xp.maximum(size - total, 0) + (1 - overall)))


def approximate(data: Data) -> tuple[Sites, Array]:
    """The sites about the approximate posterior mode, and A there. Damped Newton steps find them."""

    def improve(step: int, carry: tuple) -> tuple:
        beta, effects, eta, doubt, variance = carry
        sites = sites_at(beta, effects, eta, doubt, data)
        if data.form.area_effect:
            candidates = jnp.clip(jnp.log(variance) + _LEAPS, -30, 5)
            changes, _, density = sites.tabulate(candidates, data)
            change, variance = changes[density.argmax()], jnp.exp(candidates[density.argmax()])
        else:
            change = sites.regression(variance)[0]
        effects, spread, _, _ = sites.effects_given(variance, sites.means @ change)
        moved = data.cells.design @ (beta + change) + to_cells(effects, data.cells.area)
        eta += jnp.clip(moved - eta, -1.5, 1.5)
        return beta + change, effects, eta, (doubt + jnp.minimum(spread, 4)) / 2, variance

    none, variance = jnp.zeros(len(data.sampled)), jnp.full((), 0.1 * data.form.area_effect, float)
    start = jnp.zeros(data.cells.design.shape[1]), none, first_eta(data.form, *data.cells[:2]), none, variance
    beta, effects, eta, doubt, variance = lax.fori_loop(0, _STEPS, improve, start)
    return sites_at(beta, effects, eta, doubt, data), variance
