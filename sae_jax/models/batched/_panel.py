"""The kernel data of TimeSeries for one replicate: which rows are in the fit can change with the sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.errors import InputError
from sae_jax.models import options
from sae_jax.models.batched._pieces import either, like
from sae_jax.models.batched.protocol import Sample
from sae_jax.models.panel import guards
from sae_jax.models.panel.presets import FROM_THETA
from sae_jax.models.panel.standardised import linked
from sae_jax.models.panel.survey import area_factors, bounds
from sae_kernels.core import lapack
from sae_kernels.core.linalg import cholesky, solve_lower
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.time_series.data import Data, Form, Survey, Units


class Panel(NamedTuple):
    cells: Any  # (rows,): each input row's place in a flattened (T, m) array
    correlation: Any  # (T, T) or (m, T, T)
    design: Any  # (p, T, m)
    to_coefficients: Any  # (p, p)
    prior: VariancePrior  # in the user's units
    template: Data

    def on_grid(self, values: Array) -> Array:
        """NaN where there is no row."""
        shape = self.template.offset.shape
        return jnp.full(np.prod(shape), jnp.nan).at[self.cells].set(values).reshape(shape)


def all_rows(sample: Sample, rows: int, by_cv: bool, xp: Any = jnp) -> tuple[Any, Any]:
    """The direct estimates and variances of every input row. A CV cannot state the variance of a 0."""
    whole = len(sample.direct) == rows
    if not whole and (sample.records is None or np.shape(sample.records) != (2, rows)):
        raise InputError(
            "With keep_periods the other periods are fitted too, so a sample needs `records`: an array "
            f"(2, {rows}) of the direct estimates and variances of all rows. Or drop keep_periods."
        )
    direct, variance = (xp.asarray(x, float) for x in (sample[1:3] if whole else sample.records))
    return direct, xp.where(xp.isnan(direct) | (by_cv & (direct == 0)), np.nan, variance)


def _means(values: Array, used: Array) -> Array:
    return jnp.where(used, values, 0).sum(-2) / used.sum(0)


def _median(values: Array, used: Array) -> Array:
    return jnp.nanmedian(jnp.where(used, values, jnp.nan))


def _precision(panel: Panel, observed: Array) -> Array:
    """C⁻¹ over each area's observed periods, (T, T, m)."""
    both, identity = observed.T[:, :, None] & observed.T[:, None, :], jnp.eye(len(observed))
    root = lapack.solve_triangular(lapack.cholesky(jnp.where(both, panel.correlation, identity)), identity)
    return jnp.moveaxis(jnp.einsum("mks,mkt->mst", root, root) * both, 0, 2)


def _survey(kind: str, direct: Array, given: Array, panel: Panel) -> Survey:
    """In the user's units."""
    observed, variance, errors = ~jnp.isnan(direct), given, None
    if kind != "known":
        factor = area_factors(direct, given, _means, kind)
        observed, factor = observed & ~jnp.isnan(factor), jnp.nan_to_num(factor)
        variance = jnp.where(given == 0, 0, factor * direct**2)
        errors = (factor, -factor) if kind == "constant-deff" else (0 * factor, factor)
    if kind not in FROM_THETA:
        observed &= variance > 0
    survey = Survey(jnp.where(observed, direct, 0), observed, _precision(panel, observed), None)
    if errors is not None and kind in FROM_THETA:
        return survey._replace(linear=errors[0], quadratic=errors[1])
    return survey._replace(variance=jnp.where(observed, variance, 1))


def _whitened(panel: Panel, observed: Array, has_row: Array) -> tuple[Array, Array]:
    """The design made orthogonal over the cells now observed, and its way to the user's coefficients."""
    design = panel.design
    if not len(design):
        return design, panel.to_coefficients
    if panel.template.form.area_effect == "fixed":
        design = jnp.where(has_row, design - _means(design, observed)[:, None], 0)
    gram = jnp.einsum("ptm,qtm->pq", design * observed, design) / observed.sum()
    # The basis was orthonormal, so a direction that has shrunk to rounding is no longer informed.
    factor = cholesky(gram)
    factor = jnp.where(jnp.diag(factor).min() > 1e-6, factor, jnp.nan)
    design = jnp.moveaxis(solve_lower(factor, jnp.moveaxis(design, 0, 2)), 2, 0)
    return design, solve_lower(factor, panel.to_coefficients)


def _scale(form: Form, kind: str, survey: Survey, residuals: Array) -> Array:
    direct, observed, _, variance, _, quadratic = survey
    if form.link == "logit" or kind == "constant-deff":
        return jnp.ones(())
    if form.link == "log":
        return jnp.nan_to_num(_median(direct, direct > 0), nan=1)
    if variance is None:
        assert quadratic is not None
        variance = quadratic * direct**2
    return jnp.sqrt(_median(residuals**2, observed) + _median(variance, observed & (variance > 0)))


def _standardised(kind: str, survey: Survey, panel: Panel) -> Data:
    form, observed = panel.template.form, survey.observed
    has_row = ~jnp.isnan(panel.on_grid(jnp.zeros(len(panel.cells))))
    design, rotation = _whitened(panel, observed, has_row)
    eta = linked(survey.direct, observed, form.link, jnp)
    level = _means(eta, observed) if form.area_effect == "fixed" else 0
    least_squares = (design * jnp.where(observed, eta - level, 0)).sum((1, 2)) / observed.sum()
    fitted = level + jnp.einsum("p,ptm->tm", least_squares, design)
    scale = _scale(form, kind, survey, eta - fitted)
    stretch = scale if form.link == "identity" else jnp.ones(())
    offset = fitted / scale if form.link == "identity" else fitted - jnp.log(scale)
    variance = None if survey.variance is None else jnp.where(observed, survey.variance / scale**2, 1)
    return Data(
        form,
        survey._replace(direct=survey.direct / scale, variance=variance),
        design,
        jnp.where(has_row, offset, _means(offset, has_row)),
        Prior(options.rescaled(panel.prior, stretch)),
        Units(panel.template.units.cells, scale, stretch * rotation, rotation @ least_squares),
    )


def _refused(kind: str, direct: Array, given: Array, data: Data) -> Array:
    """Whether the model would refuse this sample, or its posterior."""
    form, observed = data.form, data.survey.observed
    lowest, highest = bounds({"link": form.link, "sampling_variance": kind})
    faults = [
        (direct < lowest) | (direct > highest),
        (given < 0) | jnp.isinf(given),
        ~jnp.isfinite(data.offset),
    ]
    faults.append(guards.distance_from_edge(data, kind, jnp) < guards.LOST)
    faults += [((direct == edge) | ~observed).all() for edge in guards.EDGES[form.link]]
    if kind == "known":
        faults.append(jnp.isnan(given) & (jnp.abs(direct) > 0))
    if kind == "constant-cv" and form.link == "identity" and (form.trend or form.irregular):
        faults.append(observed & (direct == 0))
    return jnp.stack([fault.any() for fault in faults]).any()


def kernel_data(kind: str, by_cv: bool, sample: Sample, panel: Panel) -> Data:
    """Where the model would refuse the sample, data on which the sampler runs safely and draws θ = NaN."""
    direct, given = map(panel.on_grid, all_rows(sample, len(panel.cells), by_cv))
    data = _standardised(kind, _survey(kind, direct, given, panel), panel)
    spare = panel.template._replace(units=panel.template.units._replace(scale=jnp.array(jnp.nan)))
    chosen: Data = either(_refused(kind, direct, given, data), spare, like(panel.template, data))
    return chosen
