import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import handlers, optim
from numpyro.infer import SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy import linalg, special, stats

import sae_jax as sae
from sae_jax.models.base import prepared
from tests.support.twins import disagreements

pytestmark = pytest.mark.filterwarnings("ignore:The inverse-gamma prior")
slow = pytest.mark.slow
AREAS, PERIODS, LAGS = 10, 5, [0.48, 0.31]
KNOWN = {"sampling_variance": "known", "prior": "inverse-gamma", "irregular": False}
PRESETS = ("you-rao-gambino", "you-chen-gambino", "you-2008", "bonnery")
OPTIONS = {name: {"preset": name} for name in PRESETS} | {
    "ar1": KNOWN | {"link": "identity", "area_effect": "random", "trend": "ar1", "irregular": True},
    "no trend": KNOWN | {"link": "log", "area_effect": "fixed", "trend": None, "irregular": True},
    "constant-cv": {"preset": "you-chen-gambino", "sampling_variance": "constant-cv"},
}
LINKS = {"identity": np.asarray, "log": np.log, "logit": special.logit}


def panel(size=1500, spread=0.3, ragged=True):
    """Shuffled rows of binomial rates. If ragged, with a gap, a late entrant and two months to predict."""
    rng = np.random.default_rng(5)
    area, month = np.indices((AREAS, PERIODS)).reshape(2, -1)
    x = rng.normal(size=len(area))
    walk = rng.normal(0, 0.12, (AREAS, PERIODS)).cumsum(axis=1).ravel()
    truth = special.expit(rng.normal(-2.4, spread, AREAS)[area] + 0.1 * x + walk)
    n = np.rint(size * rng.uniform(0.5, 2, AREAS)).astype(int)[area]
    direct = rng.binomial(n, truth) / n
    data = pd.DataFrame({"area": area, "month": month, "x": x, "direct": direct})
    data["v"] = direct * (1 - direct) / n
    if ragged:
        data.loc[[14, 17], ["direct", "v"]] = np.nan
        data = data.drop([2, 5, 6])
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def build(data, formula="direct ~ x", **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sae.InputWarning)
        return sae.TimeSeries(
            formula, data, area="area", time="month", variance="v", lag_correlations=LAGS, **options
        )


def positions(twin, count):
    """Random values of every latent site."""
    names = {}

    def latent():
        start = handlers.substitute(twin, substitute_fn=lambda site: placeholder(site, names))
        handlers.trace(start).get_trace()

    jax.eval_shape(latent)
    rng = np.random.default_rng(0)
    low = {name: -0.9 if name.startswith(("whitened", "auto")) else 0.5 for name in names}
    return {name: rng.uniform(low[name], low[name] + 1.8, (count, *names[name])) for name in names}


def placeholder(site, shapes):
    if site["type"] != "sample" or site["is_observed"]:
        return None
    shapes[site["name"]] = site["fn"].shape()
    return jax.numpy.full(site["fn"].shape(), 0.5)


def sampling_covariance(kind, rows, theta):
    """Of one area's observed rows."""
    y, v, month = (rows[name].to_numpy() for name in ("direct", "v", "month"))
    cv, tau = np.mean(np.sqrt(v) / y), np.mean(v / (y * (1 - y)))
    sd = {"known": np.sqrt(v), "smoothed-cv": cv * y, "constant-cv": cv * theta}.get(kind)
    sd = np.sqrt(tau * theta * (1 - theta)) if sd is None else sd
    return linalg.toeplitz([1, *LAGS, 0, 0])[np.ix_(month, month)] * np.outer(sd, sd)


def dense_log_density(model, data, sites, nudged_theta):
    """The model as it is written down, and the Jacobian from `whitened_area_effect` to the area effects."""
    settings, rows = prepared(model).settings, prepared(model).rows[["area", "time"]].astype(int)
    rows = rows.rename(columns={"time": "month"}).merge(data)
    area, month, link = rows["area"].to_numpy(), rows["month"].to_numpy(), LINKS[settings["link"]]
    effect = link(sites["theta"]) - prepared(model).arrays["design"] @ sites.get("beta", np.zeros(0))
    total, times = 0.0, np.arange(1, PERIODS + 1)
    rho = sites.get("autocorrelation", 0)
    walk, ar1 = np.minimum.outer(times, times), linalg.toeplitz(rho ** (times - 1)) / (1 - rho**2)
    for name, shape in {"trend": ar1 if settings["trend"] == "ar1" else walk, "irregular": np.eye(5)}.items():
        if f"{name}_variance" in sites:
            root = np.linalg.cholesky(sites[f"{name}_variance"] * shape)
            effect = effect - (sites[f"whitened_{name}"] @ root.T)[area, month]
            total += stats.norm.logpdf(sites[f"whitened_{name}"]).sum()
    first = np.unique(area, return_index=True)[1]
    np.testing.assert_allclose(effect, effect[first][area], atol=1e-10)
    total += np.log(link(nudged_theta) - link(sites["theta"]))[first].sum()
    if settings["area_effect"] == "random":
        total += stats.norm.logpdf(effect[first], 0, np.sqrt(sites["area_variance"])).sum()
    for name in {"area_variance", "trend_variance", "irregular_variance"} & sites.keys():
        total += 0 if settings["prior"] == "flat" else stats.invgamma.logpdf(sites[name], 1e-4, scale=1e-4)
    for _, seen in rows.dropna().groupby("area"):
        theta = sites["theta"][seen.index]
        covariance = sampling_covariance(settings["sampling_variance"], seen, theta)
        total += stats.multivariate_normal.logpdf(seen["direct"], theta, covariance)
    return total


