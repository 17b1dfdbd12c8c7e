"""GREG as an estimator of a study that samples a population: what ``sae.greg`` gives on each sample."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sae_jax.data.formulas import build_design
from sae_jax.data.random_terms import split_formula
from sae_jax.design_based.estimators import respondents_needed, slopes_of
from sae_jax.errors import InputError
from sae_jax.models.prepared import Prepared
from sae_jax.studies.population import Finite
from sae_jax.studies.sources import Source
from sae_kernels.core.arrays import masked, segment_sum
from sae_kernels.core.model import Drawn, Estimates, Sample
from sae_kernels.design_based import means
from sae_kernels.design_based.sampling import Design

OPTIONS = ("formula", "min_n")


class Arrays(NamedTuple):
    design: Design
    covariates: Any  # (units, p), in the design's order
    known: Any  # (areas, p): the population's means
    needed: Any  # (p + 1,): respondents, by the number of usable covariates
    quantiles: Any  # of Student's t, by its degrees of freedom
    scale: Any  # (areas,): from means to the study's values


def prepare(source: Source, model: Prepared, formula: Any = None, min_n: Any = None) -> Arrays:
    """By default the covariates are those of the model, as the population's units have them."""
    from scipy import special

    if not isinstance(source, Finite):
        raise InputError("GREG needs the units and the design of a `population` to sample from.")
    if formula is None:
        left = f"`{source.response}`" if source.response in source.units else source.response.split("~")[0]
        formula = f"{left} ~ {split_formula(model.settings['formula'])[0].split('~', 1)[1]}"
    read = build_design(formula, source.units, np.arange(1, len(source.units) + 1), noun="unit")
    if not np.array_equal(read.response, source.values):
        raise InputError(f"Its formula must have the study's response, {source.response!r}, on the left.")
    design, slopes = source.population.design, slopes_of(read)
    covariates = read.matrix[design.row][:, slopes]
    known = segment_sum(covariates, design.area, len(source.sizes)) / source.sizes[:, None]
    quantiles = special.stdtrit(np.arange(min(design.capacity, source.sizes.max())).clip(1), 0.975)
    return Arrays(design, covariates, known, respondents_needed(min_n, len(slopes)), quantiles, source.scale)


def estimate(key: Array, sample: Sample, drawn: Drawn, arrays: Arrays) -> Estimates:
    design, place = arrays.design, drawn.place
    area, weights = design.area[place], masked(drawn.answered, design.weight[place])
    found, how = means.greg(drawn.response, weights, area, arrays.covariates[place], *arrays[2:4])
    variance = design.variance_of_means(found.shares * found.residuals, place, drawn.answered)[0]
    value, se = arrays.scale * found.estimate, arrays.scale * jnp.where(drawn.n > 0, variance**0.5, np.nan)
    margin = jnp.where(se > 0, arrays.quantiles[how.degrees(drawn.degrees, drawn.n).astype(int)] * se, np.nan)
    return Estimates(value, se, value - margin, value + margin, jnp.array(True))
