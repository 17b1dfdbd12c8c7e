"""Errors of the classical fits: Prasad and Rao's MSE in the working linear model.

The MSE (m,) is that of Prasad and Rao (1990), for the linearised model of Ardilly (§5.1), who gives none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sae_kernels.core.model import Shared
from sae_kernels.counts.data import Cells, Data, to_areas
from sae_kernels.counts.estimation import Fitted, Flag, residual_degrees, when
from sae_kernels.counts.scoring import Working, gram, solve, terms, working


class Squares(NamedTuple):
    """For binomial cells with survey weights w: each cell's Σw²y and Σw²."""

    total: Array
    size: Array


class Errors(NamedTuple):
    """An area's effect is wrong by an error of its own, less ``pull`` times the error of β."""

    covariance: Array  # (p, p), of the whitened β
    effect_mse: Array  # (m,): g1 + 2·g3, on the scale of the link
    pull: Array  # (m, p): γx̄
    components: Array  # (2, 2): the covariance of A and φ


def _components(cells: Cells, model: Working, inverse: Array, overdispersion: Flag) -> tuple[Array, Array]:
    """The covariance of λ and log φ, from the REML information, and the bias of λ by maximum likelihood."""
    precision = model.precision
    leverage = precision * ((model.centre @ inverse) * model.centre).sum(1)
    projected = inverse @ gram(model.centre, precision**2)
    own = (precision**2 * (1 - 2 * leverage)).sum() + (projected * projected.T).sum()
    bias = -jnp.trace(projected) / (precision**2).sum()
    cross, degrees = (precision * (1 - leverage)).sum(), residual_degrees(cells)
    determinant = jnp.maximum(own * degrees - cross**2, 1e-12 * own * degrees)
    both = 2 * jnp.array([[degrees, -cross], [-cross, own]]) / determinant
    return when(overdispersion, both, jnp.diag(jnp.array([2 / own, 0]))), bias


def analytic(
    method: str, overdispersion: Flag, data: Data, fitted: Fitted, squares: Squares | None
) -> Errors:
    """The parts of the MSE. With survey weights, the variances are sandwiches."""
    form, cells, ratio, dispersion = data.form, data.cells, fitted.ratio, fitted.dispersion
    model = working(form, cells, ratio, fitted.beta, fitted.effects)
    inverse = solve(model.information, jnp.eye(len(fitted.beta)))
    covariance, noise = dispersion * inverse, model.terms.weight
    if squares is not None:
        eta = cells.design @ fitted.beta + fitted.effects[cells.area]
        if form.area_effect:
            noise = terms(form, cells._replace(size=squares.size), eta).weight
        else:
            noise = (
                squares.total * form.mean(-eta) ** 2 + (squares.size - squares.total) * form.mean(eta) ** 2
            )
        meat = gram(model.slopes, noise) + gram(model.centre, ratio * model.precision**2)
        covariance = inverse @ meat @ inverse
    if not form.area_effect:
        components = jnp.diag(jnp.array([0, overdispersion * 2 * dispersion**2 / residual_degrees(cells)]))
        return Errors(covariance, jnp.zeros_like(model.weight), model.centre, components)

    components, bias = _components(cells, model, inverse, overdispersion)
    kept, noise = 1 / (1 + ratio * model.weight), to_areas(noise, cells.area, len(model.weight))
    g1 = kept**2 * ratio * (1 + ratio * noise)
    # The variance of a shrinkage factor, which lies in [0, 1], is at most ¼.
    shrinkage_variance = jnp.minimum((kept * model.precision) ** 2 * components[0, 0], 0.25)
    g3 = shrinkage_variance * (ratio + noise / jnp.where(model.weight > 0, model.weight, 1) ** 2)
    effect_mse = dispersion * (g1 + 2 * g3 - (bias * kept**2 if method == "laplace" else 0))
    jacobian = dispersion * jnp.array([[1, ratio], [0, 1]])
    pull = (ratio * model.precision)[:, None] * model.centre
    return Errors(covariance, effect_mse, pull, jacobian @ components @ jacobian.T)


def derivatives(data: Data, fitted: Fitted) -> tuple[Array, Array]:
    """Of θ in the area's effect (m,), and in β (m, p)."""
    (weight, design, area), m = data.population, len(data.sampled)
    eta = design @ fitted.beta + fitted.effects[area]
    slope = terms(data.form, Cells(weight, weight, design, area), eta).weight
    return to_areas(slope, area, m), to_areas(slope[:, None] * design, area, m)


def linearised(data: Data, fitted: Fitted, errors: Errors) -> Shared:
    """The MSE (m,) of θ, by the delta method."""
    in_effect, in_beta = derivatives(data, fitted)
    in_beta -= in_effect[:, None] * errors.pull
    mse = in_effect**2 * errors.effect_mse + ((in_beta @ errors.covariance) * in_beta).sum(1)
    return Shared(in_beta, errors.covariance, mse)