def evaluate(twin, position):
    density, trace = log_density(twin, (), {}, position)
    return density, {name: site["value"] for name, site in trace.items()}


@pytest.mark.parametrize(
    ("name", "ragged", "formula"),
    [
        ("you-2008", True, "direct ~ x"),
        ("ar1", True, "direct ~ x"),
        ("bonnery", False, "direct ~ 1"),
        *(
            pytest.param(name, True, "direct ~ x", marks=slow)
            for name in (*PRESETS[:2], "no trend", "constant-cv")
        ),
    ],
)
def test_the_density_is_the_models(name, ragged, formula):
    data = panel(ragged=ragged)
    model, gaps = build(data, formula, **OPTIONS[name]), []
    twin = model.numpyro_model()
    with jax.enable_x64(True):
        many, at = positions(twin, 4), jax.jit(lambda position: evaluate(twin, position))
        for index in range(4):
            position = {site: values[index] for site, values in many.items()}
            density, sites = jax.device_get(at(position))
            nudged = at(position | {"whitened_area_effect": position["whitened_area_effect"] + 1})[1]
            gaps.append(density - dense_log_density(model, data, sites, np.asarray(nudged["theta"])))
    assert np.ptp(gaps) < 1e-8


@slow
def test_a_rate_above_one_has_no_density_under_a_constant_design_effect():
    twin = build(panel(), preset="you-2008").numpyro_model()
    position = {site: values[0] for site, values in positions(twin, 1).items()}
    position["whitened_area_effect"][0] = 200
    density, sites = jax.jit(lambda position: evaluate(twin, position))(position)
    assert sites["theta"].max() > 1
    assert density == -np.inf


def test_predictive_draws_correlated_direct_estimates_about_theta():
    data, count = panel().sort_values(["area", "month"], ignore_index=True), 4000
    twin = build(data, preset="bonnery").numpyro_model()
    drawn = jax.device_get(
        jax.jit(Predictive(twin, positions(twin, count), parallel=True))(jax.random.key(0))
    )
    seen = data.dropna()
    blocks = [sampling_covariance("known", rows, 0) for _, rows in seen.groupby("area")]
    errors = drawn["direct"] - drawn["theta"][:, seen.index]
    white = np.linalg.solve(np.linalg.cholesky(linalg.block_diag(*blocks)), errors.T)
    assert np.abs(white @ white.T / count - np.eye(len(seen))).max() < 5 * np.sqrt(2 / count)


def assert_agrees_with_the_twin(model):
    twin = model.sample(sampler="nuts", chains=2, draws=1500, warmup=400, seed=1)
    fit = model.sample(seed=2)
    assert disagreements(fit.draws, twin.draws) == {}
    assert fit.convergence.converged


@pytest.mark.statistical
@slow
@pytest.mark.filterwarnings("ignore::sae_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize("name", OPTIONS)
def test_the_default_sampler_agrees_with_the_twin(name):
    assert_agrees_with_the_twin(build(panel(), **OPTIONS[name]))


@pytest.mark.statistical
@slow
@pytest.mark.filterwarnings("ignore::sae_jax.errors.ConvergenceWarning")
def test_they_agree_on_small_samples_with_skewed_rates_and_zeros():
    data = panel(size=25, spread=0.8)
    assert (data["direct"] == 0).sum() >= 5
    assert_agrees_with_the_twin(build(data, preset="you-2008", area_effect="random"))


@slow
def test_svi_comes_near_the_posterior():
    model, key = build(panel(), preset="bonnery"), jax.random.key(0)
    twin, exact = model.numpyro_model(), model.sample().estimates
    guide = AutoNormal(twin)
    result = SVI(twin, guide, optim.Adam(0.01), Trace_ELBO(4)).run(key, 4000, progress_bar=False)
    theta = Predictive(twin, guide=guide, params=result.params, num_samples=1000)(key)["theta"]
    assert (np.abs(theta.mean(0) - exact["estimate"].to_numpy()) < exact["se"].to_numpy()).all()


@slow
def test_the_blackjax_form_and_the_log_density_give_the_models_draws():
    model = build(panel(), preset="bonnery")
    exact = model.sample(draws=5000, seed=2).draws
    with jax.enable_x64(True):
        algorithm, target = sae.interop.blackjax_algorithm(model), sae.interop.log_density(model)

        def step(state, key):
            state = algorithm.step(key, state)[0]
            return state, state.position

        start = algorithm.init({}, jax.random.key(0))
        chain = jax.device_get(jax.lax.scan(step, start, jax.random.split(jax.random.key(1), 9000))[1])
        gradient = jax.device_get(jax.jit(jax.grad(target.logdensity_fn))(target.initial_position))
        shapes = jax.eval_shape(target.to_draws, target.initial_position)
    assert disagreements({name: values[None, 1000:] for name, values in chain.items()}, exact) == {}
    assert all(np.isfinite(part).all() and part.any() for part in gradient.values())
    assert {name: one.shape for name, one in shapes.items()} == {k: v.shape[2:] for k, v in exact.items()}
