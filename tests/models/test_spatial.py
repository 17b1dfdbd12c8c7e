"""What is particular to the spatial effects. The contract holds the rest."""

import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_kernels.mixed import sampler
from tests.contract.cases import FURTHER
from tests.support.calibration import beyond_chance
from tests.support.maps import (
    broken_pairs,
    icar_covariance,
    lattice_pairs,
    row_weights,
    sar_covariance,
    squares,
)

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
AREAS = 40
PAIRS = broken_pairs(AREAS)
_random = np.random.default_rng(4)
DATA = pd.DataFrame({"x": _random.normal(size=AREAS), "v": _random.lognormal(-1, 0.7, AREAS)})
DATA["y"] = (
    3
    + DATA["x"]
    + _random.multivariate_normal(np.zeros(AREAS), sar_covariance(PAIRS, AREAS, 0.6) + np.diag(DATA["v"]))
)
DATA.loc[[2, 30], "y"] = np.nan
SEEN, DESIGN = DATA["y"].notna().to_numpy(), np.column_stack([np.ones(AREAS), DATA["x"]])
VALUES = DATA["y"].to_numpy()[SEEN]


def model(data=DATA, formula="y ~ x", **options):
    return sae.FayHerriot(formula, data, **{"variance": "v", "neighbours": PAIRS} | options)


def dense(covariance):
    """The restricted log likelihood, the BLUP, g1, g2 and the projection P, given the effect's covariance."""
    inverse = np.linalg.inv(covariance[np.ix_(SEEN, SEEN)] + np.diag(DATA["v"][SEEN]))
    of_beta, gain = np.linalg.inv(DESIGN[SEEN].T @ inverse @ DESIGN[SEEN]), covariance[:, SEEN] @ inverse
    weights, contrast = of_beta @ DESIGN[SEEN].T @ inverse, DESIGN - gain @ DESIGN[SEEN]
    projection = inverse - inverse @ DESIGN[SEEN] @ weights
    height = (
        np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(of_beta)[1] - VALUES @ projection @ VALUES
    ) / 2
    g1, g2 = np.diag(covariance - gain @ covariance[SEEN]), np.diag(contrast @ of_beta @ contrast.T)
    return height, (contrast @ weights + gain) @ VALUES, g1, g2, projection


def covariance_of(spatial):
    if spatial == "sar":
        return lambda variance, rho: variance * sar_covariance(PAIRS, AREAS, rho)
    field = icar_covariance(PAIRS, AREAS)
    return lambda variance, share: variance * (share * field + (1 - share) * np.eye(AREAS))


@pytest.mark.statistical
@pytest.mark.parametrize("spatial", ["bym2", "sar"])
def test_the_posterior_and_the_ordinates_are_those_of_dense_quadrature(spatial):
    fit, covariance = model(spatial=spatial).sample(draws=4000), covariance_of(spatial)
    second = (np.arange(40) + 0.5) / 40 * (2 if spatial == "sar" else 1) - (spatial == "sar")
    points = np.array([(a, b) for a in np.exp(np.linspace(-3, 3, 40)) for b in second])
    height, mean, g1, g2, projection = map(
        np.array, zip(*(dense(covariance(*each)) for each in points), strict=True)
    )
    weights = np.exp(height - height.max()) * points[:, 0]
    weights /= weights.sum()
    se = np.sqrt(weights @ (g1 + g2 + (mean - weights @ mean) ** 2))
    found, ess = fit.estimates, fit.convergence.min_ess
    parameters = fit.parameters.iloc[2:]
    scores = {
        "theta": (found["estimate"] - weights @ mean) / se * ess**0.5,
        "se": (found["se"] / se - 1) * ess**0.5,
        "parameters": (parameters["estimate"] - weights @ points) / parameters["se"] * ess**0.5,
    }
    assert ess > 4000 and beyond_chance(scores) == {}

    precision = np.diagonal(projection, axis1=1, axis2=2)
    inverse_density = np.sqrt(2 * np.pi / precision) * np.exp((projection @ VALUES) ** 2 / (2 * precision))
    ordinates = sae.checks.cpo(fit)
    gaps = (ordinates["log_cpo"] + np.log(weights @ inverse_density)) * ordinates["ess"] ** 0.5
    assert gaps.abs().max() < 6
    if spatial == "bym2":
        effects = fit.draws["spatial_effect"]
        assert np.abs(effects[..., :21].sum(-1)).max() < 1e-11 > np.abs(effects[..., 21:39].sum(-1)).max()
        assert_allclose(found["spatial_effect"], effects.mean((0, 1)))


