"""Spatial and multilevel effects in NumPyro, non-centred, with a density over the pairs of neighbours.

Each model's twin keeps the independent part of its area effect, and is told the variance that is left for it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from sae_jax.data.neighbours import adjacency, components
from sae_jax.models import twin_priors
from sae_jax.models.prepared import Prepared
from sae_jax.models.twin import Twin
from sae_kernels.core.arrays import segment_sum
from sae_kernels.core.priors import VariancePrior
from sae_kernels.effects.bym2 import SHARE
from sae_kernels.effects.correlated import Correlated
from sae_kernels.effects.sar import CORRELATION
from sae_kernels.mixed.rows import Effects, Placement
from sae_kernels.mixed.structure import AREA, SPATIAL_EFFECT, Form, effect_name


class Bym2(NamedTuple):
    pairs: Any
    scale: Any  # of each pair's component
    #: Each area's component, with one more for all islands; and the components' sizes, with 0 for that one.
    component: Any
    size: Any


class Sar(NamedTuple):
    pairs: Any  # in both directions
    degree: Any  # at least 1
    eigenvalues: Any  # of W


class Arrays(NamedTuple):
    form: Form
    spatial: Bym2 | Sar | None
    placement: Placement
    #: For each variance, its prior in standard units; and the standard unit of its root.
    priors: dict[str, tuple[Any, Any]]
    unit: Any


def _bym2(graph: Bym2, variance: Array) -> tuple[Array, Array]:
    """A component's mean is sampled as a standard normal that nothing reads, and taken out."""
    share, raw = (
        numpyro.sample(SHARE, dist.Uniform()),
        twin_priors.flat("whitened_spatial", len(graph.component)),
    )
    totals, linked = segment_sum(raw, graph.component, len(graph.size)), graph.size > 0
    means = linked * totals / jnp.maximum(graph.size, 1)
    squares = graph.scale @ (raw[graph.pairs[:, 0]] - raw[graph.pairs[:, 1]]) ** 2 + means @ totals
    numpyro.factor("spatial", -(squares + ~linked[graph.component] @ raw**2) / 2)
    return (1 - share) * variance, jnp.sqrt(share * variance) * (raw - means[graph.component])


def _sar(graph: Sar, variance: Array) -> tuple[Array, Array]:
    rho, raw = (
        numpyro.sample(CORRELATION, dist.Uniform(-1, 1)),
        twin_priors.flat("whitened_spatial", len(graph.degree)),
    )
    shocks = raw - rho * segment_sum(raw[graph.pairs[:, 1]], graph.pairs[:, 0], len(raw)) / graph.degree
    numpyro.factor("spatial", jnp.log1p(-rho * graph.eigenvalues).sum() - shocks @ shocks / 2)
    return 1e-30 * variance, jnp.sqrt(variance) * raw


def _root(effect: Correlated, arrays: Arrays, first: Array | None) -> Array:
    """Upper triangular, so that one normal is the first coefficient's alone. Its variance may be given."""

    def spread(name: str) -> Array:
        prior, unit = arrays.priors[name]
        return unit / arrays.unit * jnp.sqrt(twin_priors.variance(name, prior, unit))

    spreads = jnp.stack(
        [spread(effect.variance) if first is None else jnp.sqrt(first), *map(spread, effect.others)]
    )
    if not effect.others:
        return spreads[:, None]
    root = numpyro.sample(f"{effect.correlations[0]}_root", dist.LKJCholesky(len(spreads)))[::-1, ::-1]
    for (i, j), name in effect.pairs.items():
        numpyro.deterministic(name, root[i] @ root[j])
    return spreads[:, None] * root


def _values(names: tuple[str, ...], root: Array, levels: int, unit: Any) -> Array:
    """(levels, k), of which the last are recorded under the names of their variances."""
    normals = numpyro.sample(
        f"whitened_{effect_name(names[0])}", dist.Normal().expand((levels, len(names))).to_event(2)
    )
    values = normals @ root.T
    for name, column in zip(names, values.T[-len(names) :], strict=True):
        numpyro.deterministic(effect_name(name), unit * column)
    return values


def sample(arrays: Arrays, variance: Array) -> tuple[Array, Effects]:
    """In standard units, the part of the area variance that is left, and all the other effects."""
    form, unit = arrays.form, arrays.unit
    local, shared = jnp.zeros((form.areas, arrays.placement.columns.shape[1])), [jnp.zeros(0)]
    if arrays.spatial is not None:
        variance, field = (_bym2 if isinstance(arrays.spatial, Bym2) else _sar)(arrays.spatial, variance)  # type: ignore[arg-type]
        numpyro.deterministic(SPATIAL_EFFECT, unit * field)
        local = local.at[:, 0].set(field)
    for effect in (each for each in form.local if isinstance(each, Correlated) and each.others):
        root = _root(effect, arrays, variance)
        variance, local = root[0, 0] ** 2, local + _values(effect.others, root[:, 1:], form.areas, unit)
    for effect, levels in zip(form.groups, form.levels, strict=True):
        shared.append(_values(effect.variances, _root(effect, arrays, None), levels, unit).ravel())
    return variance, Effects(local, jnp.concatenate(shared))


def _spatial(model: Prepared) -> Bym2 | Sar | None:
    further = model.further
    if further.spatial is None:
        return None
    matrix = adjacency(pairs := further.pairs, len(further.ids))
    if further.spatial == "sar":
        root = (degree := np.maximum(matrix.sum(1), 1)) ** -0.5
        return Sar(
            np.vstack([pairs, pairs[:, ::-1]]),
            degree,
            np.linalg.eigvalsh(matrix.toarray() * np.outer(root, root)),
        )
    label, scale = components(matrix), model.layout.structure.graph.scale
    return Bym2(
        pairs,
        scale[label[pairs[:, 0]]],
        label % (len(scale) + 1),
        np.append(np.bincount(label[label >= 0]), 0),
    )


def arrays(model: Prepared, placement: Placement, unit: Any, priors: dict[str, VariancePrior]) -> Arrays:
    """The ``priors`` are in the user's units."""
    form, spreads = model.further.form, model.layout.structure.spreads
    effects = [each for each in form.effects if isinstance(each, Correlated)]
    units = {name: unit / spreads[name] ** 0.5 for each in effects for name in each.variances if name != AREA}
    standard = {name: (twin_priors.standard_prior(priors[name], own), own) for name, own in units.items()}
    return Arrays(form, _spatial(model), placement, standard, unit)


def priors_of(problem: Any) -> dict[str, VariancePrior]:
    return {name: prior.rescaled(1 / problem.scale) for name, prior in problem.priors.items()}


def extended(twin: Twin, further: Arrays) -> Twin:
    """With the further effects among its arrays and its outputs. A study rebuilds it for each replicate."""
    outputs = dict.fromkeys([*twin.outputs, *further.form.parameters, *further.form.effect_names])
    return replace(twin, arrays=twin.arrays._replace(further=further), outputs=tuple(outputs), renew=None)
