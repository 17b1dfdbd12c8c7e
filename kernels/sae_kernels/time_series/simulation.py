"""Drawing a panel: link(θ) = x'β + a + u + w, and y ~ N(θ, Σ) in each area (You 2008, §4.1)."""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core import lapack
from sae_kernels.core.arrays import namespace, while_loop
from sae_kernels.core.model import Sample
from sae_kernels.core.random import AnySource
from sae_kernels.time_series.survey import Layout, Rows

_MOST_TRIES = 200


class Parameters(NamedTuple):
    mean: Any  # (rows,): of link(θ)
    effects: dict[str, Any]  # the parameters of the random ones
    survey: Rows  # which rows get a direct estimate, and with what variance


def _truth(source: AnySource, layout: Layout, parameters: Parameters) -> Any:
    """An area is drawn again while its θ leaves σ² no positive value, and is NaN if it always does."""
    (mean, values, survey), grid, xp = parameters, layout.grid, namespace(parameters)
    periods, areas = grid.shape
    if (structure := layout.structure) is not None:
        effects, area = (
            structure.draw(source, values, independent=False),
            np.repeat(np.arange(areas), periods),
        )
        mean = mean + structure.placement.predict(area, effects).reshape(areas, periods).T.ravel()[grid.cells]
        values = structure.form.independent(values)
    starts = {"trend_variance": 0, "irregular_variance": periods, "area_variance": 2 * periods}

    def again(state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        tries, theta, pending = state
        normals = xp.concatenate(
            [source.normal((2 * periods + 1, areas), tries + 1), xp.zeros((periods, areas))]
        )
        parts = [
            each.draw(values, normals[starts[each.variance] :][:periods].T)
            if each.variance in starts
            else each.draw(values, source.normal((areas, periods), tries + 1))
            for each in layout.form.effects
        ]
        drawn = layout.form.to_theta(mean + sum(parts, xp.zeros((areas, periods))).T.ravel()[grid.cells])
        theta = xp.where(grid.of_area(pending), drawn, theta)
        possible = xp.isfinite(theta)
        if layout.errors.kind != "known":
            possible &= (theta > 0) & (survey.variance_at(theta, grid) > 0)
        return tries + 1, theta, grid.counts(survey.observed & ~possible) > 0

    start = xp.array(0), mean, xp.ones(areas, bool)
    _, theta, pending = while_loop(lambda state: state[2].any() & (state[0] < _MOST_TRIES), again, start)
    return xp.where(grid.of_area(pending), np.nan, theta)


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    """Direct estimates outside their range are put on its edge. Variances that are not known follow them."""
    xp, grid, survey = namespace(parameters), layout.grid, parameters.survey
    known = layout.errors.kind == "known"
    theta = _truth(source, layout, parameters)
    real = grid.periods[:, None] & grid.periods
    real = real if layout.correlation.ndim == 2 else real & grid.areas[:, None, None]
    correlation = xp.where(real, layout.correlation, xp.eye(len(grid.periods)))
    root = np.linalg.cholesky(correlation) if xp is np else lapack.cholesky(correlation)
    errors = (root @ source.normal((*grid.shape[::-1], 1)))[..., 0].T.ravel()[grid.cells]
    variance = xp.where(
        survey.observed, survey.variance if known else survey.variance_at(theta, grid), np.nan
    )
    direct = xp.clip(theta + xp.sqrt(variance) * errors, *layout.errors.bounds(layout.form.link))
    reported = variance if known else xp.maximum(survey.variance_at(direct, grid), 0)
    return layout.sample(theta, direct, xp.where(layout.errors.by_cv & (direct == 0), np.nan, reported))
