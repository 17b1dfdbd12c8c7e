"""What the sampler finds before it starts: a normal likelihood close to the true one, and a proposal.

The likelihood's slope and curvature are averaged over the approximate posterior of each row, as in
variational Bayes. The parameters are proposed in coordinates that make their approximate posterior about
standard normal.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sae_kernels.core.arrays import in_turn, namespace
from sae_kernels.core.coordinates import Coordinates, normalising
from sae_kernels.core.newton import maximise
from sae_kernels.mixed.gaussian import Conditional, condition
from sae_kernels.mixed.problem import Problem
from sae_kernels.mixed.sites import Summary
from sae_kernels.mixed.structure import NOISE

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LONGEST = 1.5  # of a change in a row's predictor, from one round to the next
_WIDEST = 2.0  # of the spread over which its likelihood is averaged


class Tuned(NamedTuple):
    problem: Problem  # with its sites
    summary: Summary
    coordinates: Coordinates  # of the unconstrained parameters


class Linearised(NamedTuple):
    """A normal likelihood, and the mean and spread of the rows' predictors about which it was found."""

    sites: Any
    summary: Summary
    eta: Any = None
    spread: Any = None

    @classmethod
    def about(cls, problem: Problem, eta: Any, spread: Any = None) -> "Linearised":
        if spread is None:
            sites = problem.likelihood.sites(eta[None], np.ones(1))
        else:
            sites = problem.likelihood.sites(eta + _NODES[:, None] * spread, _WEIGHTS / _WEIGHTS.sum())
        return cls(sites, sites.summary(problem.rows, problem.form), eta, spread)

    @classmethod
    def first(cls, problem: Problem, averaged: bool) -> "Linearised":
        if problem.likelihood is None:
            return cls(problem.sites, problem.sites.summary(problem.rows, problem.form))
        eta = problem.likelihood.start()
        return cls.about(problem, eta, 0 * eta if averaged else None)

    def towards(self, problem: Problem, eta: Any, spread: Any = None) -> tuple["Linearised", Any]:
        """The next one, and the change (n,) in each row's predictor."""
        change = namespace(eta).clip(eta - self.eta, -_LONGEST, _LONGEST)
        return Linearised.about(problem, self.eta + change, spread), change


def weigh(problem: Problem, summary: Summary, point: Any) -> tuple[Conditional, Any]:
    """The effects' distribution at an unconstrained point, and the log posterior density of that point."""
    form = problem.form
    given = condition(problem, summary, form.scales(form.constrain(point)))
    density = given.log_marginal + form.log_prior(point, problem.priors)
    return given, namespace(density).where(abs(density) < np.inf, density, -np.inf)


def _start(problem: Problem) -> Any:
    xp = namespace(problem)
    values = {
        name: xp.log((0.7 if name == NOISE else 0.2) / spread) for name, spread in problem.spreads.items()
    }
    return xp.array([values.get(name, 0.0) for name in problem.form.parameters])


def _mode(problem: Problem) -> tuple[Linearised, Any, Any]:
    """The sites, and the mode that they give, with its Hessian."""
    xp = namespace(problem)

    def refresh(point: Any, old: Linearised) -> tuple[Linearised, Any]:
        if problem.likelihood is None:
            return old, xp.array(True)
        given = weigh(problem, old.summary, point)[0]
        spread = xp.sqrt(xp.clip(problem.rows.variances(given.covariance()), 1e-30, _WIDEST**2))
        new, change = old.towards(problem, problem.rows.predict(given.mean()), (old.spread + 2 * spread) / 3)
        return new, (xp.maximum(abs(change), abs(spread - new.spread)) < 0.05 * spread).all()

    first = Linearised.first(problem, averaged=True)
    found = maximise(
        lambda point, own: weigh(problem, own.summary, point)[1], refresh, _start(problem), first, 0.01
    )
    return found.context, found.point, found.hessian


def tune(problem: Problem) -> Tuned:
    (sites, summary, *_), mode, hessian = _mode(problem)
    coordinates = normalising(
        partial(in_turn, lambda point: weigh(problem, summary, point)[1]), mode, hessian
    )
    return Tuned(problem._replace(sites=sites), summary, coordinates)


def posterior(standardised: Any, dtype: str, own: Any, problem_of: Any, *arguments: Any) -> tuple[Tuned, Any]:
    """The sampler's data, from a family's ``own`` posterior. The factors need float64, whatever the dtype."""
    data, proper = own(standardised, "float64", *arguments)
    return tune(problem_of(standardised, data)), proper
