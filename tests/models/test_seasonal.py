"""A local linear trend, seasons and the EBLUP of a panel, through the public interface."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_jax.models.time_series import smoother
from sae_kernels.time_series import eblup
from sae_kernels.time_series.data import Form
from sae_kernels.time_series.model import on_whole_grid
from sae_kernels.time_series.whitening import covariance_of
from tests.contract.cases import FAMILIES, PANEL

pytestmark = pytest.mark.filterwarnings("ignore:.*(has no direct estimate|is estimated a)")
CASE = FAMILIES["seasonal"]
DATA = CASE.table


def build(data=DATA, **options):
    return sae.TimeSeries(data=data, **CASE.options | options)


@functools.cache
def sampled():
    return build().sample(seed=1)


def one_series():
    rng, times = np.random.default_rng(0), np.arange(60)
    level = 50 + (0.2 + rng.normal(0, 0.1, 60).cumsum() + rng.normal(0, 0.5, 60)).cumsum()
    y = level + (3 + rng.normal(0, 0.2, 60).cumsum()) * np.cos(np.pi * times / 6) + rng.normal(0, 0.8, 60)
    return pd.DataFrame(
        {"area": "one", "month": times, "y": np.where(np.isin(times, [20, 58, 59]), np.nan, y), "v": 0.64}
    )


def alone(**options):
    own = {"area": "area", "time": "month", "variance": "v", "trend": "local-linear", "seasonal": 12}
    return sae.TimeSeries("y ~ 1", one_series(), area_effect="fixed", **own | options)


def smoothed(trend, slope, seasonal):
    """By statsmodels: the mean and the variance of the level and of its sum with the seasonal component."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(
        one_series()["y"].to_numpy(), "lltrend", freq_seasonal=[{"period": 12}], use_exact_diffuse=True
    )
    found = model.smooth([0.64, trend, slope, seasonal])
    level, both = np.eye(model.k_states)[0], model["design"].ravel()
    return [
        (own @ found.smoothed_state, np.einsum("i,ijt,j->t", own, found.smoothed_state_cov, own))
        for own in (both, level)
    ]


def test_at_fixed_variances_the_components_are_those_of_statsmodels(monkeypatch):
    variances, standardised = (
        {"trend_variance": 0.25, "slope_variance": 0.01, "seasonal_variance": 0.004},
        prepared(alone()).data,
    )
    whole = eblup.eblup  # at known variances there is no g3
    monkeypatch.setattr(
        eblup,
        "eblup",
        lambda data, first, parts: whole(
            data, first._replace(slopes=first.slopes[:0]), [x._replace(slopes=x.slopes[:0]) for x in parts]
        ),
    )
    own = {name: value / standardised.data.units.scale**2 for name, value in variances.items()}
    estimates, details = eblup.predict(on_whole_grid(standardised, standardised.data, 0), own)
    for found, (mean, variance) in zip(
        (estimates, details.adjusted), smoothed(*variances.values()), strict=True
    ):
        assert_allclose(found.estimate, mean, rtol=1e-8)
        assert_allclose(found.se[14:] ** 2, variance[14:], rtol=1e-6)


def test_reml_finds_the_variances_that_maximise_the_likelihood_of_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    model = UnobservedComponents(
        one_series()["y"].to_numpy(), "lltrend", freq_seasonal=[{"period": 12}], use_exact_diffuse=True
    )
    fit = alone().fit()
    found = fit.parameters["estimate"][["trend_variance", "slope_variance", "seasonal_variance"]].to_numpy()
    for change in np.vstack([np.eye(3), -np.eye(3)]):
        assert model.loglike([0.64, *found]) > model.loglike([0.64, *found * (1 + 0.01 * change)])
    assert_allclose(
        fit.estimates[["estimate", "seasonally_adjusted"]].T,
        [mean for mean, _ in smoothed(*found)],
        rtol=1e-8,
    )