def test_the_sar_fit_is_that_of_the_dense_formulas():
    fit, covariance = model(spatial="sar").fit(), covariance_of("sar")
    found = optimize.minimize(
        lambda x: -dense(covariance(*x))[0], [1, 0.3], method="Nelder-Mead", tol=1e-10
    ).x
    assert_allclose(fit.parameters["estimate"].iloc[2:], found, rtol=1e-5)
    _, estimate, g1, g2, projection = dense(whole := covariance(*found))
    unit, weights = sar_covariance(PAIRS, AREAS, found[1]), row_weights(PAIRS, AREAS)
    turned = unit @ (2 * found[1] * weights.T @ weights - weights - weights.T) @ unit
    slopes = np.array([unit, -found[0] * turned])
    bend = 2 * found[0] * (turned @ np.linalg.solve(unit, turned) - unit @ weights.T @ weights @ unit)
    seen = projection @ slopes[:, SEEN][:, :, SEEN]
    errors = np.linalg.inv(np.einsum("jab,kba->jk", seen, seen) / 2)
    inverse = np.linalg.inv(whole[np.ix_(SEEN, SEEN)] + np.diag(DATA["v"][SEEN]))
    kept = np.eye(AREAS) - whole[:, SEEN] @ inverse @ np.eye(AREAS)[SEEN]
    moved = kept @ slopes[:, :, SEEN]
    g3 = np.einsum("jia,kia,jk->i", moved @ inverse, moved, errors)
    g4 = np.diag(kept @ (errors[1, 1] * bend / 2 - errors[0, 1] * turned) @ kept.T)
    assert_allclose(fit.estimates["estimate"], estimate, rtol=1e-5)
    assert_allclose(fit.estimates["se"] ** 2, g1 + g2 + 2 * g3 - g4, rtol=1e-4)
    assert_allclose(
        sae.checks.standardised_residuals(fit), projection @ VALUES / np.diag(projection) ** 0.5, atol=1e-4
    )


def test_sar_keeps_exact_areas_and_warns_at_the_edges():
    exact = DATA.assign(v=DATA["v"] * (DATA.index % 5 > 0))
    fit = model(exact, spatial="sar", zero_variance="exact").fit()
    rows = fit.estimates[(exact["v"] == 0) & SEEN]
    assert fit.convergence.converged and (rows["se"] == 0).all()
    assert_allclose(rows["estimate"], rows["direct"], rtol=1e-12)
    with pytest.warns(sae.InputWarning, match="area_variance is estimated as 0"):
        flat = model(DATA.assign(v=100), spatial="sar").fit()
    assert flat.convergence.converged and (flat.estimates["se"] > 0).all()


def test_simulated_effects_have_their_covariance():
    built, truth = model(), {"beta": [0, 0], "area_variance": 2, "spatial_share": 0.7}
    effects = np.array([built.simulate(truth, seed)["truth"] for seed in range(1500)])
    expected = covariance_of("bym2")(2, 0.7)
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / len(effects))
    assert beyond_chance({"covariance": (effects.T @ effects / len(effects) - expected) / error}) == {}
    with pytest.raises(sae.InputError, match="from 0 to 1"):
        built.simulate(truth | {"spatial_share": 1.1})


