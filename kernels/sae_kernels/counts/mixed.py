"""Poisson and binomial cells (c,) with spatial or multilevel effects in link(mean)."""

from typing import Any, NamedTuple

import jax
from jax import lax

from sae_kernels.core.arrays import namespace
from sae_kernels.core.linalg import combine, dot
from sae_kernels.core.model import Estimates
from sae_kernels.core.random import AnySource, Source
from sae_kernels.counts import share_errors, shares
from sae_kernels.counts.data import Cells, Data, Form, People
from sae_kernels.counts.model import Standardised, with_intervals
from sae_kernels.counts.scoring import terms
from sae_kernels.counts.sites import first_eta
from sae_kernels.mixed.estimation import estimate
from sae_kernels.mixed.mse import Details, errors
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.rows import Effects, Rows
from sae_kernels.mixed.sites import Sites

_LEAST_WEIGHT = 1e-12  # of a cell, over its size


class Likelihood(NamedTuple):
    form: Form
    total: Any
    size: Any

    def _terms(self, eta: Any) -> Any:
        return terms(self.form, Cells(self.total, self.size, None, None), eta)  # type: ignore[arg-type]

    def log_density(self, eta: Any) -> Any:
        return self._terms(eta).log_likelihood.sum()

    def start(self) -> Any:
        return first_eta(self.form, self.total, self.size)

    def sites(self, points: Any, weights: Any) -> Sites:
        xp, at = namespace(self, points), self._terms(points)
        weight = xp.maximum(dot(weights, at.weight), _LEAST_WEIGHT * xp.minimum(self.size, 1))
        return Sites(
            weight, dot(weights, points) + dot(weights, at.residual) / xp.where(weight > 0, weight, 1)
        )

    def third(self, eta: Any) -> Any:
        """The derivative of each cell's weight."""
        return self._terms(eta).third


class Outcome(NamedTuple):
    """As in the data, θ is a weighted sum of the population's means, or a share of its ``people``."""

    form: Form
    population: Rows
    weight: Any
    people: People | None
    #: The sample's cells, with weights that sum to 1 in each area; None if all of an area's people are alike.
    respondents: tuple[Rows, Any] | None
    to_coefficients: Any

    def means(self, effects: Effects) -> tuple[Any, Any, Any]:
        """(m,): the population's; and, if people differ, the respondents' and the population's evenness."""
        areas, each = len(effects.local), self.form.mean(self.population.predict(effects))
        mean = self.population.by_area(self.weight * each, areas)
        if self.respondents is None:
            return mean, None, None
        (rows, weight), square = self.respondents, self.population.by_area(self.weight * each**2, areas)
        asked = rows.by_area(weight * self.form.mean(rows.predict(effects)), areas)
        return mean, asked, shares.evenness_of(mean, square)

    def theta(self, source: AnySource, effects: Effects) -> Any:
        means = self.means(effects)
        return means[0] if self.people is None else shares.draw(source, self.people, *means)

    def draws(self, key: Any, effects: Effects, parameters: dict[str, Any]) -> dict[str, Any]:
        keys, beta = (
            jax.random.split(key, len(effects.shared)),
            effects.shared[:, -len(self.to_coefficients) :],
        )

        def one(own: tuple) -> Any:
            return self.theta(Source(own[0], beta.dtype), own[1])

        cheap = self.people is None and self.population.area is None
        theta = jax.vmap(one)((keys, effects)) if cheap else lax.map(one, (keys, effects))
        return {"theta": theta, "beta": combine(self.to_coefficients, beta)}


def problem(data: Data) -> Problem:
    """Where the structure places no population, that and the sample have one cell for each area, in order."""
    structure, (total, size, design, area, _), (weight, known, place) = (
        data.structure,
        data.cells,
        data.population,
    )
    if alike := structure.population is None:
        rows, population = Rows(design, None, structure.placement), Rows(known, None, structure.placement)
    else:
        rows, population = Rows(design, area, structure.placement), Rows(known, place, structure.population)
    respondents = None if alike or data.people is None else (rows, shares.respondents(data).weight)
    outcome = Outcome(data.form, population, weight, data.people, respondents, data.to_coefficients)
    return Problem.of(
        structure, rows, Likelihood(data.form, total, size), outcome, precision=data.prior.precision
    )


def of_posterior(counts: Standardised, data: Data) -> Problem:
    return problem(data)


def fit(counts: Standardised, method: str, people: People | None, known: bool) -> tuple[Estimates, Details]:
    """With ``people`` the errors are of their share, in which the respondents' part may be ``known``."""
    stated, effective = (problem(each)._replace(precision=0.0) for each in (counts.data, counts.effective()))
    xp, form, outcome = namespace(stated), stated.form, effective.outcome
    fitted, population = estimate(stated, method), outcome.population
    theta, asked, _ = outcome.means(fitted.effects)
    slope = Likelihood(outcome.form, 0 * outcome.weight, outcome.weight)._terms(
        population.predict(fitted.effects)
    )
    stretch = xp.maximum(theta if outcome.form.family == "poisson" else theta * (1 - theta), 1e-300)
    weights = slope.weight / (stretch if population.area is None else stretch[population.area])
    targets = population.targets(weights, form.areas, form.width)  # the link of θ, linearised
    found = errors(effective, fitted, targets, method)
    (loadings, _, variance, _), converged = found.shared, fitted.converged
    if people is None:
        mse = stretch**2 * variance
        if outcome.form.family == "poisson":  # an unsampled count is lognormal, which needs no linearising
            excess = xp.expm1(2 * found.g1) - 2 * xp.expm1(found.g1 / 2) - found.g1
            mse = xp.where(counts.data.sampled, mse, mse + theta**2 * excess)
        estimates = with_intervals(outcome.form.link, theta, xp.sqrt(mse), xp.sqrt(variance), converged)
        return estimates, found._replace(
            shared=found.shared._replace(gradient=stretch[:, None] * loadings, mse=mse)
        )
    logits = share_errors.Logits(0 * theta, variance, variance, loadings, None, 0 * theta)
    estimated = shares.of_count(people, people.rest * theta, theta) if known else theta
    means = theta, theta if asked is None else asked, population.by_area(weights, form.areas)
    estimates, shared = share_errors.of_logits(people, logits, means, estimated, converged)
    return estimates, found._replace(shared=shared)
