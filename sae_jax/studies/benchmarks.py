"""Benchmarking within a replicate, as ``sae.benchmark`` does it, to a total that may change with the data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.analysis.lookup import Lookup
from sae_jax.analysis.margins import read_margin
from sae_jax.arguments import finite_number, one_of
from sae_jax.data.columns import quantity_key
from sae_jax.engine.convergence import Convergence
from sae_jax.errors import InputError, listing
from sae_jax.models.prepared import Prepared
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_kernels import totals
from sae_kernels.core.model import Estimates, Sample

_OPTIONS = ("to", "weights", "by", "offset", "method")


class Benchmark(NamedTuple):
    #: The method, and where the targets come from: "truth", "direct" or "given".
    how: tuple[str, str]
    #: The margins and the offset.
    arrays: tuple[totals.Margins, np.ndarray]


def read_benchmark(model: Prepared, given: Any) -> Benchmark:
    options = dict(given) if isinstance(given, Mapping) else {"to": given}
    if "to" not in options or options.keys() - set(_OPTIONS) or isinstance(options["to"], bool):
        raise InputError(f"benchmark must be 'truth', 'direct', or a mapping with {listing(_OPTIONS)}.")
    blank = dict.fromkeys(SUMMARY_COLUMNS, np.ones(len(model.rows)))
    lookup, to = Lookup(model.named("", blank, {}, [], convergence=Convergence())), options["to"]
    by = options.get("by")
    if isinstance(to, str):
        one_of(to, "benchmark's `to`", ("truth", "direct"))
        keys = [column for _, column in lookup.groups(by).items()] if by is not None else []
        keys.append(lookup.keys.get("time", np.zeros(len(lookup.keys))))
        keys += [lookup.keys[key]] if (key := quantity_key(lookup.keys)) else []
        groups = lookup.keys.groupby(keys).ngroup().to_numpy()
        targets = np.zeros(groups.max() + 1)
    else:
        margin = read_margin(lookup, by, to)
        to, groups, targets = "given", margin.groups, margin.targets
    fields = (groups[None], targets, lookup.weights(options.get("weights")), np.ones(len(targets)))
    method = one_of(options.get("method", "ratio"), "benchmark's `method`", ("ratio", "additive"))
    offset = np.array(finite_number(options.get("offset", 0.0), "offset"))
    return Benchmark((method, to), (totals.Margins._make(fields), offset))


def _aimed(to: str, sample: Sample, margins: totals.Margins, offset: Array) -> totals.Margins:
    """The margins with this replicate's targets. Areas that lack a value enter neither side."""
    if to == "given":
        return margins
    values = (sample.truth if to == "truth" else sample.direct) - offset
    margins = margins._replace(weights=jnp.where(jnp.isnan(values), 0, margins.weights))
    return margins._replace(targets=totals.sums(jnp.where(jnp.isnan(values), 0, values), margins))


def _change(method: str, values: Array, sizes: Array, margins: totals.Margins) -> Array:
    """The ratio or shift of each value; NaN where none meets the target."""
    values, sizes = (jnp.where(margins.weights > 0, x, jnp.nan_to_num(x)) for x in (values, sizes))
    if method == "additive":
        return totals.shifts(values, sizes, margins, sweeps=1)
    ratio = totals.ratios(values, margins, sweeps=1)
    return jnp.where(ratio > 0, ratio, jnp.nan)


def of_estimates(method: str, to: str, found: Estimates, sample: Sample, arrays: tuple) -> Estimates:
    margins, offset = arrays
    estimate, lower, upper = (x.astype(float) - offset for x in (found.estimate, found.lower, found.upper))
    change = _change(method, estimate, abs(estimate), _aimed(to, sample, margins, offset))
    moved = [offset + (x * change if method == "ratio" else x + change) for x in (estimate, lower, upper)]
    se = found.se * change if method == "ratio" else jnp.hypot(found.se, change)
    return Estimates(moved[0], se, moved[1], moved[2], found.converged)


def of_draws(method: str, to: str, draws: Array, sample: Sample, arrays: tuple) -> Array:
    margins, offset = _aimed(to, sample, *arrays), arrays[1]
    values = draws.astype(float) - offset
    change = jax.vmap(lambda draw: _change(method, draw, abs(values.mean(0)), margins))(values)
    return offset + (values * change if method == "ratio" else values + change)
