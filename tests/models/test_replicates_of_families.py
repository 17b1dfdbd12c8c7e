"""A compiled replicate of a panel, of counts or of units is the model rebuilt on that replicate's table."""

import contextlib
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_kernels.core.random import Source
from sae_kernels.counts.variates import poisson
from sae_kernels.time_series.marginal import Panel
from tests.support.models import posterior_warnings
from tests.support.replicates import Replicates

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.errors.InputWarning")
slow = pytest.mark.slow
LAGS = [0.48, 0.31]


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def panel(**options):
    data = sae.datasets.simulated_labour_force().query("area <= 8 and month < '2005-05'").iloc[1:]
    data = data.assign(
        direct=data["direct"].mask(data.index == 7), cv=data["variance"] ** 0.5 / data["direct"]
    )
    errors = {"variance": "variance", "lag_correlations": LAGS}
    if "cv" in options:
        del errors["variance"]
    if options.pop("matrices", False):
        matrices = {
            a: np.sqrt(np.outer(*[g["variance"]] * 2)) * (0.7 * np.eye(len(g)) + 0.3)
            for a, g in data.groupby("area")
        }
        errors = {"covariance": matrices}
    model = sae.TimeSeries("direct ~ x", data, area="area", time="month", **errors, **options)
    truth = dict.fromkeys(
        prepared(model).labels, 1e-05 if prepared(model).settings["link"] == "identity" else 0.01
    )
    start = {"identity": 0.07, "log": -2.6, "logit": -2.6}[prepared(model).settings["link"]]
    truth["beta"] = [start, 0.01][-len(prepared(model).labels["beta"]) :]
    return model, truth | ({"autocorrelation": 0.7} if "autocorrelation" in truth else {})


def counts(**options):
    data = pd.DataFrame({"x": np.linspace(-1, 1, 30), "size": np.geomspace(20, 900, 30)})
    data["y"] = np.r_[np.nan, np.random.default_rng(1).poisson(data["size"][1:] / 3)]
    truth = {"beta": [-1, 0.5]} | ({"area_variance": 0.1} if options.get("area_effect", True) else {})
    model = sae.Poisson("y ~ x", data, exposure="size", **options)
    return model, truth | ({"dispersion": 4} if options.get("overdispersion") else {})


def binary(formula="y ~ x", **options):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"area": rng.integers(1, 12, 400), "x": rng.integers(0, 2, 400)})
    data = data.assign(y=rng.integers(0, 2, 400), w=rng.uniform(1, 3, 400))
    cells = pd.DataFrame(
        {"area": np.arange(24) // 2, "x": np.arange(24) % 2, "count": rng.integers(90, 110, 24)}
    )
    model = sae.Logistic(formula, data, area="area", population=cells, population_weights="count", **options)
    truth = {"beta": [-0.5, 0.8][: len(prepared(model).labels["beta"])]}
    return model, truth | ({"area_variance": 0.4} if options.get("area_effect", True) else {})


def linear(kind, **options):
    corn = sae.datasets.corn().query("county != 2")
    population = sae.datasets.corn_counties()
    model = kind(
        "corn ~ corn_pixels",
        corn,
        area="county",
        population=population,
        population_size="segments",
        **options,
    )
    return model, {"beta": [10, 0.4], "area_variance": 400, "unit_variance": 200}


def drawn(model, truth):
    form = Replicates(model)
    return form, form.draw(truth, 1)[0]


def case(build, *arguments, marks=slow, fit=(), **options):
    name = "-".join(
        [
            build.__name__,
            *(getattr(a, "__name__", a) for a in arguments),
            *map(str, (*options.values(), *fit)),
        ]
    )
    return pytest.param(lambda: build(*arguments, **options), *fit, marks=marks, id=name)


@pytest.mark.parametrize(
    ("build", "method", "options"),
    [
        case(counts, area_effect=False, overdispersion=True, fit=("pql", {}), marks=()),
        case(linear, sae.EblupB, fit=("ml", {})),
        case(linear, sae.NestedError, fit=("reml", {})),
        case(counts, fit=("laplace", {})),
        case(counts, overdispersion=True, fit=("pql", {})),
        case(binary, weights="w", fit=("pql", {})),
        case(binary, weights="w", area_effect=False, fit=("pql", {})),
        case(binary, fit=("laplace", {})),
        case(linear, sae.NestedError, fit=("ml", {})),
        case(linear, sae.NestedError, fit=("reml", {"mse": "bootstrap", "replicates": 20})),
        case(linear, sae.EblupB, fit=("reml", {"coefficients": "unit"})),
        case(linear, sae.EblupB, fit=("ml", {"coefficients": "sample"})),
    ],
)
def test_a_classical_program_is_the_fit_of_the_rebuilt_model(build, method, options):
    form, sample = drawn(*build())
    found = form.fit(sample, method, **options)
    expected = form.rebuilt(sample).fit(method, seed=3, **options).estimates
    assert found.converged
    for name in ("estimate", "se", "lower", "upper"):  # the searches stop at 1e-8
        np.testing.assert_allclose(getattr(found, name), expected[name], rtol=1e-6)
    np.testing.assert_allclose(sample.direct, expected["direct"])
    if form.model.kind is not sae.Poisson:
        np.testing.assert_allclose(sample.variance, expected["direct_se"] ** 2, atol=1e-14)
    assert pickle.loads(pickle.dumps(form.classical(method, **options))) == form.classical(method, **options)


@slow
def test_a_lost_dispersion_is_held_as_the_model_holds_it():
    form, sample = drawn(*counts(overdispersion=True))
    rng, held = np.random.default_rng(0), 0
    for _ in range(8):
        sample = sample._replace(direct=np.round(form.model.layout.exposure * rng.lognormal(0, 0.7, 30)))
        fit = form.rebuilt(sample).fit()
        held += any("is held" in message for message in fit.warnings)
        np.testing.assert_allclose(form.fit(sample, "pql").se, fit.estimates["se"], rtol=1e-5)
    assert held


def assert_same_data(form, sample):
    (found, kept), expected = form.posterior(sample), form.rebuilt_data(sample)
    with contextlib.nullcontext() if kept else pytest.raises(sae.InputError):
        posterior_warnings(form.rebuilt(sample))
    if form.model.kind is sae.TimeSeries:
        data = expected.data if isinstance(expected, Panel) else expected
        shared = np.atleast_3d(data.survey.precision) * data.survey.observed.any(0)
        data = data._replace(survey=data.survey._replace(precision=shared))
        expected = expected._replace(data=data) if isinstance(expected, Panel) else data
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9), found, expected)


