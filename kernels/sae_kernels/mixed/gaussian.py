"""The normal distribution of all the effects and β, given the parameters and a normal likelihood.

They are integrated out in three rounds: each area's independent part, by small matrices; the spatial field,
by its banded factor; and the q shared coefficients, by one dense factor. No matrix is as large as areas by
areas.
"""

from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import dot, small_dot
from sae_kernels.core.regression import inverse_root, log_diagonal
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Covariance, Effects
from sae_kernels.mixed.sites import Summary
from sae_kernels.mixed.structure import Form, Scales


class Conditional(NamedTuple):
    form: Form
    scales: Scales
    #: (q, q) and (q,): the shared coefficients over their prior's root are inverse'·(score + normals).
    inverse: Any
    score: Any
    #: The spatial field; and (places, q + 1), its whitened products with the shared design and the response.
    field: Any
    cross: Any
    #: (m, k, r) and (m, r, q + 2): an area's independent part is gain·(pull·(−field, −shared, 1) + normals).
    gain: Any
    pull: Any
    quadratic: Any  # y'Py
    log_determinant: Any  # of the variance of y, and of the precision of β

    @property
    def log_marginal(self) -> Any:
        """The log likelihood with all coefficients integrated out, up to a constant."""
        return -(self.quadratic + self.log_determinant) / 2

    @property
    def log_determinant_of_beta(self) -> Any:
        """That part of ``log_determinant``."""
        return -2 * log_diagonal(self.inverse[self.form.width :, self.form.width :])

    @property
    def log_profile(self) -> Any:
        """The log likelihood at the best β, where that has a flat prior."""
        return self.log_marginal + self.log_determinant_of_beta / 2

    @property
    def size(self) -> int:
        """The standard normals of one draw: the shared coefficients' come first."""
        return (
            len(self.score)
            + len(self.gain) * self.gain.shape[2]
            + (0 if self.field is None else len(self.cross))
        )

    def draw(self, normals: Any) -> Effects:
        """Zeros give the mean."""
        q, (areas, _, size) = len(self.score), self.gain.shape
        shared = self.scales.times(
            dot(self.score + normals[:q], self.inverse), self.form.levels, transposed=True
        )
        inner = normals[q : q + areas * size].reshape(areas, size) + self.pull[..., -1]
        inner = inner - dot(self.pull[..., 1:-1], shared)
        if self.field is None:
            return Effects((self.gain * inner[:, None]).sum(-1), shared)
        whitened = normals[q + areas * size :] + self.cross[:, -1] - dot(self.cross[:, :-1], shared)
        spatial = self.scales.field * self.field.coloured(whitened)
        inner = inner - self.pull[..., 0] * spatial[:, None]
        local = (self.gain * inner[:, None]).sum(-1) + spatial[:, None] * np.array(self.form.loads)
        return Effects(local, shared, spatial)

    def mean(self) -> Effects:
        return self.draw(namespace(self).zeros(self.size))

    def covariance(self) -> Covariance:
        root = self.scales.times(self.inverse, self.form.levels, transposed=True).T
        own, follow = small_dot(self.gain, self.gain.mT), -small_dot(self.gain, self.pull[..., 1:-1])
        if self.field is not None:
            loads = self.scales.field * (
                np.array(self.form.loads)[:, None] - small_dot(self.gain, self.pull[..., :1])
            )
            own = own + loads * loads.mT * self.field.variances()[:, None, None]
            follow = follow - loads * self.field.coloured(self.cross[:, :-1])[:, None]
        return Covariance(own, follow, root)


def condition(problem: Problem, summary: Summary, scales: Scales) -> Conditional:
    form, xp, sd = problem.form, namespace(summary, scales), scales.noise**0.5
    loaded = small_dot(summary.root, np.array(form.loads)[:, None])
    columns = xp.concatenate([loaded, summary.columns], -1) / sd
    own = small_dot(summary.root, scales.local) / sd
    outer = inverse_root(np.eye(own.shape[1]) + small_dot(own, own.mT))
    inner = inverse_root(np.eye(own.shape[2]) + small_dot(own.mT, own))
    whitened = small_dot(outer, columns)
    flat = whitened[..., 1:].reshape(-1, columns.shape[-1] - 1)
    gram = dot(flat.T, flat) + (0 if summary.within is None else summary.within / scales.noise)
    log_determinant = summary.count * xp.log(scales.noise) - 2 * log_diagonal(outer)

    field = cross = None
    if form.spatial is not None:
        products = scales.field * (whitened[..., :1] * whitened).sum(1)
        weight = scales.field * products[:, 0]
        field, cross = form.spatial.field(scales.parameters, problem.graph, weight, products[:, 1:])
        gram, log_determinant = gram - dot(cross.T, cross), log_determinant + field.log_determinant

    gram = scales.times(scales.times(gram, form.levels).T, form.levels)
    prior = xp.where(np.arange(len(gram) - 1) < form.width, 1, problem.precision)
    inverse = inverse_root(gram[:-1, :-1] + xp.diag(prior))
    score = dot(inverse, gram[:-1, -1])
    return Conditional(
        form,
        scales,
        inverse,
        score,
        field,
        cross,
        small_dot(scales.local, inner.mT),
        small_dot(small_dot(inner, own.mT), columns),
        gram[-1, -1] - dot(score, score),
        log_determinant - 2 * log_diagonal(inverse),
    )
