"""Fay-Herriot with spatial or multilevel effects: y (m,) ~ N(θ, ψ), where θ is the whole linear predictor."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import masked, namespace
from sae_kernels.core.transforms import back_transform
from sae_kernels.core.units import Units
from sae_kernels.fay_herriot import spatial_eblup
from sae_kernels.fay_herriot.data import Data
from sae_kernels.mixed.estimation import estimate
from sae_kernels.mixed.mse import Details, errors
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects, Rows
from sae_kernels.mixed.sites import Sites
from sae_kernels.mixed.structure import Structure

_LEAST = 1e-7  # sampling variance that the algebra takes, in standard units


class Outcome(NamedTuple):
    rows: Rows
    direct: Any  # (m,)
    #: (m,): 1; or, where ψ was raised to the least, the root of their ratio.
    kept: Any
    units: Units

    def theta(self, effects: Effects) -> Any:
        """In standard units."""
        return self.direct + self.kept * (self.rows.predict(effects) - self.direct)

    def draws(self, key: Any, effects: Effects, parameters: dict[str, Any]) -> dict[str, Any]:
        units, beta = self.units, effects.shared[:, -self.rows.design.shape[1] :]
        theta = units.origin + units.scale * jax.vmap(self.theta)(effects)
        return {"theta": back_transform(units.transform, theta), "beta": units.coefficients(beta)}


def problem(data: Data, structure: Structure, spread: Any) -> Problem:
    xp, (direct, variance, design, observed, _) = namespace(data), data.areas
    raised, rows = xp.maximum(variance, _LEAST), Rows(design, None, structure.placement)
    outcome = Outcome(rows, direct, xp.sqrt(variance / raised), data.units)
    return Problem.of(structure, rows, Sites(observed / raised, direct), outcome, data.units.scale, spread)


def fit(stated: Problem, method: str, degrees: Any) -> tuple[Any, Details, Any]:
    """The EBLUP in standard units, its details, and whether it converged. ``degrees`` add g4 to the MSE."""
    xp, form, weight, outcome = namespace(stated), stated.form, stated.sites.weight, stated.outcome
    if form.spatial is None:
        fitted = estimate(stated, method)
        effects, converged = fitted.effects, fitted.converged
        found = errors(
            stated, fitted, stated.rows.targets(xp.ones(form.areas), form.areas, form.width), method
        )
    else:
        effects, found, converged = spatial_eblup.fit(stated)
    mse, shrinkage = found.shared.mse, found.g1 * weight
    if degrees is not None:
        mse = mse + 4 * shrinkage * (1 - shrinkage) * found.g1 / degrees
    constant = masked(weight > 0, xp.log(weight / (2 * np.pi))).sum() / 2
    found = found._replace(
        shared=found.shared._replace(mse=outcome.kept**2 * mse),
        g1=outcome.kept**2 * found.g1,
        log_likelihood=found.log_likelihood + constant,
    )
    return outcome.theta(effects), found, converged


def of_posterior(survey: Any, data: Data) -> Problem:
    return survey.problem