def test_bym2_holds_nothing_as_large_as_areas_by_areas(x64):
    areas, random = 4000, np.random.default_rng(0)
    data = pd.DataFrame(
        {"y": random.poisson(5 * random.lognormal(0, 0.4, areas)), "x": random.normal(size=areas)}
    )
    pairs = random.permutation(areas)[lattice_pairs(16, 250)]
    sae.Poisson("y ~ x", data)
    tracemalloc.start()
    tuned = prepared(sae.Poisson("y ~ x", data, neighbours=pairs)).job("auto", "float64").data
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    def largest(jaxpr):
        inner = (
            largest(each)
            for equation in jaxpr.eqns
            for each in jax.extend.core.jaxprs_in_params(equation.params)
        )
        return max([0, *inner, *(x.aval.size for equation in jaxpr.eqns for x in equation.outvars)])

    def run(key, tuned):
        return sampler.kernel.run(key, sampler.init(key, tuned), tuned, 8)

    assert peak < 2 * areas**2 and largest(jax.make_jaxpr(run)(jax.random.key(0), tuned).jaxpr) < 40 * areas


def test_the_report_maps_the_effect_and_tests_the_residuals(tmp_path):
    pytest.importorskip("libpysal")
    shapes, data = squares(5, 8), DATA.assign(area=[f"{i:03}" for i in range(AREAS)])
    fit = model(data, area="area", neighbours=shapes, spatial="sar").fit()
    assert "SAR effect over 123 pairs, 1 component(s), 0 island(s)" in fit.summary()
    plain = model(data, area="area", neighbours=None).fit()
    for each, mapped in ((fit, True), (plain, False)):
        sae.write_report(each, tmp_path / "a.html", boundaries=shapes.rename(columns={"area": "id"}), on="id")
        page = (tmp_path / "a.html").read_text("utf-8")
        assert (
            ('alt="Map of the spatial effect"' in page) == mapped and "(p = " in page and "failed" not in page
        )
    with pytest.raises(sae.InputError, match="no spatial effect"):
        sae.plots.choropleth(plain, shapes, column="spatial_effect")


def test_none_is_the_plain_model():
    pd.testing.assert_frame_equal(
        model(spatial="none").fit().estimates, model(neighbours=None).fit().estimates
    )


def test_a_checkpoint_knows_its_neighbours():
    assert prepared(model()).identity().data != prepared(model(neighbours=PAIRS[1:])).identity().data


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: model(neighbours=None, spatial="bym2"), "needs `neighbours`"),
        (lambda: model(spatial="car"), "Did you mean 'sar'"),
        (lambda: model().fit(), r"fitted by sample.*spatial='sar'"),
        (lambda: model(spatial="sar").fit("moment"), "Use 'reml'"),
        (lambda: model(spatial="sar").fit(mse="bootstrap"), "The bootstrap cannot"),
        (lambda: model().sample(sampler="gibbs"), "published sampler"),
        (lambda: model(DATA.assign(n=9), n="n", sampling_variance="ycm"), "Use 'smoothed'"),
        (lambda: sae.aggregate(model(spatial="sar").fit(), None), "only draws keep"),
        (lambda: FURTHER["binomial-bym2"].varied(spatial="sar").build(), "is for FayHerriot"),
        (lambda: FURTHER["time-series-bym2"].varied(preset="bonnery").build(), "area_effect"),
        (lambda: FURTHER["nested-error-bym2"].varied(weights="n").build(), "pseudo-EBLUP"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(sae.InputError, match=message):
        call()


def test_the_bias_regression_gives_no_p_value_that_it_cannot_stand_by():
    with pytest.warns(sae.InputWarning, match="no p-value"):
        line = sae.checks.bias_regression(model(spatial="sar").fit())
    assert np.isnan(line["p_value"]) and np.isfinite(line["slope"])
