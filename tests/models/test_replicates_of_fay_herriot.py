"""A replicate on the device is the model rebuilt on that replicate's table."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_jax as sae
from sae_kernels.core.model import Sample
from tests.support.replicates import Replicates

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
slow = pytest.mark.slow
AREAS = 24
TRUTH = {"beta": [0.3, 0.03], "area_variance": 0.001}
ARDILLY = {"method": "ardilly", "rate": "rate", "deff": 1.5}


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def build(**options):
    rng = np.random.default_rng(0)
    n, x = rng.integers(4, 60, AREAS), rng.normal(size=AREAS)
    n[1] = 1
    table = pd.DataFrame({"x": x, "n": n, "count": rng.integers(100, 900, AREAS), "rate": 0.3 + 0.02 * x})
    table["y"] = np.r_[np.nan, (0.3 + 0.03 * x + rng.normal(0, 0.05, AREAS))[1:]]
    table["v"] = 0.03 / n * rng.lognormal(0, 0.3, AREAS)
    return sae.FayHerriot("y ~ x", table, **{"variance": "v", "n": "n"} | options)


def unrelated(level=0.0, scale=1.0, zero=False):
    """A sample that owes nothing to the model's own."""
    rng = np.random.default_rng(1)
    direct, variance = rng.uniform(0.1, 0.6, AREAS), rng.uniform(0.001, 0.02, AREAS)
    direct[0] = np.nan
    variance[5] *= not zero
    return Sample(np.zeros(AREAS), level + scale * direct, scale**2 * variance)


def assert_same_fit(form, sample, method="reml", **options):
    ours = form.fit(sample, method, **options)
    theirs = form.rebuilt(sample).fit(method, seed=3, **options).estimates
    assert ours.converged
    for column, values in zip(("estimate", "se", "lower", "upper"), ours, strict=False):
        np.testing.assert_allclose(values, theirs[column], rtol=0, atol=1e-6 * theirs["se"].median())


@pytest.mark.parametrize(
    ("options", "method", "fit"),
    [
        ({"sampling_variance": "direct"}, "reml", {}),
        pytest.param({}, "reml", {"information": "exact"}, marks=slow),
        pytest.param({"min_n": 10}, "ml", {}, marks=slow),
        pytest.param({"transform": "log"}, "moment", {"mse": "bootstrap", "replicates": 20}, marks=slow),
        pytest.param({"transform": "arcsine", "zero_variance": "exact"}, "adjusted", {}, marks=slow),
        pytest.param({"sampling_variance": "smoothed", "transform": "log"}, "reml", {}, marks=slow),
        pytest.param({"prior": "half-normal"}, "quadrature", {}, marks=slow),
    ],
)
def test_a_classical_fit_is_the_models_own(options, method, fit):
    form = Replicates(build(**options))
    assert_same_fit(form, unrelated(zero=True), method, **fit)
    if "transform" not in options:
        assert_same_fit(form, unrelated(1e9, 1e4), method, **fit)
        assert_same_fit(form, unrelated(0, 1e-9), method, **fit)


def in_users_units(data):
    if hasattr(data, "base"):
        scale = data.base.units.scale
        family = getattr(data.family, "scale", 0) * (scale**2 if getattr(data.family, "shape", 2) != 2 else 1)
        own = scale**2 * data.squares, scale**2 * data.areas.variance, data.degrees, family
        return [*own, *in_users_units(data.base)[1:], scale * data.areas.direct]
    areas, (prior, _), units = data
    return [
        np.where(areas.observed, units.scale**2 * areas.variance, 0),
        areas.observed,
        np.where(areas.observed, units.origin + units.scale * areas.direct, 0),
        units.origin,
        units.coefficient_origin,
        prior.scale * units.scale**2,
        prior.rate / units.scale**2,
    ]


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "half-normal", "min_n": 10},
        {"transform": "arcsine", "prior": "inverse-gamma(2, 0.01)"},
        {"sampling_variance": "smoothed", "transform": "log", "zero_variance": "exact"},
        {"sampling_variance": "ycm"},
        {"sampling_variance": "yllm"},
        pytest.param({"sampling_variance": "stkm", "transform": "log"}, marks=slow),
        pytest.param({"transform": "arcsine", "deff": 2, "variance": None}, marks=slow),
        pytest.param({"transform": "arcsine", "n": None, "prior": "half-normal(3)"}, marks=slow),
        pytest.param({"sampling_variance": "smoothed", "smoothing": ARDILLY}, marks=slow),
        pytest.param(
            {"sampling_variance": "smoothed", "smoothing": {"method": "dick", "count": "count"}}, marks=slow
        ),
    ],
)
def test_the_kernels_data_are_the_rebuilt_models(options):
    form = Replicates(build(**options))
    sample = unrelated(zero=True)
    (ours, kept), theirs = form.posterior(sample), form.rebuilt_data(sample)
    assert kept
    for first, second in zip(in_users_units(ours), in_users_units(theirs), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-9, atol=1e-14)


def test_a_sample_that_the_model_refuses_is_a_failure():
    form = Replicates(build(sampling_variance="direct"))
    for fault in (np.nan, -1.0, np.inf):
        sample = unrelated()
        sample.variance[7] = fault
        result = form.fit(sample, "reml")
        assert not result.converged
        assert np.isnan(result.estimate).all()


@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        ("yllm", {"delta": [-3, -1], "scatter_variance": 0.2}),
        pytest.param("stkm", {"variance_scale": 0.05}, marks=slow),
        pytest.param("smoothed", {}, marks=slow),
        pytest.param("direct", {}, marks=slow),
    ],
)
def test_the_simulator_has_the_models_distribution(kind, extra):
    model = build(sampling_variance=kind, transform="log")
    parameters = {"beta": [-1, 0.1], "area_variance": 0.01} | extra
    ours = jax.tree.map(lambda *x: np.stack(x), *Replicates(model).draw(parameters, 300))
    tables = [model.simulate(parameters, seed) for seed in range(300)]
    for column, values in zip(("truth", "y", "v"), ours, strict=False):
        theirs = np.stack([table[column] for table in tables])
        np.testing.assert_array_equal(np.isnan(values), np.isnan(theirs))
        assert stats.ks_2samp(values[:, 2:], theirs[:, 2:]).pvalue.min() > 1e-3 / (3 * AREAS)


def test_equal_options_give_equal_functions_and_bad_ones_are_refused():
    first, second = (Replicates(build()).classical("reml") for _ in range(2))
    assert {first} == {pickle.loads(pickle.dumps(second))}
    with pytest.raises(sae.InputError, match="no option"):
        sae.study(build(), TRUTH, estimators=[{"method": "reml", "msee": "bootstrap"}])
    with pytest.raises(sae.InputError, match="needs sample"):
        Replicates(build(sampling_variance="ycm")).classical("reml")
    with pytest.raises(sae.InputError, match="must be a model"):
        sae.study("milk", TRUTH)
