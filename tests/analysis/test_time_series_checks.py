"""The checks of a fit over time, against exact Gaussian algebra and numerical integration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats

import sae_jax as sae
from sae_jax.analysis import likelihoods
from sae_jax.models.time_series import ordinates
from tests.analysis.panels import panel_fit
from tests.support.models import pointwise_of

LAGS = linalg.toeplitz([1, 0.48, 0.31, 0.21, 0.16, 0.11])
A, STEP, NOISE, PHI, BETA = 0.5, 0.2, 0.3, 0.6, 0.7


def gaussian_panel(area_effect, trend, irregular, count, own_correlations=False):
    """Exact posterior draws with known parameters, y − x'β, and its covariance. Rows are shuffled.

    Area 1 has a gap and an unobserved period, area 2 enters late, and area 3 is observed once.
    """
    random = np.random.default_rng(1)
    cells = [(0, t) for t in range(6)] + [(1, t) for t in (0, 1, 3, 4, 5)] + [(2, t) for t in range(2, 6)]
    area, time = random.permutation([*cells, (3, 2), (3, 3)]).T
    seen = ~(((area == 1) & (time == 4)) | ((area == 3) & (time == 3)))
    size, same = len(area), area[:, None] == area
    walk = {
        None: 0,
        "random-walk": STEP * (np.minimum.outer(time, time) + 1),
        "ar1": STEP * PHI ** abs(time[:, None] - time) / (1 - PHI**2),
    }[trend]
    prior = same * ((A if area_effect == "random" else 1e7) + walk) + irregular * NOISE * np.eye(size)
    correlation = np.stack([LAGS ** (i + 1) for i in range(4)]) if own_correlations else LAGS
    variance, x = random.uniform(0.7, 1.4, size), random.normal(size=(size, 1))
    errors = np.broadcast_to(correlation, (4, 6, 6))[area[:, None], time[:, None], time]
    total = (prior + same * errors * np.sqrt(np.outer(variance, variance)))[np.ix_(seen, seen)]
    residual = np.where(seen, 0.8 * random.normal(size=size), np.nan)
    gain = np.linalg.solve(total, prior[seen]).T
    values, vectors = np.linalg.eigh(prior - gain @ prior[seen])
    noise = random.normal(size=(2, count // 2, size)) @ (vectors * np.sqrt(values * (values > 1e-6))).T
    known = {
        "area_variance": A * (area_effect == "random"),
        "trend_variance": STEP * bool(trend),
        "irregular_variance": NOISE * irregular,
        "autocorrelation": PHI * (trend == "ar1"),
    }
    draws = {name: np.full(noise.shape[:2], value) for name, value in known.items() if value}
    draws["theta"] = BETA * x[:, 0] + gain @ residual[seen] + noise
    draws["beta"] = np.full((*noise.shape[:2], 1), BETA)
    y = BETA * x[:, 0] + residual
    arrays = {"area_index": area, "period_index": time, "design": x, "value": y, "variance": variance}
    arrays["correlation"] = correlation
    fit = panel_fit(area, time, y, draws, arrays, link="identity", area_effect=area_effect)
    return fit, residual[seen], total


@pytest.mark.filterwarnings("ignore:.*have no CPO")
@pytest.mark.parametrize(
    ("area_effect", "trend", "irregular"),
    list(itertools.product(["random", "fixed"], [None, "random-walk", "ar1"], [False, True])),
)
def test_cpos_and_residuals_are_exact_gaussian_leave_one_out(area_effect, trend, irregular):
    count = 10_000
    fit, residual, total = gaussian_panel(area_effect, trend, irregular, count, own_correlations=irregular)
    precision = np.linalg.inv(total)
    sd = np.diag(precision) ** -0.5
    deleted = precision @ residual * sd
    found, residuals = sae.checks.cpo(fit), sae.checks.standardised_residuals(fit).to_numpy()
    defined = (found.index.get_level_values("area") != 3) | (area_effect == "random")
    assert (found["cpo"].notna() == defined).all() and (np.isfinite(residuals) == defined).all()
    ess = found["ess"].to_numpy()
    error = np.sqrt(np.maximum(1 / ess - 1 / count, 0))  # of a log mean of independent weights
    gap = found["log_cpo"].to_numpy() - (stats.norm.logpdf(deleted) - np.log(sd))
    assert (abs(gap) < 5 * error + 1e-6)[defined].all() and error[defined].max() < 0.05
    assert (abs(residuals - deleted) < 5 * (1 + abs(deleted)) / np.sqrt(ess))[defined].all()


@pytest.mark.parametrize("link", ["identity", "log", "logit"])
@pytest.mark.parametrize("variance", ["known", "constant-cv", "constant-deff"])
def test_quadrature_holds_for_narrow_and_wide_priors(link, variance):
    """To 1%, which is less than the Monte Carlo error of a harmonic mean of a few thousand draws."""
    inverse = {"identity": lambda eta: eta, "log": np.exp, "logit": special.expit}[link]
    for cv, width, value in itertools.product([0.02, 0.15, 0.5], [0.01, 0.1, 0.4], [0.085, 0.12]):
        linear, quadratic = {"constant-cv": (0, cv**2)}.get(variance, (cv**2 / 9, -(cv**2) / 9))
        centre, sd = ordinates.linked(link, np.array(0.1)), width * (0.05 if link == "identity" else 1)
        offset = np.linspace(-12, 12, 8001) * sd
        theta = inverse(centre + offset)
        square = (0.1 * cv) ** 2 if variance == "known" else linear * theta + quadratic * theta**2
        sigma = np.sqrt(np.maximum(square, 1e-30))
        curve = stats.norm.pdf(value, theta + 0.4 * sigma, 0.8 * sigma) * stats.norm.pdf(offset, 0, sd)
        start = offset[np.searchsorted(curve.cumsum() / curve.sum(), [0.01, 0.5, 0.99])]
        scales = (0.1 * cv, None) if variance == "known" else (linear, quadratic)
        parts = value, centre, sd**2, start, 0.4, 0.64, *scales
        cells = ordinates.Cells._make(p if p is None else np.broadcast_to(p, 3) for p in parts)
        assert_allclose(
            ordinates.log_density(cells, link), np.log(integrate.trapezoid(curve, offset)), atol=0.01
        )


def test_discrepancy_and_replicates_use_the_covariance_at_theta():
    theta, y = np.array([0.1, 0.2, 0.3]), np.array([0.13, 0.17, 0.35])
    time, count = np.array([3, 0, 1]), 40_000
    arrays = {"area_index": np.zeros(3, int), "period_index": time, "design": np.empty((3, 0)), "value": y}
    arrays |= {"correlation": LAGS, "linear": np.array([0.01]), "quadratic": np.array([-0.01])}
    draws = {"theta": np.broadcast_to(theta, (1, count, 3))}
    fit = panel_fit("a", time, y, draws, arrays, link="log", area_effect="fixed")
    sd = np.sqrt(0.01 * theta * (1 - theta))
    covariance = LAGS[np.ix_(time, time)] * np.outer(sd, sd)
    expected = stats.chi2.sf((y - theta) @ np.linalg.solve(covariance, y - theta), 3)
    assert_allclose(sae.checks.posterior_predictive_p_value(fit), expected)
    tolerance = 5 * np.sqrt(2 / count)
    assert_allclose(sae.checks.laud_ibrahim(fit), np.mean(sd**2 + (y - theta) ** 2), rtol=tolerance)
    replicates = likelihoods.of(fit._record).replicate({"theta": draws["theta"][0]}, np.random.default_rng(0))
    assert_allclose(np.cov((replicates / sd).T), LAGS[np.ix_(time, time)], atol=tolerance)


def test_a_loaded_fit_gives_the_same_checks(tmp_path):
    fit, *_ = gaussian_panel("random", "ar1", True, 400)
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    table = sae.compare({"new": fit, "loaded": loaded}, direct=False)
    assert table["cpo_count"].tolist() == [15, 15] and table["log_cpo_sum"].nunique() == 1
    assert_allclose(loaded._record.log_likelihood(loaded._record), pointwise_of(fit))


def test_a_fit_of_some_periods_refuses_the_model_checks_and_still_saves(tmp_path):
    whole = gaussian_panel("random", "ar1", True, 100)[0]._record
    kept = (whole.rows["time"] == 3).to_numpy()
    rows, draws = whole.rows[kept].reset_index(), {**whole.draws, "theta": whole.draws["theta"][..., kept]}
    fit = panel_fit(rows["area"], rows["time"], rows["direct"], draws, whole.arrays, **whole.settings)
    fit.save(tmp_path / "fit.nc")
    for check in (sae.checks.cpo, sae.checks.laud_ibrahim, sae.checks.standardised_residuals):
        with pytest.raises(sae.InputError, match="keep_periods"):
            check(sae.load(tmp_path / "fit.nc"))


DATES = pd.date_range("2005-01-01", periods=3, freq="MS")
TIMES = {
    "integers": [2005, 2006, 2007],
    "text": ["2005-01", "2005-02", "2005-03"],
    "datetime": DATES,
    "seconds": DATES.as_unit("s"),
    "zoned": DATES.tz_localize("America/Toronto"),
    "dates": DATES.date,
    "months": DATES.to_period("M"),
    "quarters": pd.period_range("2005Q1", periods=3, freq="Q-MAR"),
    "categories": pd.Categorical(DATES.to_period("M"), ordered=True),
}


@pytest.mark.parametrize("kind", TIMES)
def test_periods_are_printed_and_saved_as_given(kind, tmp_path):
    fit = panel_fit("a", TIMES[kind], [1, 2, 3], {"theta": np.random.default_rng(0).normal(size=(2, 5, 3))})
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sae.load(tmp_path / "fit.nc").estimates, fit.estimates)
    assert "time" in fit.summary() and "2005" in fit.summary()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*effective draws", "ignore:Estimated shape")
def test_arviz_agrees_with_the_cpos_of_a_sampled_fit():
    arviz = pytest.importorskip("arviz")
    panel, lags = sae.datasets.simulated_labour_force(), [0.48, 0.31, 0.21, 0.16, 0.11, 0.10]
    ids = {"area": "area", "time": "month", "variance": "variance"}
    fit = sae.TimeSeries("direct ~ x", panel, **ids, lag_correlations=lags, preset="you-2008").sample(seed=1)
    found, loo = sae.checks.cpo(fit), arviz.loo(fit.to_arviz(), pointwise=True)
    pointwise = loo.loo_i if hasattr(loo, "loo_i") else loo.elpd_i
    assert (abs(np.asarray(pointwise) - found["log_cpo"]) < 4 / np.sqrt(found["ess"])).all()