@pytest.mark.slow
def test_under_a_prior_that_fixes_the_variances_the_draws_are_those_of_statsmodels():
    fit = alone(prior="inverse-gamma(1e6, 2e4)").sample(draws=900)
    for own, (mean, variance) in zip(
        (fit, sae.seasonally_adjusted(fit)), smoothed(0.02, 0.02, 0.02), strict=True
    ):
        rows = own.estimates
        assert (abs(rows["estimate"] - mean) < 4.5 * rows["se"] / 3600**0.5).all()
        assert_allclose(rows["se"][14:], variance[14:] ** 0.5, rtol=4.5 / 7200**0.5)


def test_the_adjusted_series_has_lost_its_seasons():
    for fit in (sampled(), build().fit()):
        rows, adjusted = fit.estimates, sae.seasonally_adjusted(fit).estimates
        by_season = rows.groupby(rows["time"] % 3)[["estimate", "seasonally_adjusted"]].mean()
        assert np.ptp(by_season["seasonally_adjusted"]) < 0.1 * np.ptp(by_season["estimate"])
        assert_allclose(adjusted[["estimate", "se"]], rows[["seasonally_adjusted", "seasonally_adjusted_se"]])
        assert adjusted["direct"].isna().all() and "seasonally_adjusted" not in adjusted
        assert ((adjusted["lower"] < adjusted["estimate"]) & (adjusted["estimate"] < adjusted["upper"])).all()
    bayes = sampled().estimates
    gaps = (bayes["seasonally_adjusted"] - rows["seasonally_adjusted"]) / bayes["seasonally_adjusted_se"]
    assert (gaps**2).mean() < 0.25  # the two differ only by what six variances leave uncertain


