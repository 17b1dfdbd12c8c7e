"""The sampler for counts: calibrated, equal to brute-force quadrature, and caught when it is broken."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

from sae_jax.engine import driver
from sae_jax.engine.diagnostics import rhat_and_bulk_ess
from sae_jax.engine.settings import Job, Settings
from sae_jax.models.counts.prepare import at_most_one_cell
from sae_kernels.core.priors import Prior, VariancePrior
from sae_kernels.counts import tuned
from sae_kernels.counts.data import Cells, Data, Form, Population
from sae_kernels.counts.layers import Layers, layers_for
from sae_kernels.counts.model import sampler_data
from tests.support.broken_counts import drop_the_jacobian
from tests.support.calibration import beyond_chance, calibration_scores

PRIOR = Prior(VariancePrior(-0.5, 0.0, 0.5), 1.0)
AREA = np.array([0, 0, 1, 2, 2, 3, 4, 4, 5], np.int32)
SIZE = np.array([1, 2, 1, 8, 12, 3, 4, 1, 0.0])
DESIGN = np.column_stack([np.ones(9), np.cos(np.arange(9.0) * 2)])
slow = partial(pytest.param, marks=pytest.mark.slow)


def counts(form, total, size, design, area, prior=PRIOR):
    cells, population = Cells(total, size, design, area), Population(np.ones(len(area)), design, area)
    return Data(form, cells, population, np.bincount(area, size) > 0, prior, np.eye(design.shape[1]))


def simulate(form, key):
    z = jax.random.normal(key, (9,))
    beta, effects = z[:2], z[2] * z[3:] * form.area_effect
    mean, key = form.mean(DESIGN @ beta + effects[AREA]), jax.random.fold_in(key, 1)
    if form.family == "poisson":
        total = jax.random.poisson(key, SIZE * mean)
    else:
        total = ((jax.random.uniform(key, (12, 9)) < mean) & (np.arange(12)[:, None] < SIZE)).sum(0)
    data = jax.tree.map(jnp.asarray, counts(form, total.astype(float), SIZE, DESIGN, AREA))
    truth = {"theta": data.predict(beta, effects), "beta": beta}
    return data, truth | ({"area_variance": z[2] ** 2} if form.area_effect else {})


def calibration_faults(form):
    return beyond_chance(calibration_scores(tuned.kernel, partial(simulate, form), 600, thin=3))


@pytest.mark.statistical
@pytest.mark.parametrize(
    ("family", "area_effect"),
    [("binomial", True), slow("poisson", True), slow("binomial", False), slow("poisson", False)],
)
def test_sampler_is_calibrated(family, area_effect):
    assert not calibration_faults(Form(family, area_effect))


def sample(data, dtype="float64", draws=5000):
    single, areas = at_most_one_cell(data.cells.area), len(data.sampled)
    width, positive = 3 * areas + len(data.cells.area) // 2, frozenset({"area_variance"})
    job = Job(tuned.kernel, sampler_data(data, dtype, (single, single)), width, 200, positive)
    return driver.run(job, Settings(draws=draws)).draws


def test_cells_in_layers_give_the_draws_of_cells_in_a_list():
    data = counts(Form("binomial", True), np.ceil(SIZE / 3), SIZE, DESIGN, AREA)
    layers = layers_for(AREA, 6)
    assert layers == 2 and layers_for(np.array([0] * 9 + [1, 2]), 3) is None
    listed, layered = (
        sample(data._replace(layers=x), draws=1000) for x in (Layers(), Layers(layers, layers))
    )
    for name in listed:  # rounding grows along a chain
        np.testing.assert_allclose(layered[name][:, :20], listed[name][:, :20], rtol=1e-6)


def quadrature_faults(family, dtype):
    """Posterior means of β, √A and each θ, by sums over a grid of β, √A and v/√A."""
    total, size = np.array([0, 0, 2.5, 7, 0]), np.array([1, 6, 4, 9, 0.0])
    beta, sd, z = np.meshgrid(
        np.linspace(-6, 5, 90), np.arange(0.025, 5, 0.05), np.linspace(-7, 7, 281), indexing="ij", sparse=True
    )
    eta = beta + sd * z
    mean, cumulant = (np.exp(eta),) * 2 if family == "poisson" else (expit(eta), np.logaddexp(0, eta))
    terms = [np.exp(y * eta - n * cumulant - z**2 / 2) + 1e-300 for y, n in zip(total, size, strict=True)]
    weight = np.exp(-(beta**2 + sd**2) / 2)[..., 0] * np.prod([t.sum(-1) for t in terms], 0)
    values = [beta[..., 0], sd[..., 0], *((t * np.log(mean)).sum(-1) / t.sum(-1) for t in terms)]
    expected = np.array([(weight * value).sum() / weight.sum() for value in values])

    assert np.isfinite(expected).all()
    data = counts(Form(family, True), total, size, np.ones((5, 1)), np.arange(5, dtype=np.int32))
    draws = sample(data, dtype, 20_000)
    found = np.dstack([draws["beta"], np.sqrt(draws["area_variance"]), np.log(draws["theta"])]).astype(float)
    error = found.std((0, 1)) / np.sqrt(rhat_and_bulk_ess(found)[1])
    return beyond_chance({"means": (found.mean((0, 1)) - expected) / error})


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize(("family", "dtype"), [("poisson", "float64"), ("binomial", "float32")])
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")  # an unsampled θ has no variance
def test_sampler_agrees_with_quadrature(family, dtype):
    assert not quadrature_faults(family, dtype)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sae_jax.ConvergenceWarning")
def test_checks_fail_without_the_jacobian_of_the_effects(monkeypatch):
    drop_the_jacobian(monkeypatch)
    assert "area_variance" in calibration_faults(Form("binomial", True))
    assert quadrature_faults("poisson", "float64")


def hard_case(family, scale, sd, p, cells):
    random, area = np.random.default_rng(0), np.repeat(np.arange(100, dtype=np.int32), cells)
    design = np.column_stack([np.ones(len(area)), random.normal(size=(len(area), p - 1))])
    eta = design @ np.r_[-1.5, random.normal(size=p - 1) / p] + sd * random.normal(size=100)[area]
    size = np.ceil(scale * random.uniform(size=len(area)))
    poisson = family == "poisson"
    total = random.poisson(size * np.exp(eta)) if poisson else random.binomial(size.astype(int), expit(eta))
    return counts(Form(family, True), total.astype(float), size, design, area, Prior())


@pytest.mark.statistical
@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "p", "cells", "dtype"), [("poisson", 3, 1, "float32"), ("binomial", 30, 4, "float32")]
)
@pytest.mark.parametrize(("scale", "sd"), [(1e9, 0.5), (1e9, 0), (50, 0), (8, 0.5), (8, 2)])
def test_sampler_mixes_in_hard_cases(family, p, cells, dtype, scale, sd):
    draws = sample(hard_case(family, scale, sd, p, cells), dtype)
    rhat, ess = rhat_and_bulk_ess(np.dstack(list(draws.values())).astype(float))
    assert rhat.max() < 1.01
    assert ess.min() > 400
