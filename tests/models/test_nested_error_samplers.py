"""The samplers against dense quadrature, the NumPyro twin and calibration; and that each check can fail."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

import sae_jax as sae
from sae_kernels.core.priors import VariancePrior
from sae_kernels.nested_error import collapsed, eblup, gibbs
from tests.support.agreement import _mean_and_error
from tests.support.calibration import beyond_chance, calibration_scores
from tests.support.models import kernel_data
from tests.support.twins import disagreements
from tests.support.units import Dense, model, tables

slow = pytest.mark.slow
PRIORS = {
    "flat": lambda a: 0,
    "half-normal(5)": lambda a: -np.log(a) / 2 - a / 50,
    "inverse-gamma(2, 300)": lambda a: -3 * np.log(a) - 300 / a,
}


def quadrature_faults(sampler, prior="flat"):
    dense = Dense(*tables())
    nodes = np.exp(np.mgrid[-8:13:70j, 3.5:8.5:30j].reshape(2, -1).T)
    weights = softmax([dense.log_likelihood(v, True) + PRIORS[prior](v[0]) + np.log(v[0]) for v in nodes])
    nodes, weights = nodes[weights > 1e-9], weights[weights > 1e-9]
    estimate, g1, g2 = np.array([dense.predict(v)[:3] for v in nodes]).swapaxes(0, 1)
    draws = model(prior=prior).sample(sampler=sampler, draws=10_000).draws
    centre = weights @ estimate
    pairs = {
        "theta": (draws["theta"], centre),
        "spread": ((draws["theta"] - centre) ** 2, weights @ ((estimate - centre) ** 2 + g1 + g2)),
        "beta": (draws["beta"], weights @ [dense.gls(v)[2] for v in nodes]),
        "variances": (
            np.log(np.dstack([draws["area_variance"], draws["unit_variance"]])),
            weights @ np.log(nodes),
        ),
    }
    found = {name: (*_mean_and_error(x.astype(float)), exact) for name, (x, exact) in pairs.items()}
    return beyond_chance({name: (mean - exact) / error for name, (mean, error, exact) in found.items()})


@functools.cache
def twin_draws(kind):
    return model(kind).sample(sampler="nuts", draws=2000, seed=1).draws


def twin_faults(sampler, kind=sae.NestedError):
    return disagreements(model(kind).sample(sampler=sampler, draws=10_000).draws, twin_draws(kind))


def calibration_faults(sampler):
    """The flat prior of β is calibrated at any true β, since the model is equivariant in it."""
    data = kernel_data(model())._replace(
        area_prior=VariancePrior(-0.5, 0.0, 1.0), unit_prior=VariancePrior(3.0, 2.0)
    )
    data = jax.tree.map(np.asarray, data)

    def simulate(key):
        keys, beta = jax.random.split(key, 3), jnp.ones(3)
        area, unit = jax.random.normal(keys[0]) ** 2 / 2, 2 / jax.random.gamma(keys[1], 3.0)
        given = jax.tree.map(jnp.asarray, data)
        summary, theta = eblup.simulate(keys[2], given.summary, given.population, beta, area, unit)
        truth = given.units.restore(theta, beta, area) | {"unit_variance": unit * given.units.scale**2}
        return given._replace(summary=summary), truth

    kernel, thin = (gibbs.kernel, 10) if sampler == "gibbs" else (collapsed.kernel, 1)
    return beyond_chance(calibration_scores(kernel, simulate, thin=thin))


@pytest.mark.statistical
@pytest.mark.parametrize("sampler", ["auto", pytest.param("gibbs", marks=slow)])
@pytest.mark.parametrize(
    "prior", ["half-normal(5)", *(pytest.param(p, marks=slow) for p in list(PRIORS)[::2])]
)
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")
def test_dense_quadrature(sampler, prior):
    assert not quadrature_faults(sampler, prior)


@pytest.mark.statistical
@slow
@pytest.mark.parametrize("kind", [sae.NestedError, sae.EblupB])
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_the_twin(sampler, kind):
    assert not twin_faults(sampler, kind)


@pytest.mark.statistical
@slow
@pytest.mark.parametrize("sampler", ["auto", "gibbs"])
def test_calibration(sampler):
    assert not calibration_faults(sampler)


@slow
@pytest.mark.parametrize("faults", [quadrature_faults, twin_faults, calibration_faults])
def test_a_dropped_determinant_is_caught(monkeypatch, faults):
    whole, kernel = collapsed.regression, collapsed.kernel
    monkeypatch.setattr(collapsed, "regression", lambda *a: whole(*a)._replace(log_det_precision=0))
    monkeypatch.setattr(collapsed, "kernel", replace(kernel, prepare=lambda data: kernel.prepare(data)))
    assert faults("auto")
