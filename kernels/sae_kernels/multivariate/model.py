"""The multivariate model as pure functions (Benavent and Morales 2016).

In each of m areas y (k,) ~ N(θ, R) and θ ~ N(Xβ, G), where each response has coefficients of its own.
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sae_kernels.core import collapsed
from sae_kernels.core.arrays import cast, in_batches, masked, median, namespace, standard_deviation
from sae_kernels.core.linalg import combine, dot
from sae_kernels.core.model import Estimates, Method, Sample
from sae_kernels.core.newton import summit
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.random import AnySource
from sae_kernels.core.regression import least_squares, lower_root
from sae_kernels.core.units import Units
from sae_kernels.multivariate.data import Data, Layout
from sae_kernels.multivariate.marginal import Matrix, Responses
from sae_kernels.vectors.eblup import Eblup, Part, Vectors, eblup

_TOLERANCE = 1e-8  # of the log likelihood, before a last step that squares the error
_NEGLIGIBLE = 1e-3  # an entry of G's factor, over a typical sampling error, that is taken for 0
_BATCH_VALUES = 2**16


class Parameters(NamedTuple):
    mean: Any  # (m, k): Xβ
    root: Any  # (k, k): of G
    variance: Any  # (m, k): of the sampling errors; NaN for a response that the area lacks


def _correlation(layout: Layout) -> Any:
    return masked(layout.present, layout.correlation, np.eye(len(layout.form.widths)))


def simulate(source: AnySource, layout: Layout, parameters: Parameters) -> Sample:
    mean, root, variance = parameters
    truth = mean + dot(source.normal(mean.shape), root.T)
    errors = (lower_root(_correlation(layout)) * source.normal(mean.shape)[:, None]).sum(-1)
    return Sample(truth.ravel(), (truth + variance**0.5 * errors).ravel(), variance.ravel())


def standardise(sample: Sample, layout: Layout) -> tuple[Data, Any]:
    xp, form, design = namespace(sample, layout), layout.form, masked(layout.present, layout.design)
    direct, variance = (x.reshape(len(design), -1) for x in sample[1:3])
    observed, ends = layout.present[:, None] & ~xp.isnan(direct), np.cumsum(form.widths)
    centres, scales, spreads = [], [], []
    for j, (width, end) in enumerate(zip(form.widths, ends, strict=True)):
        own, seen = design[:, j, end - width : end], observed[:, j]
        centres.append(least_squares(own, direct[:, j], seen))
        squares = masked(seen, (direct[:, j] - combine(own, centres[-1])) ** 2 + variance[:, j])
        scales.append(median(squares, seen) ** 0.5)
        spread = standard_deviation(direct[:, j], seen)
        spreads.append(xp.where(spread > 0, spread, scales[-1]))
    centre, scale, rotation = xp.concatenate(centres), xp.stack(scales), layout.to_coefficients
    origin, stretch = dot(design, centre), scale[np.repeat(np.arange(len(ends)), form.widths)]
    units = Units(origin.ravel(), xp.tile(scale, len(design)), rotation * stretch, combine(rotation, centre))
    residual, spread = (
        xp.where(observed, (direct - origin) / scale, 0),
        xp.where(observed, variance**0.5 / scale, 1),
    )
    prior = layout.prior.given(xp.stack(spreads)).rescaled(scale)
    valid = ((spread > 0) & (spread < np.inf) & xp.isfinite(residual)).all()
    valid &= (observed.sum(0) > np.array(form.widths)).all()
    survey = Vectors(residual, observed, spread, _correlation(layout))
    return Data(form, survey, design, VariancePrior(prior.shape + 0 * scale, *prior[1:]), units, scale), valid


def entries(data: Data) -> list[tuple[int, int]]:
    """The parameters of a classical fit: the entries of G that are free, the variances first."""
    size = range(len(data.form.widths))
    return [*zip(size, size, strict=True), *(combinations(size, 2) if data.form.correlated else ())]


class Details(NamedTuple):
    covariance: Any  # (k, k): G
    eblup: Eblup


def fit(key: Array, data: Data, method: Method) -> tuple[Estimates, Details]:
    """REML over G's Cholesky factor, in which a variance of 0 or a correlation of ±1 is no edge."""
    xp, model, free, (m, k) = namespace(data), Responses.of(data), entries(data), data.survey.direct.shape
    sizes = [
        median(spread, seen)
        for spread, seen in zip(data.survey.spread.T, data.survey.observed.T, strict=True)
    ]

    def root(points: Any) -> Matrix:
        values = dict(zip(free, xp.sinh(points).T[..., None], strict=True))
        return [[sizes[a] * values.get((b, a), 0 * values[a, a]) for b in range(k)] for a in range(k)]

    def objective(points: Any) -> Any:
        size = max(_BATCH_VALUES // m, 1)
        return in_batches(lambda some: model.likelihood(root(some)).log_density, points, size)

    start = xp.concatenate([xp.arcsinh(0.7 / xp.stack(sizes)), xp.zeros(len(free) - k)])
    found = summit(objective, start, _TOLERANCE)
    factor = xp.array(root(xp.where(abs(found.point) < _NEGLIGIBLE, 0, found.point)[None]))[..., 0, 0]
    slopes = np.zeros((len(free), k, k))
    for own, (a, b) in zip(slopes, free, strict=True):
        own[a, b] = own[b, a] = 1
    whole = Part(data.design, np.zeros((k, 0)), dot(factor, factor.T), slopes)
    fitted, units = eblup(data.survey, whole, [whole]), data.units
    estimate, mse, _ = (x.ravel() for x in fitted.predictions[0])
    converged = found.converged & xp.isfinite(mse).all()
    estimates = Estimates.normal(units.origin + units.scale * estimate, units.scale * mse**0.5, converged)
    return estimates, Details(whole.covariance, fitted)


def posterior(data: Data, dtype: str) -> tuple[collapsed.Tuned, Any]:
    """The proposal is learnt in float64."""
    xp, model, (m, k), prior = namespace(data), Responses.of(data), data.survey.direct.shape, data.prior
    start = xp.concatenate([xp.full(k, -0.7), xp.zeros(len(entries(data)) - k)])
    contrasts = data.survey.observed.sum(0) - np.array(data.form.widths)
    proper = ((prior.rate > 0) | (contrasts > -2 * prior.shape)).all()  # type: ignore[operator]
    return collapsed.Tuned(model.in_dtype(dtype), cast(collapsed.tune(model, start, m), dtype)), proper
