"""A panel under a normal likelihood, with its effects and β integrated out exactly, with NumPy or JAX.

The likelihood is that of a response z (T, m) ~ N(η − offset, D·C·D) in each area. Under the identity link
with known variances it is the model's own. Otherwise its ``Sites`` are fitted, and a Metropolis test corrects
it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sae_kernels.core.arrays import cast, namespace
from sae_kernels.core.linalg import dot
from sae_kernels.core.padding import pad
from sae_kernels.core.regression import Marginal, inverse_root, log_diagonal
from sae_kernels.effects.effect import Parameters
from sae_kernels.time_series import whitening
from sae_kernels.time_series.data import Data
from sae_kernels.time_series.whitening import Dense, Filter, covariance_of


@jax.tree_util.register_static
@dataclass(frozen=True)
class Band:
    lags: int  # beyond which the sampling errors are not correlated


class Sites(NamedTuple):
    """Both are (T, m), and 0 where nothing is observed."""

    spread: Any  # D
    response: Any


class Panel(NamedTuple):
    data: Data
    band: Band
    root: Any  # (T, T) or (m, T, T): the lower Cholesky factor of C
    #: (T, T, m): C⁻¹ over the cells whose sites stand for their likelihood, if that is not the survey's own.
    precision: Any = None

    def padded(self) -> "Panel":
        data = self.data.padded()
        return Panel(
            data, self.band, self.root if self.root.ndim == 2 else pad(self.root, data.offset.shape[1])
        )

    def widest(self) -> "Panel":
        """As JAX arrays, in the highest precision there is."""
        return cast(jax.tree.map(jnp.asarray, self), jax.dtypes.canonicalize_dtype(jnp.float64))

    @property
    def normal(self) -> bool:
        """Whether the model's own likelihood is."""
        return self.data.form.link == "identity" and self.data.survey.variance is not None

    def own_sites(self) -> Sites:
        """Of a ``normal`` likelihood."""
        direct, observed, _, variance, *_ = self.data.survey
        assert variance is not None
        return Sites(observed * variance**0.5, observed * (direct - self.data.offset))

    def correlated(self, values: Any, transposed: bool = False) -> Any:
        """L, or L', times each area's values (T, m)."""
        root = self.root.mT if transposed else self.root
        return dot(root, values) if root.ndim == 2 else dot(root, values.T[..., None])[..., 0].T


class Normals(NamedTuple):
    """The standard normals behind a draw of every area's effects."""

    effects: tuple[Any, ...]  # (k, m) for each of the form's
    errors: Any  # (T, m)


class Given(NamedTuple):
    """The posterior given the parameters of the effects."""

    parameters: Parameters
    way: Filter | Dense
    #: (m, T, f): orthonormal columns that span the whitened flat ones; and (m, f, f), from their coefficients
    #: to those of the flat ones.
    flat: Any
    to_flat: Any
    #: Of β, with the log likelihood of the parameters. It has no leading axis.
    marginal: Marginal

    @classmethod
    def at(cls, parameters: Parameters, sites: Sites, panel: Panel) -> "Given":
        xp, data, (periods, areas) = namespace(parameters, panel), panel.data, sites.spread.shape
        flat, effects = data.form.flat(periods), data.form.effects
        own = xp.broadcast_to(flat[..., None], (*flat.shape, areas))
        columns = xp.concatenate([own, xp.moveaxis(data.design, 0, 1), sites.response[:, None]], 1)
        if panel.band.lags > whitening.MOST_LAGS:
            found = whitening.factored(effects, parameters, sites.spread, panel.root, columns)
        else:
            found = whitening.filtered(
                effects, parameters, sites.spread, panel.root, panel.band.lags, columns
            )
        (own, rest), rotation = xp.split(found.columns, [flat.shape[1]], 2), xp.zeros((areas, 0, 0))
        log_likelihood = -found.log_determinant / 2
        if flat.size:
            unseen = ~data.survey.observed.any(0)[:, None, None] * xp.eye(flat.shape[1])
            rotation = inverse_root(dot(own.mT, own) + unseen).mT
            own = dot(own, rotation)
            rest, log_likelihood = rest - dot(own, dot(own.mT, rest)), log_likelihood + log_diagonal(rotation)
        rest = rest.reshape(periods * areas, -1)
        table = dot(rest.T, rest)
        gram = data.extent.completed(table[:-1, :-1] + data.prior.precision * xp.eye(len(data.design)))
        marginal = Marginal.of(gram, table[:-1, -1], log_likelihood - table[-1, -1] / 2)
        return cls(parameters, found.way, own, rotation, marginal)

    def draw(self, beta: Any, normals: Normals, sites: Sites, panel: Panel) -> tuple[Any, Any]:
        """η (T, m) given β, and the areas' own part of its seasonal component. Normals of 0 give their means.

        The effects are a draw from their prior, moved by the gap between the response and a survey of that
        draw.
        """
        xp, data, form, periods = namespace(self, normals), panel.data, panel.data.form, len(sites.spread)
        pairs = zip(form.effects, normals.effects, strict=True)
        drawn = {effect: dot(effect.root(self.parameters, periods), own) for effect, own in pairs}
        eta = sum(drawn.values(), xp.tensordot(beta, data.design, 1))
        gap = self.way.forward(sites.response - eta - sites.spread * panel.correlated(normals.errors))
        flat, seasonal = form.flat(periods), sum((drawn[each] for each in form.seasons), np.zeros(()))
        if flat.size:
            along = (self.flat * gap.T[..., None]).sum(1)[:, None]
            gap, own = gap - (self.flat * along).sum(2).T, (self.to_flat * along).sum(2).T
            eta, seasonal = eta + dot(flat, own), seasonal + dot(flat * form.of_seasons(flat.shape[1]), own)
        pull = self.way.backward(gap)
        eta += data.offset + dot(covariance_of(form.effects, self.parameters, periods), pull)
        if not form.seasonal:
            return eta, None
        return eta, seasonal + dot(covariance_of(form.seasons, self.parameters, periods), pull)
