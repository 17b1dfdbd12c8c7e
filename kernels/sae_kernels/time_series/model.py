"""A panel's rows as the kernels' data: on a grid of T periods by m areas, and free of the user's units."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import cast, masked, median, namespace, standard_deviation
from sae_kernels.core.linalg import combine, dot
from sae_kernels.core.model import Sample
from sae_kernels.core.priors import Prior, StatedPrior
from sae_kernels.core.regression import inverse_root, lower_root, whitening
from sae_kernels.core.transforms import link
from sae_kernels.time_series.data import Data, Survey, Units
from sae_kernels.time_series.marginal import Band, Panel
from sae_kernels.time_series.survey import Errors, Grid, Layout, Rows, read

# At z standard errors from the edge of θ's range, a fixed effect's likelihood levels off at exp(−z²/2) of its
# peak: about 1e-2 here, where chains leave the peak at once.
LOST = 3.0
EDGES = {"identity": (), "log": (0,), "logit": (0, 1)}


class Standardised(NamedTuple):
    data: Data  # without its precision
    errors: Errors
    correlation: Any
    structure: Any = None  # with priors that are no longer relative


def rough_eta(rows: Rows, name: str) -> Any:
    """The link of each direct estimate, moved inside its range; 0 outside the fit."""
    xp, value, observed = namespace(rows), rows.value, rows.observed
    if name != "identity":
        least = xp.where(observed & (value > 0), value, 1 if name == "logit" else np.inf).min()
        value = xp.maximum(value, xp.where(least < np.inf, least, 1) / 2)
    if name == "logit":
        value = xp.minimum(value, (1 + xp.where(observed & (value < 1), value, 0).max()) / 2)
    return xp.where(observed, link(name, value), 0)


def typical_variance(rows: Rows, grid: Grid) -> Any:
    """The median sampling variance in the fit."""
    variance = rows.variance_at(rows.value, grid) if rows.variance is None else rows.variance
    return median(variance, rows.observed & (variance > 0))


def _scale(layout: Layout, rows: Rows, residuals: Any) -> Any:
    xp, positive = namespace(rows), rows.observed & (rows.value > 0)
    if layout.form.link == "logit" or layout.errors.kind == "constant-deff":
        return xp.ones(())
    if layout.form.link == "log":
        return xp.where(positive.any(), median(rows.value, positive), 1)
    return xp.sqrt(median(residuals**2, rows.observed) + typical_variance(rows, layout.grid))


def standardise(sample: Sample, layout: Layout) -> tuple[Standardised, Any]:
    """The offset is the least squares fit of the rough η, with the areas' means under fixed effects."""
    xp, form, grid, (rows, valid) = namespace(sample, layout), layout.form, layout.grid, read(sample, layout)
    observed, eta, design, level = rows.observed, rough_eta(rows, form.link), layout.design, 0
    if form.area_effect == "fixed":
        design = design - grid.of_area(grid.means(design, observed))
        level = grid.of_area(grid.means(eta, observed))
    design = masked(grid.present, design)
    rotation = whitening(design, observed)
    design, rotation = dot(design, rotation), dot(layout.to_coefficients, rotation)
    coefficients = dot(masked(observed, eta - level), design) / observed.sum()
    fitted = level + combine(design, coefficients)
    scale, stretch, spread = _scale(layout, rows, eta - fitted), 1.0, 1.0
    if form.link == "identity":
        stretch, spread = scale, standard_deviation(rows.value, observed)
        spread = xp.where(spread > 0, spread, xp.sqrt(typical_variance(rows, grid)))
    offset = fitted / scale if form.link == "identity" else fitted - xp.log(scale)

    survey = Survey(
        grid.spread(rows.value / scale, observed), grid.spread(1.0 * observed) > 0, xp.zeros(()), None
    )
    if rows.variance is None:
        survey = survey._replace(linear=rows.linear, quadratic=rows.quadratic)
    else:
        survey = survey._replace(variance=grid.spread(rows.variance / scale**2, observed, 1))
    cells = (grid.cells if layout.kept is None else grid.cells[layout.kept]).astype(np.int32)
    assert layout.prior is not None
    data = Data(
        form,
        survey,
        xp.moveaxis(grid.spread(design), 2, 0),
        grid.spread(offset, fill=xp.nan_to_num(grid.means(offset, grid.present))),
        Prior(layout.prior.given(spread).rescaled(stretch)),
        Units(cells, scale, stretch * rotation, combine(rotation, coefficients)),
    )
    correlation = layout.correlation
    if layout.errors.by_matrices and rows.variance is None:
        varies = grid.spread(1.0 * (layout.all_rows(sample)[1] > 0)).T > 0
        correlation = xp.where(varies[:, :, None] & varies[:, None], correlation, xp.eye(len(grid.periods)))
    if (structure := layout.structure) is not None:
        structure = structure._replace(
            priors={k: StatedPrior(v.given(spread)) for k, v in structure.priors.items()}
        )
    return Standardised(data, layout.errors, correlation, structure), valid & xp.isfinite(data.offset).all()


