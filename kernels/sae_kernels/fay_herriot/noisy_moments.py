"""The estimator of Ybarra and Lohr (2008) for covariates measured with error, and its jackknife MSE.

β = (Σw(xx' − C))⁻¹Σwxy, A = max(0, Σ((y − x'β)² − ψ − β'Cβ)/(m − p)) and w = 1/(A + ψ + β'Cβ) are iterated
to their fixed point, with NumPy or JAX. The jackknife does that again without each area, which costs O(m²p²).
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import in_turn, masked, namespace, while_loop
from sae_kernels.core.linalg import combine, cross_products, dot
from sae_kernels.core.regression import Marginal
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.noisy import Noise

_MOST_STEPS, _TOLERANCE = 200, 1e-10
_BATCH_VALUES = 2**18
_LEAST = 1e-9  # of a variance in standard units, and of the share of a covariate that the others leave


class Solution(NamedTuple):
    """For each of n sets of areas. It is NaN where the errors leave a covariate no variance of its own."""

    area_variance: Any  # (n,)
    beta: Any  # (n, p)
    settled: Any  # (n,) bool

    def predict(self, areas: Areas, noise: Noise) -> tuple[Any, Any, Any]:
        """The predictor, g1 and 1 − γ. All are (n, m)."""
        xp, variance = namespace(self), self.area_variance[:, None] + noise.added(self.beta)
        kept = xp.where(areas.observed, areas.variance / xp.maximum(variance + areas.variance, 1e-300), 1)
        return areas.direct - kept * (areas.direct - combine(areas.design, self.beta)), kept * variance, kept


def _solve(inside: Any, weights: Any, areas: Areas, noise: Noise) -> Solution:
    """Over the areas ``inside`` (n, m), from first weights (m,)."""
    xp, p = namespace(inside, areas), areas.design.shape[1]

    def step(state: tuple[Solution, Any, Any]) -> tuple[Solution, Any, Any]:
        old, weights, count = state
        (gram, moment), errors = (
            cross_products(weights, areas.design, areas.direct),
            dot(weights, noise.variance),
        )
        corrected = gram - dot(noise.loadings.T * errors[:, None], noise.loadings)
        fitted = Marginal.of(corrected, moment + dot(errors * noise.origin, noise.loadings), 0)
        clear = (xp.diagonal(fitted.root, axis1=1, axis2=2) ** 2 * weights.sum(1)[:, None] < 1 / _LEAST).all(
            1
        )
        beta = xp.where(clear[:, None], fitted.mean, np.nan)
        known = areas.variance + noise.added(beta)
        excess = inside * ((areas.direct - combine(areas.design, beta)) ** 2 - known)
        variance = xp.maximum(excess.sum(1) / (inside.sum(1) - p), 0)
        change = abs(beta - old.beta).max(1) + abs(variance - old.area_variance) / (1 + variance)
        weights = inside / xp.maximum(variance[:, None] + known, _LEAST)
        return Solution(variance, beta, ~(change > _TOLERANCE)), weights, count + 1

    first = Solution(xp.full(len(inside), np.inf), xp.zeros((len(inside), p)), xp.zeros(len(inside), bool))
    start = first, inside * weights, xp.array(0)
    return while_loop(lambda state: ~state[0].settled.all() & (state[2] < _MOST_STEPS), step, start)[0]


class Moments(NamedTuple):
    """In standard units."""

    area_variance: Any
    beta: Any  # (p,)
    covariance: Any  # (p + 1, p + 1): the jackknife's, of β and A
    estimate: Any  # (m,)
    g1: Any  # (m,)
    mse: Any  # (m,)
    kept: Any  # (m,): 1 − γ
    uncorrected: Any  # (m,) bool: where the correction for the bias of g1 would leave an impossibly small MSE
    #: (m,) bool: the areas without which there is no solution. The jackknife does without their replicates.
    essential: Any
    converged: Any


def fit(areas: Areas, noise: Noise, degrees: Any = None) -> Moments:
    """``degrees`` (m,), those of each sampling variance, add g4 to the MSE."""
    xp, m, inside = namespace(areas, noise), len(areas.direct), 1.0 * areas.observed
    whole = _solve(inside[None], inside, areas, noise)
    estimate, g1, kept = (x[0] for x in whole.predict(areas, noise))
    variance = whole.area_variance[0] + noise.added(whole.beta[0])
    weights = 1 / xp.maximum(variance + areas.variance, _LEAST)

    def without(left_out: Any) -> tuple[Any, ...]:
        own = _solve(inside * (left_out[:, None] != np.arange(m)), weights, areas, noise)
        sound = own.settled & xp.isfinite(own.area_variance)
        used = sound & (left_out < m) & areas.observed[left_out % m]
        moved, own_g1, _ = own.predict(areas, noise)
        gaps = masked(used, xp.column_stack([own.beta - whole.beta, own.area_variance - whole.area_variance]))
        sums = (masked(used, x).sum(0) for x in (g1 - own_g1, (moved - estimate) ** 2))
        return *sums, dot(gaps.T, gaps), sound

    size = min(m, max(_BATCH_VALUES // m, 1))
    *sums, sound = in_turn(without, xp.arange(m + -m % size).reshape(-1, size))
    bias, scatter, covariance = ((1 - 1 / inside.sum()) * x.sum(0) for x in sums)
    uncorrected = g1 + bias + scatter < g1 / 2
    mse = g1 + xp.where(uncorrected, 0, bias) + scatter
    if degrees is not None:
        mse += inside * 4 / degrees * (variance * areas.variance) ** 2 * weights**3
    essential = areas.observed & ~sound.ravel()[:m]
    converged = whole.settled[0] & xp.isfinite(mse).all()
    return Moments(
        whole.area_variance[0],
        whole.beta[0],
        covariance,
        estimate,
        g1,
        mse,
        kept,
        uncorrected,
        essential,
        converged,
    )
