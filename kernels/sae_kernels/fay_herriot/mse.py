"""Uncertainty of the Fay-Herriot EBLUP: analytic and bootstrap MSE, and coefficient tests.

The MSE (m,) is g1 + g2 + 2·g3 (You 2022, §2; Dick 1995, §2.3), with the bias terms of Datta and Lahiri (2000)
and of Datta, Rao and Smith (2005). The tests of β (p,) are those of Kenward and Roger (1997).
"""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from sae_kernels.core import linalg
from sae_kernels.core.linalg import dot
from sae_kernels.core.transforms import back_transform, back_transformed_moments
from sae_kernels.fay_herriot.area_variance import estimate_area_variance
from sae_kernels.fay_herriot.data import Areas
from sae_kernels.fay_herriot.weighted import WeightedFit, best_predictor, shares, variance_floor, weighted_fit

if TYPE_CHECKING:
    from sae_kernels.fay_herriot.eblup import Eblup

_BATCH_CELLS = 2**15  # replicates × areas simulated at once


def restricted_information(fit: WeightedFit) -> Array:
    """½tr(P²), where P = V⁻¹ − V⁻¹X Cov(β) X'V⁻¹.

    The expansion in traces cancels badly for areas of leverage near 1. At most 2p areas have leverage
    above ½, so their rows of P are formed outright and the expansion covers the others.
    """
    p, n = fit.rotated.shape
    leverage = fit.leverage
    _, heavy = jax.lax.top_k(leverage, min(2 * p, n))
    scaled = fit.rotated * fit.weight
    rows = dot(-scaled[:, heavy].T, scaled).at[jnp.arange(len(heavy)), heavy].add(fit.weight[heavy])
    light = fit.weight.at[heavy].set(0.0)
    scaled = fit.rotated * light
    among_light = jnp.sum(light**2 * (1 - 2 * leverage)) + jnp.sum(dot(scaled, scaled.T) ** 2)
    return (among_light + 2 * jnp.sum(rows**2) - jnp.sum(rows[:, heavy] ** 2)) / 2


def estimator_moments(
    area_variance: Array, fit: WeightedFit, areas: Areas, method: str, information: str
) -> tuple[Array, Array]:
    """The bias and variance of Â, to order 1/m.

    ML follows Datta and Lahiri (2000), the moment equation Datta, Rao and Smith (2005), and the
    adjusted likelihood Li and Lahiri (2010). REML has no bias of this order.
    """
    if information not in ("asymptotic", "exact"):
        raise ValueError(f"Unknown information {information!r}: use 'asymptotic' or 'exact'.")
    squares = linalg.total(fit.weight**2)
    if method == "moment":
        if information == "exact":
            raise ValueError("The moment method has no likelihood, so it takes no exact information.")
        count, total = areas.observed.sum().astype(squares.dtype), jnp.sum(fit.weight)
        return 2 * (count * squares / total**2 - 1) / total, 2 * count / total**2
    variance = 1 / restricted_information(fit) if information == "exact" else 2 / squares
    if method == "ml":
        return -jnp.sum(fit.weight * fit.leverage) / squares, variance
    if method == "adjusted":
        return 2 / (area_variance * squares), variance
    return jnp.zeros_like(variance), variance


def analytic_mse(
    area_variance: Array, bias: Array, variance: Array, fit: WeightedFit, areas: Areas, degrees: Array | None
) -> tuple[Array, Array]:
    """g1 + g2 + 2·g3 (+ g4) − (1 − γ)²·bias, from the moments of Â. Outside the fit γ and g3 are 0.

    Where the bias term would take an area below g2 it is dropped, and the second result is True.
    """
    shrinkage, synthetic = shares(area_variance, areas)
    g1 = area_variance * synthetic
    g2 = synthetic**2 * fit.synthetic_variance
    g3 = synthetic**2 * fit.weight * variance
    excess = g1 + 2 * g3
    if degrees is not None:
        g4 = 4 * shrinkage * synthetic * g1 / jnp.asarray(degrees, g1.dtype)
        excess += jnp.where(areas.observed & (areas.variance > 0), g4, 0.0)
    correction = synthetic**2 * bias
    uncorrected = correction > excess
    return g2 + jnp.where(uncorrected, excess, excess - correction), uncorrected


