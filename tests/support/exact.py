"""Whether draws made outside the engine match the exact posterior of the milk data."""

import functools

import numpy as np

import sae_jax as sae
from sae_jax.engine.diagnostics import rhat_and_bulk_ess
from tests.support.calibration import beyond_chance

MILK = sae.datasets.milk()


def milk_model():
    return sae.FayHerriot("direct ~ C(major_area)", MILK, area="area", se="se")


@functools.cache
def _exact():
    fit = milk_model().fit("quadrature")
    return {"theta": fit.estimates, "beta": fit.parameters[:-1], "area_variance": fit.parameters[-1:]}


def moment_scores(draws, mean, sd):
    """z scores for the mean and the variance of draws (chains, draws, ...)."""
    standard = (np.asarray(draws, float).reshape(*draws.shape[:2], -1) - np.asarray(mean)) / np.asarray(sd)
    values = np.dstack([standard, standard**2 - 1])
    ess = rhat_and_bulk_ess(values)[1]
    assert ess.min() > 100, "too few effective draws to tell"
    return values.mean((0, 1)) / values.std((0, 1)) * np.sqrt(ess)


def quadrature_faults(draws):
    scores = {name: moment_scores(draws[name], x["estimate"], x["se"]) for name, x in _exact().items()}
    return beyond_chance(scores)