def test_adjusted_changes_and_totals_come_from_the_adjusted_draws(tmp_path):
    sampled().save(tmp_path / "fit.nc")
    adjusted, draws = sae.seasonally_adjusted(sae.load(tmp_path / "fit.nc")), sampled().draws
    theta = (draws["theta"] - draws["seasonal_effect"]).reshape(-1, 12, 11)
    change = sae.change(adjusted, 8, 9)
    assert_allclose(
        change[["estimate", "se"]].T, [(gaps := theta[..., 9] - theta[..., 8]).mean(0), gaps.std(0, ddof=1)]
    )
    assert abs(change["estimate"].mean()) < 0.25 * abs(sae.change(sampled(), 8, 9)["estimate"].mean())
    assert_allclose(sae.aggregate(adjusted, None, weights=1).estimates["se"], theta.mean(1).std(0, ddof=1))
    adjusted.save(tmp_path / "adjusted.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "adjusted.nc").estimates, adjusted.estimates)


@pytest.mark.parametrize(("link", "back"), [("log", np.exp), ("logit", special.expit)])
def test_the_seasons_are_taken_out_on_the_scale_of_the_link(link, back):
    from sae_jax.results.seasons import moments_without_seasons

    rest, seasons = np.random.default_rng(0).normal(size=(2, 2, 50, 3))
    found = moments_without_seasons({"theta": back(rest + seasons), "seasonal_effect": seasons}, link)
    assert_allclose(found, [back(rest).mean((0, 1)), back(rest).std((0, 1), ddof=1)])


def test_a_benchmarked_fit_keeps_no_stale_adjusted_estimates():
    rows = sampled().estimates
    moved = sae.benchmark(sampled(), 1.1 * rows.groupby("time")["estimate"].sum(), by="time")
    assert "seasonally_adjusted" not in moved.estimates
    with pytest.raises(sae.InputError, match="Adjust the model's own fit first"):
        sae.seasonally_adjusted(moved)
    with pytest.raises(sae.InputError, match="Give TimeSeries `seasonal`"):
        sae.seasonally_adjusted(PANEL.build().fit())


@pytest.mark.parametrize("area_effect", ["random", "fixed"])
def test_a_cell_given_the_others_under_a_local_linear_trend(area_effect):
    form, period = Form("identity", area_effect, "local-linear", True), np.array([0, 1, 3, 4, 5, 7])
    values = {
        "irregular_variance": 0.3,
        "slope_variance": 0.1,
        "trend_variance": 0.5,
        "area_slope_variance": 0.2,
        "area_variance": 2,
    }
    precision, flat = (
        np.linalg.inv(covariance_of(form.effects, values, 8)[np.ix_(period, period)]),
        form.flat(8)[period],
    )
    precision -= precision @ flat @ np.linalg.solve(flat.T @ precision @ flat, flat.T @ precision)
    random, effect = area_effect == "random", np.random.default_rng(0).normal(size=(1, 6))
    found = smoother.given_the_others(
        effect, 0 * period, period, smoother.Effects(random / 2, 0.5, 0.5, 1.0, 0.3, (random / 0.2, 0.1))
    )
    assert_allclose(np.vstack(found), [precision @ effect[0], np.ones(6)] / precision.diagonal())


def test_the_residuals_of_the_eblup_and_of_the_draws_agree():
    classical, bayes = (sae.checks.standardised_residuals(fit) for fit in (build().fit(), sampled()))
    assert classical.corr(bayes) > 0.95 and classical.std() == pytest.approx(1, abs=0.15)


def test_a_simulation_under_fixed_effects_keeps_each_areas_pattern():
    model = build(area_effect="fixed")
    fit = model.fit()
    quiet = fit.parameters["estimate"].mask(fit.parameters.index.str.endswith("_variance"), 0)
    for given in (fit, quiet):
        new = model.simulate(given)
        assert np.ptp(new.groupby(new["month"] % 3)["truth"].mean()) == pytest.approx(0.04, rel=0.25)


def test_kept_periods_are_rows_of_the_whole_fit():
    whole, part = build().fit().estimates, build(keep_periods=[10]).fit().estimates
    pd.testing.assert_frame_equal(part, whole.query("time == 10").reset_index(drop=True))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seasonal": 1}, "seasonal, the periods in a cycle, must be a whole number from 2"),
        ({"seasonal": True}, "must be a whole number"),
        ({"seasonal": 12}, "more than one cycle"),
        ({"data": DATA.query("month % 3 != 1")}, "none in some season"),
        (
            {"data": DATA.query("area > '000' or month < 3"), "area_effect": "fixed"},
            "Area.s. 000 have too few periods",
        ),
        ({"formula": "rate ~ a + month"}, "'month' do what a local linear trend and a seasonal component"),
        ({"formula": "rate ~ C(month % 3)", "area_effect": "fixed"}, "already would"),
        ({"formula": "rate ~ a + (1 | n)"}, "cannot have random terms"),
        (
            {"data": DATA.assign(slope=DATA["a"]), "formula": "rate ~ slope"},
            "slope is the name of a parameter",
        ),
        ({"time": None, "lag_correlations": None, "trend": None}, "seasonal needs `time`"),
    ],
)
@pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
def test_bad_input(changes, message):
    with pytest.raises(sae.InputError, match=message):
        build(**changes)


def test_what_the_model_lacks_is_refused():
    with pytest.raises(sae.InputError, match="no sampler='gibbs'"):
        build().sample(sampler="gibbs")
    for options in ({"link": "log"}, {"sampling_variance": "constant-cv"}):
        with pytest.raises(sae.InputError, match="only under link='identity'"):
            build(**options).fit()
    with pytest.raises(sae.InputError, match="not identified"):
        PANEL.varied(trend="ar1", irregular=True).with_tables(lambda x: x.query("month < 2")).build().fit()


def test_the_default_inverse_gamma_is_no_prior_for_a_slope():
    with pytest.warns(sae.InputWarning, match="holds every variance above"):
        prepared(build(preset="you-chen-gambino")).check_posterior()


@pytest.mark.slow
def test_a_study_of_a_panel_samples_by_default_as_it_always_did():
    summary = sae.study(PANEL.build(), PANEL.truth, replicates=8, batch_size=8).summary
    assert list(summary.index) == ["direct", "mcmc"]