@pytest.mark.parametrize(
    "build",
    [
        case(counts, marks=()),
        case(binary, weights="w", marks=()),
        case(linear, sae.NestedError, prior="inverse-gamma(2, 300)", marks=()),
        case(linear, sae.NestedError, prior="half-normal"),
        case(panel, prior="half-normal"),
        case(binary, "y ~ 1"),
        case(counts, overdispersion=True),
        case(panel, preset="bonnery", keep_periods="2005-04"),
        case(panel, preset="bonnery", matrices=True),
        case(panel, sampling_variance="constant-cv", trend="none"),
    ],
)
def test_the_kernel_data_are_those_of_the_rebuilt_model(build):
    assert_same_data(*drawn(*build()))


@pytest.mark.parametrize(
    "build",
    [
        case(panel, preset="you-rao-gambino", area_effect="fixed", marks=()),
        case(panel, preset="you-chen-gambino"),
        case(panel, preset="you-2008"),
        case(panel, preset="bonnery", cv="cv"),
    ],
)
def test_a_panel_follows_zeros_and_gaps_in_the_sample(build):
    form, sample = drawn(*build())
    direct, variance = sample.direct.copy(), sample.variance * np.linspace(0.5, 1, len(sample.direct))
    direct[9], variance[9], direct[20] = 0, 0, np.nan
    assert_same_data(form, sample._replace(direct=direct, variance=variance))


@slow
def test_eblup_b_has_the_kernel_data_of_the_rebuilt_model_in_the_users_units():
    form, sample = drawn(*linear(sae.EblupB))

    def restored(data):
        values = (
            data.units.origin + data.units.scale * data.areas.direct,
            data.units.scale**2 * data.areas.variance,
        )
        return np.where(data.areas.observed, values, np.nan)

    np.testing.assert_allclose(restored(form.posterior(sample)[0]), restored(form.rebuilt_data(sample)))


def test_a_sample_that_the_model_refuses_gives_no_estimate():
    form, sample = drawn(*counts(area_effect=False, overdispersion=True))
    sample = sample._replace(direct=-sample.direct)
    found = form.fit(sample, "pql")
    assert not found.converged
    assert np.isnan(found.estimate).all()
    form, sample = drawn(*panel(preset="you-rao-gambino", area_effect="fixed"))
    assert form.posterior(sample)[1] and not form.posterior(sample._replace(direct=-sample.direct))[1]


def test_a_sample_of_the_kept_periods_alone_is_refused():
    form, sample = drawn(*panel(preset="bonnery", keep_periods="2005-04"))
    with pytest.raises(sae.InputError, match="needs `records`"):
        form.rebuilt(sample._replace(records=None))


@slow
@pytest.mark.parametrize(
    "build",
    [
        case(panel, preset="you-2008"),
        case(panel, trend="ar1", irregular=True),
        case(counts, overdispersion=True),
        case(binary, weights="w"),
        case(linear, sae.NestedError),
        case(linear, sae.EblupB),
    ],
)
def test_a_simulator_has_the_distribution_of_simulate(build):
    model, truth = build()
    form, name = Replicates(model), prepared(model).response
    ours = list(map(form.model.table_of, form.draw(truth, 400)))
    theirs = [model.simulate(truth, seed) for seed in range(400)]

    def features(frame):
        true, error = frame["truth"].to_numpy(), (frame[name] - frame["truth"]).to_numpy()
        return true[-1], true[-1] - true[-2], error[-1], error[-1] * error[-2], np.nanmean(error**2)

    tests = stats.ks_2samp(*(np.array([features(f) for f in frames]) for frames in (ours, theirs)))
    assert tests.pvalue.min() > 1e-4


def test_poisson_variates_follow_their_law_at_every_size():
    means = np.array([0, 0.3, 9.9, 10, 47.5, 1e4, 1e9, 1e13])
    counts = np.asarray(
        jax.jit(lambda k: poisson(Source(k, "float64"), np.tile(means, (20_000, 1))))(jax.random.key(1))
    )
    assert not counts[:, 0].any()
    jitter = np.random.default_rng(0).uniform(size=counts.shape)
    lower, upper = stats.poisson.cdf(counts - 1, means), stats.poisson.cdf(counts, means)
    uniform = lower + jitter * (upper - lower)
    uniform[:, -2:] = stats.norm.cdf(counts[:, -2:], means[-2:], np.sqrt(means[-2:]))
    assert min(stats.kstest(column, "uniform").pvalue for column in uniform.T) > 1e-4
