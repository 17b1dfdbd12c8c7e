"""The EBLUP of areas with k estimates each, and its MSE g1 + g2 + 2·g3, with NumPy or JAX.

In each area y (k,) ~ N(Xβ + Fa + u, R), with u ~ N(0, G) and flat priors on β (p,) and on the area's own a
(f,). That is the model of Rao and Yu (1994) over periods, and of Benavent and Morales (2016) over responses.
The variance of the parameters of G is the inverse of the REML information ½tr(P·∂V·P·∂V). It costs O(mk³).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import in_batches, namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.newton import inverse_curvature
from sae_kernels.core.regression import inverse_root

_BATCH_VALUES = 2**20


class Vectors(NamedTuple):
    direct: Any  # (m, k); 0 where not observed
    observed: Any  # (m, k) bool
    spread: Any  # (m, k): the sampling errors' standard deviations; any finite value where not observed
    correlation: Any  # (k, k) or (m, k, k): theirs


class Part(NamedTuple):
    """Xβ + Fa + u, or some of its terms."""

    design: Any  # (m, k, p)
    flat: Any  # (k, f)
    covariance: Any  # (k, k): G
    slopes: Any  # (d, k, k): of G in its parameters


class Prediction(NamedTuple):
    estimate: Any  # (m, k)
    mse: Any  # (m, k)
    gradient: Any  # (m, k, p): of the estimates in β


class Eblup(NamedTuple):
    beta: Any  # (p,)
    beta_covariance: Any  # (p, p)
    #: (d, d): R, for the covariance RR' of the parameters. It is huge where the data say nothing.
    root: Any
    beta_slopes: Any  # (d, p, p): of β's covariance, along the columns of that root
    log_likelihood: Any  # the full one
    predictions: tuple[Prediction, ...]


class _Areas(NamedTuple):
    """Some areas, at given parameters. The matrices are 0 in the rows and columns that are not observed."""

    errors: Any  # R
    precision: Any  # V⁻¹, with a projected out
    of_flat: Any  # (f, k): from y to the estimate of a
    log_determinant: Any  # of 2πV


def _areas(index: Any, data: Vectors, whole: Part) -> _Areas:
    xp, seen, spread = namespace(index, data, whole), data.observed[index], data.spread[index]
    both, flat = seen[:, :, None] & seen[:, None], whole.flat
    correlation = data.correlation if data.correlation.ndim == 2 else data.correlation[index]
    errors = xp.where(both, spread[:, :, None] * correlation * spread[:, None], 0)
    root = inverse_root(xp.where(both, whole.covariance + errors, xp.eye(len(flat))))
    precision, log_root = dot(root.mT, root) * both, xp.log(xp.diagonal(root, axis1=1, axis2=2))
    of_flat = weighted = dot(flat.T, precision)
    if flat.shape[1]:
        root = inverse_root(dot(weighted, flat) + ~seen.any(1)[:, None, None] * xp.eye(flat.shape[1]))
        of_flat = dot(root.mT, dot(root, weighted))
        precision = precision - dot(weighted.mT, of_flat)
    return _Areas(errors, precision, of_flat, (np.log(2 * np.pi) * seen - 2 * log_root).sum(1))


def _diagonal(left: Any, middle: Any) -> Any:
    """That of left·middle·left'."""
    return (dot(left, middle) * left).sum(-1)


def _inner(first: Any, second: Any) -> Any:
    """(..., d, d): the sums of the products of the entries of each pair of matrices (..., d, ·, ·)."""
    first, second = (x.reshape(*x.shape[:-2], x.shape[-2] * x.shape[-1]) for x in (first, second))
    return dot(first, second.mT)


def eblup(data: Vectors, whole: Part, targets: Sequence[Part]) -> Eblup:
    """The ``targets`` are what is to be predicted: the ``whole`` mean, or parts of it."""
    xp, (m, k) = namespace(data, whole), data.direct.shape

    def over_areas(function: Callable[[Any, _Areas], Any]) -> Any:
        size = max(_BATCH_VALUES // (k * k * max(len(whole.slopes), 1)), 1)
        return in_batches(lambda index: function(index, _areas(index, data, whole)), xp.arange(m), size)

    def products(index: Any, areas: _Areas) -> tuple[Any, Any]:
        columns = xp.concatenate([whole.design[index], data.direct[index, :, None]], 2)
        return dot(columns.mT, dot(areas.precision, columns)), areas.log_determinant

    table, log_determinant = (each.sum(0) for each in over_areas(products))
    half = inverse_root(table[:-1, :-1])
    covariance = dot(half.T, half)
    beta = dot(covariance, table[:-1, -1])

    def traces(index: Any, areas: _Areas) -> tuple[Any, Any]:
        weighted = dot(areas.precision, dot(whole.design[index], half.T))[:, None]
        steps, moved = dot(areas.precision[:, None], whole.slopes), dot(whole.slopes, weighted)
        pairs = [(steps, steps.mT), (moved, dot(areas.precision[:, None], moved))]
        plain, lost = (_inner(*pair) for pair in pairs)
        return plain - 2 * lost, dot(weighted.mT, moved)

    root, beta_slopes = xp.zeros((0, 0)), xp.zeros((0, *covariance.shape))
    if len(whole.slopes):
        twice, changes = (each.sum(0) for each in over_areas(traces))
        information = (twice + _inner(changes, changes)) / 2
        sizes = xp.sqrt(xp.maximum(information.diagonal(), 1e-30))
        root = inverse_curvature(information / sizes / sizes[:, None], 1e-10) / sizes[:, None]
        beta_slopes = xp.tensordot(root.T, dot(half.T, dot(changes, half)), 1)

    def predict(target: Part, index: Any, areas: _Areas) -> Prediction:
        gain = dot(target.covariance, areas.precision) + dot(target.flat, areas.of_flat)
        gradient = target.design[index] - dot(gain, whole.design[index])
        others = whole.covariance - target.covariance + areas.errors
        mse = _diagonal(xp.eye(k) - gain, target.covariance) + _diagonal(gain, others)
        mse += _diagonal(gradient, covariance)
        for own, every in zip(*(xp.tensordot(root.T, x.slopes, 1) for x in (target, whole)), strict=True):
            mse += 2 * _diagonal(own - dot(gain, every), areas.precision)
        return Prediction(dot(gradient, beta) + (gain * data.direct[index, None]).sum(-1), mse, gradient)

    predictions = over_areas(lambda *own: tuple(predict(target, *own) for target in targets))
    log_likelihood = -(log_determinant + table[-1, -1] - dot(beta, table[:-1, -1])) / 2
    return Eblup(beta, covariance, root, beta_slopes, log_likelihood, predictions)
