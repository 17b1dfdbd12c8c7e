"""The fit and the posterior of the Poisson and logistic models, for cells (c,) in areas (m,).

link(mean) = x'β + v with v ~ N(0, A), by pseudo-likelihood or Laplace's approximation (Ardilly, §5 and §6).
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_kernels.core.arrays import cast, namespace, segment_sum
from sae_kernels.core.model import NORMAL_QUANTILE, Estimates, Method, Shared
from sae_kernels.core.padding import pad
from sae_kernels.core.transforms import inverse_link, link
from sae_kernels.counts.bootstrap import bootstrap
from sae_kernels.counts.data import Data
from sae_kernels.counts.estimation import Fitted, Flag, estimate
from sae_kernels.counts.mse import Errors, Squares, analytic, linearised


class Standardised(NamedTuple):
    data: Data
    squares: Squares | None = None  # with survey weights
    #: (c,): the factor by which the weights overstate each cell's part of the effective sample size.
    dispersion: Any = None

    def padded(self) -> "Standardised":
        data = self.data.padded()
        squares = jax.tree.map(lambda sums: pad(sums, len(data.cells.size)), self.squares)
        return Standardised(data, squares, pad(self.dispersion, len(data.cells.size), fill=1))

    def effective(self) -> Data:
        return self.data if self.dispersion is None else divided(self.data, self.dispersion)


class Details(NamedTuple):
    fitted: Fitted
    errors: Errors
    dispersion: Array
    #: Whether the data could not give the dispersion, so that they were divided by their apparent weight.
    held: Array
    #: Of a bootstrap, the replicates that did not converge.
    failed: Any = None
    shared: Shared | None = None
    #: Of a bootstrap, the root MSE of each θ's link.
    link_se: Any = None


def divided(data: Data, dispersion: Any) -> Data:
    """The data whose log likelihood is divided by φ."""
    cells = data.cells
    return data._replace(cells=cells._replace(total=cells.total / dispersion, size=cells.size / dispersion))


def mixed_areas(data: Data) -> Any:
    """(m,): whether the sample has both outcomes there."""
    total, size, _, area, _ = data.cells
    ones, zeros = (segment_sum(1.0 * some, area, len(data.sampled)) > 0 for some in (total > 0, total < size))
    return ones & zeros


def apparent_weight(data: Data) -> Any:
    """Where some counts are 0, the smallest of the others is about one respondent's weight, and so φ."""
    xp, (total, size, *_) = namespace(data), data.cells
    smallest = xp.where(total > 0, total, np.inf).min()
    return xp.where(((total == 0) & (size > 0)).any(), xp.maximum(smallest, 1), 1)


def _lost_dispersion(data: Data, fitted: Fitted, errors: Errors) -> Array:
    """Whether φ is put at 0, or has a correlation of −1 with the area variance, or was drawn down by zeros.

    In the last case the area effects stand in for φ, which leaves far too few zeros to be expected.
    """
    product = errors.components[0, 0] * errors.components[1, 1]
    confounded = (product > 0) & (errors.components[0, 1] < (1e-9 - 1) * abs(product) ** 0.5)
    total, size, design, *_ = data.cells
    expected = jnp.where(
        size > 0, jnp.exp(-size * jnp.exp(design @ fitted.beta) / fitted.dispersion), 0
    ).sum()
    surplus = ((total == 0) & (size > 0)).sum() > 1.5 * expected + 2
    drawn_down = surplus & (apparent_weight(data) > jnp.maximum(3 * fitted.dispersion, 1))
    return fitted.at_ceiling | confounded | drawn_down


def _solve(method: str, overdispersion: Flag, data: Data, squares: Squares | None) -> Details:
    fitted = estimate(method, overdispersion, data)
    errors = analytic(method, overdispersion, data, fitted, squares)
    return Details(fitted, errors, fitted.dispersion, jnp.array(False))


@jax.jit
def _attempt(held: Array, data: Data) -> Details:
    """With φ estimated, or held. One program does both, which halves the compiling."""
    weight = jnp.where(held, apparent_weight(data), 1)
    found = _solve("pql", ~held, divided(data, weight), None)
    return found._replace(dispersion=weight * found.dispersion, held=held)


def _with_dispersion(data: Data) -> Details:
    def attempt(state: tuple[Array, Array, Details]) -> tuple[Array, Array, Details]:
        found = _attempt(state[1], data)
        return ~found.held & _lost_dispersion(data, found.fitted, found.errors), jnp.array(True), found

    blank = jax.tree.map(jnp.zeros_like, _attempt.eval_shape(jnp.array(False), data))
    return lax.while_loop(lambda state: state[0], attempt, (jnp.array(True), jnp.array(False), blank))[2]


def with_intervals(name: str, theta: Any, se: Any, link_se: Any, converged: Any) -> Estimates:
    """The intervals are normal on the scale of the link."""
    ends = inverse_link(name, link(name, theta) + NORMAL_QUANTILE * link_se * np.array([[-1], [1]]))
    lower, upper = namespace(ends).where(se == 0, theta, ends)
    return Estimates(theta, se, lower, upper, converged)


def fit(key: Array, counts: Standardised, method: Method) -> tuple[Estimates, Details]:
    """With the MSE of Prasad and Rao (1990) in the working model, or that of a bootstrap."""
    data, form = counts.data, counts.data.form
    if form.overdispersion and form.area_effect:
        found = _with_dispersion(data)
    else:
        found = _solve(method.name, form.overdispersion, data, counts.squares)
    fitted, variance = found.fitted, found.fitted.area_variance
    theta = data.predict(fitted.beta, fitted.effects)
    shared = linearised(data, fitted, found.errors)
    found = found._replace(shared=shared)
    if method.replicates:
        free: Flag = form.overdispersion
        if form.overdispersion and form.area_effect:
            free, data = ~found.held, divided(data, jnp.where(found.held, found.dispersion, 1))
        se, link_se, failed = bootstrap(key, method, free, data, fitted, counts.squares)
        found = found._replace(failed=failed, link_se=link_se)
        return with_intervals(form.link, theta, se, link_se, fitted.converged), found
    mse = shared.mse
    link_se = jnp.sqrt(mse) / (theta if form.family == "poisson" else theta * (1 - theta))
    if form.family == "poisson":  # an unsampled count is lognormal, which needs no linearising
        excess = jnp.expm1(2 * variance) - 2 * jnp.expm1(variance / 2) - variance
        mse = jnp.where(data.sampled, mse, mse + theta**2 * excess)
        found = found._replace(shared=shared._replace(mse=mse))
    return with_intervals(form.link, theta, jnp.sqrt(mse), link_se, fitted.converged), found


def _by_area(cells: Any, areas: int) -> Any:
    """Cells of which no area has two, as exactly one for each. That spares the kernel all indexing."""
    sums = cells[: cells._fields.index("area")]
    return type(cells)(*map(partial(segment_sum, segment=cells.area, count=areas), sums), None)


def sampler_data(data: Data, dtype: str, single: tuple[bool, bool]) -> Data:
    """``single`` says whether the sample, and the population, have at most one cell in each area.

    The cells stay in double precision: the kernel centres them before it rounds.
    """
    cells = _by_area(data.cells, len(data.sampled)) if single[0] else data.cells
    population = _by_area(data.population, len(data.sampled)) if single[1] else data.population
    population = population._replace(weight=cast(population.weight, dtype))
    return data._replace(form=replace(data.form, overdispersion=False), cells=cells, population=population)