def _precision(correlation: Any, observed: Any, shared: bool) -> Any:
    """C⁻¹ over each area's observed periods, (T, T, m); or one (T, T) for all areas that have data."""
    xp = namespace(correlation, observed)
    seen = observed.any(1)[None] if shared else observed.T
    if shared and correlation.ndim == 3:
        correlation = correlation[observed.any(0).argmax()]
    both = seen[:, :, None] & seen[:, None, :]
    root = inverse_root(xp.where(both, correlation, xp.eye(len(observed))))
    precision = dot(root.mT, root) * both
    return precision[0] if shared else xp.moveaxis(precision, 0, 2)


def distance_from_edge(data: Data, kind: str) -> Any:
    """(m,): a fixed effect runs away where the likelihood stays high as θ goes to the edge of its range."""
    xp, form, survey = namespace(data), data.form, data.survey
    distance = xp.full(survey.direct.shape[1], np.inf)
    if form.area_effect != "fixed" or form.link == "identity" or kind == "constant-deff":
        return distance
    se = xp.sqrt(survey.quadratic if survey.variance is None else survey.variance)  # the former at θ = 1
    weights, precision = survey.observed / se, survey.precision
    pull = precision @ weights if precision.ndim == 2 else xp.einsum("stm,tm->sm", precision, weights)

    def in_standard_errors(gap: Any) -> Any:
        """Each area's generalised least squares mean of a gap (T, m)."""
        return (pull * gap / se).sum(0) / xp.sqrt((pull * weights).sum(0))

    if survey.variance is not None:
        distance = in_standard_errors(survey.direct)
    return xp.minimum(distance, in_standard_errors(1 - survey.direct)) if form.link == "logit" else distance


def on_whole_grid(panel: Standardised, data: Data, lags: int) -> Panel:
    """With a root of the correlations over all periods. Those without data drop out of it exactly."""
    xp, observed = namespace(panel), data.survey.observed
    seen = observed.any(1) if panel.correlation.ndim == 2 else observed.T
    both = seen[..., :, None] & seen[..., None, :]
    return Panel(data, Band(lags), lower_root(xp.where(both, panel.correlation, xp.eye(len(observed)))))


def collapsed_posterior(panel: Standardised, dtype: str, shared: bool, lags: int) -> tuple[Panel, Any]:
    """It is in float64, whatever the dtype, since a long series' variances lie many powers of ten apart."""
    data, proper = posterior(panel, "float64", shared)
    return on_whole_grid(panel, data, lags), proper


def posterior(panel: Standardised, dtype: str, shared: bool) -> tuple[Data, Any]:
    """``shared`` says that all areas with data have the same periods and correlations, which is faster."""
    data, form, kind = panel.data, panel.data.form, panel.errors.kind
    direct, observed = data.survey.direct, data.survey.observed
    data = data._replace(
        survey=data.survey._replace(precision=_precision(panel.correlation, observed, shared))
    )
    proper = ~(distance_from_edge(data, kind) < LOST).any()
    for edge in EDGES[form.link]:
        proper &= (observed & (direct != edge)).any()
    if kind == "constant-cv" and form.link == "identity" and (form.trend or form.irregular or form.seasonal):
        proper &= ~(observed & (direct == 0)).any()
    return cast(data, dtype)._replace(units=cast(data.units, "float64")), proper
