"""Nested errors with spatial or multilevel effects: records (n,) are normal about their predictors."""

from typing import Any, NamedTuple

import jax

from sae_kernels.core.arrays import namespace
from sae_kernels.core.random import Source
from sae_kernels.core.units import Units
from sae_kernels.mixed.estimation import estimate
from sae_kernels.mixed.mse import Details, errors
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects, Rows, Targets
from sae_kernels.mixed.sites import Sites
from sae_kernels.mixed.structure import NOISE, Structure
from sae_kernels.nested_error.data import Data


class Outcome(NamedTuple):
    """An area's mean is made of the sample's part, the other units' predictors, and their errors."""

    known: Any  # (m,): fȳ
    others: Targets
    remainder: Any  # (m,): the variance of the last part, over σ²
    units: Units

    def draws(self, key: Any, effects: Effects, parameters: dict[str, Any]) -> dict[str, Any]:
        theta, units = self.known + jax.vmap(self.others.predict)(effects), self.units
        theta += (self.remainder * parameters[NOISE][:, None]) ** 0.5 * Source(key, theta.dtype).normal(
            theta.shape
        )
        beta = effects.shared[:, -len(units.to_coefficients) :]
        return {"theta": units.origin + units.scale * theta, "beta": units.coefficients(beta)}


def unsampled(structure: Structure, rows: Rows, answered: Any, fraction: Any) -> Targets:
    """Each area's mean of the random part of the design, less the sample's share of it. β is left out."""
    xp, form, (local, groups) = namespace(rows, fraction), structure.form, structure.population
    share = fraction / xp.maximum(rows.by_area(1.0 * answered, form.areas), 1)
    sampled = rows.targets(answered * share[rows.area], form.areas, form.width)
    some = fraction[:, None] < 1
    return Targets(some * (local - sampled.local), some * (groups - sampled.shared[:, : form.width]))


def problem(data: Data, structure: Structure, rows: Rows, sites: Sites, spread: Any) -> Problem:
    fraction, design, remainder = data.population
    local, groups = unsampled(structure, rows, sites.weight, fraction)
    others = Targets(local, namespace(design, groups).concatenate([groups, design], 1))
    outcome = Outcome(fraction * data.summary.mean, others, remainder, data.units)
    return Problem.of(structure, rows, sites, outcome, data.units.scale, spread)


def fit(stated: Problem, method: str) -> tuple[Any, Details, Any]:
    """The EBLUP in standard units, its details, and whether it converged."""
    fitted, (known, others, remainder, _) = estimate(stated, method), stated.outcome
    return (
        known + others.predict(fitted.effects),
        errors(stated, fitted, others, method, remainder),
        fitted.converged,
    )


def of_posterior(standardised: Data, data: Data) -> Problem:
    return data.problem