@jax.jit
def kenward_roger(areas: Areas, area_variance: Array, contrasts: Array) -> tuple[Array, Array]:
    """Standard error and degrees of freedom (k,) for each row of `contrasts` (k, p), at the REML Â.

    This is Kenward and Roger (1997) for one variance parameter and one contrast at a time, where the
    scale factor of the F statistic is 1 and the degrees of freedom reduce to Satterthwaite's.
    """
    fit = weighted_fit(area_variance, areas, variance_floor(areas))
    variance = 1 / restricted_information(fit)
    rotated = dot(jnp.asarray(contrasts, fit.root.dtype), fit.root.T)
    unadjusted = jnp.sum(rotated**2, axis=1)
    loadings = dot(rotated, fit.rotated) * fit.weight  # the contrast's estimate is loadings @ y
    slope = jnp.sum(loadings**2, axis=1)  # of its variance, against A
    unexplained = loadings - dot(dot(loadings * fit.weight, fit.rotated.T), fit.rotated)
    inflation = 2 * variance * jnp.sum(fit.weight * unexplained**2, axis=1)
    return jnp.sqrt(unadjusted + inflation), 2 * (unadjusted / slope) ** 2 / variance


@partial(jax.jit, static_argnames=("method", "replicates", "transform"))
def bootstrap_mse(
    key: Array,
    areas: Areas,
    fitted: "Eblup",
    method: str,
    replicates: int,
    transform: str | None,
    origin: ArrayLike,
    scale: ArrayLike,
) -> Array:
    """Parametric bootstrap MSE (n,) on the scale of the data, for areas inside and outside the fit.

    The truth is `back_transform(transform, origin + scale·θ)`. Its predictor is the mean of that for θ
    normal about the EBLUP with variance g1 = A(1 − γ). A replicate that cannot be fitted gives NaN.
    """
    if replicates < 1:
        raise ValueError("The bootstrap needs at least one replicate.")
    n, dtype = len(areas.direct), areas.direct.dtype
    shift, unit = jnp.asarray(origin, dtype), jnp.asarray(scale, dtype)
    floor = variance_floor(areas)

    def squared_error(replicate: Array) -> Array:
        normals = jax.random.normal(jax.random.fold_in(key, replicate), (2 * n,), dtype)
        effect, error = normals[:n], jax.lax.dynamic_slice_in_dim(normals, areas.extent.area_count(n), n)
        theta = dot(areas.design, fitted.beta) + jnp.sqrt(fitted.area_variance) * effect
        simulated = areas._replace(direct=theta + jnp.sqrt(areas.variance) * error)
        area_variance = estimate_area_variance(simulated, method)
        estimate = best_predictor(area_variance, weighted_fit(area_variance, simulated, floor), simulated)
        if transform is None:
            return (unit * (estimate - theta)) ** 2
        g1 = area_variance * shares(area_variance, areas)[1]
        prediction, _ = back_transformed_moments(transform, shift + unit * estimate, unit**2 * g1)
        return (prediction - back_transform(transform, shift + unit * theta)) ** 2

    size = min(replicates, max(_BATCH_CELLS // n, 1))

    def add_batch(batch: Array, total: Array) -> Array:
        indices = batch * size + jnp.arange(size)
        return total + jnp.where((indices < replicates)[:, None], jax.vmap(squared_error)(indices), 0).sum(0)

    mse = jax.lax.fori_loop(0, -(-replicates // size), add_batch, jnp.zeros(n, dtype)) / replicates
    return jnp.where(areas.observed & (areas.variance == 0), 0.0, mse)
