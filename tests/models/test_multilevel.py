"""Random terms in a formula, beside dense matrices and the models without them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

import sae_jax as sae
from sae_jax.data import limits
from sae_jax.models.base import prepared
from sae_kernels.mixed import estimation
from tests.support.populations import UNITS

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
_random = np.random.default_rng(8)
CENSUS = UNITS.assign(zone=[f"{x:02}" for x in (UNITS["county"] - 101) // 3], group=UNITS["village"] % 6)
CENSUS["y"] += _random.normal(0, 1.5, 7)[CENSUS["zone"].astype(int)] + _random.normal(size=6)[CENSUS["group"]]
CENSUS["y"] += CENSUS["x"] * _random.normal(0, 0.7, 20)[CENSUS["county"] - 101]
CENSUS["poor"] = 1 * (CENSUS["y"] + _random.logistic(size=len(CENSUS)) < CENSUS["y"].median())
SAMPLE = CENSUS[(CENSUS.index % 5 == 0) & (CENSUS["zone"] != "06") & (CENSUS["group"] != 5)]
MEANS = CENSUS.groupby(["county", "zone"], sort=False, as_index=False).agg(
    x=("x", "mean"), size=("x", "size")
)
TABLE = MEANS.assign(y=CENSUS.groupby("county", sort=False)["y"].mean().to_numpy(), v=30 / MEANS["size"])
TABLE["y"] = TABLE["y"].where(TABLE["zone"] != "06")


def units(formula, population=CENSUS, sample=SAMPLE, kind=sae.NestedError, **options):
    return kind(formula, sample, area="county", population=population, **options)


def indicators(frame, name):
    return 1.0 * (frame[name].to_numpy()[:, None] == np.asarray(CENSUS[name].unique()))


def dense_fit(y, design, pieces, targets, restricted):
    """Estimates and Prasad and Rao's MSE. Each piece is a derivative of Var(y), Cov(θ, y) and Var(θ)."""

    def parts(values):
        variance, cross, own = (
            sum(w * piece[j] for w, piece in zip([*values, 1], pieces, strict=True)) for j in range(3)
        )
        inverse = np.linalg.inv(variance)
        of_beta = np.linalg.inv(design.T @ inverse @ design)
        beta = of_beta @ design.T @ inverse @ y
        height = np.linalg.slogdet(inverse)[1] + restricted * np.linalg.slogdet(of_beta)[1]
        return (
            height - (y - design @ beta) @ inverse @ (y - design @ beta),
            beta,
            of_beta,
            inverse,
            cross @ inverse,
            own - (cross @ inverse * cross).sum(1),
        )

    def at(values):
        _, beta, of_beta, inverse, gain, g1 = parts(values)
        turned = np.array([inverse @ piece[0] for piece in pieces[:-1]])
        errors = np.linalg.inv(np.einsum("jab,kba->jk", turned, turned) / 2)
        moved = np.array([piece[1] - gain @ piece[0] for piece in pieces[:-1]])
        contrast = targets - gain @ design
        mse = (
            g1
            + (contrast @ of_beta * contrast).sum(1)
            + 2 * np.einsum("jia,kia,jk->i", moved @ inverse, moved, errors)
        )
        steps = 1e-5 * np.eye(len(values))
        score, slope = (
            np.array([parts(values + h)[j] - parts(values - h)[j] for h in steps]) / 2e-5 for j in (0, 5)
        )
        bias = -errors @ np.einsum("ab,jbc,ca->j", of_beta @ design.T, turned, inverse @ design) / 2
        return errors @ score / 2, contrast @ beta + gain @ y, mse - (not restricted) * bias @ slope

    return at


def assert_is_dense_fit(fit, at, values):
    step, estimate, mse = at(np.array(values))
    assert fit.convergence.converged and np.abs(step).max() < 1e-5
    assert_allclose(fit.estimates["estimate"], estimate, rtol=1e-8)
    assert_allclose(fit.estimates["se"] ** 2, mse, rtol=3e-3)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_fay_herriot_with_an_unsampled_region(method):
    fit = sae.FayHerriot("y ~ x + (1 | zone)", TABLE, area="county", variance="v").fit(method)
    seen, design, zones = (
        TABLE["y"].notna().to_numpy(),
        np.column_stack([np.ones(20), TABLE["x"]]),
        indicators(TABLE, "zone"),
    )
    pieces = [(x[np.ix_(seen, seen)], x[:, seen], np.diag(x)) for x in (np.eye(20), zones @ zones.T)]
    at = dense_fit(
        TABLE["y"][seen].to_numpy(),
        design[seen],
        [*pieces, (np.diag(TABLE["v"][seen]), 0, 0)],
        design,
        method == "reml",
    )
    assert_is_dense_fit(fit, at, variances := fit.parameters["estimate"].iloc[2:])
    assert (fit.estimates["se"][~seen] ** 2 > variances.sum()).all()


def test_slopes_and_crossed_groups_give_the_mean_of_a_finite_population():
    fit = units("y ~ x + (1 + x | county) + (1 | group)").fit()
    place, area = SAMPLE.index, indicators(CENSUS, "county")
    slope, group, means = area * CENSUS[["x"]].to_numpy(), indicators(CENSUS, "group"), (area / area.sum(0)).T
    wholes = (
        area @ area.T,
        slope @ slope.T,
        area @ slope.T + slope @ area.T,
        group @ group.T,
        np.eye(len(area)),
    )
    pieces = [(x[np.ix_(place, place)], means @ x[:, place], (means @ x * means).sum(1)) for x in wholes]
    design = np.column_stack([np.ones(len(area)), CENSUS["x"]])
    values = fit.parameters["estimate"].iloc[2:]
    assert list(values.index) == [
        "area_variance",
        "area_x_variance",
        "area_x_correlation",
        "group_variance",
        "unit_variance",
    ]
    values["area_x_correlation"] *= values.iloc[:2].prod() ** 0.5
    at = dense_fit(SAMPLE["y"].to_numpy(), design[place], [*pieces, (0, 0, 0)], means @ design, True)
    assert_is_dense_fit(fit, at, values)


def test_a_table_of_means_serves_for_a_nested_grouping(tmp_path):
    """Its levels keep their leading zeros in a file."""
    for name, frame in {"means": MEANS, "census": CENSUS, "sample": SAMPLE}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    first = units("y ~ x + (1 | zone)", tmp_path / "means.csv", population_size="size").fit()
    second = units("y ~ x + (1 | zone)", tmp_path / "census.csv", tmp_path / "sample.csv").fit()
    pd.testing.assert_frame_equal(first.estimates, second.estimates, rtol=1e-6)
    whole = sae.aggregate(first, "zone").estimates.set_index("area")["se"]
    assert whole["06"] ** 2 > first.parameters.loc["zone_variance", "estimate"]


@pytest.mark.parametrize("term", ["(1 | county)", "(1 | area)"])
def test_writing_the_area_effect_changes_nothing(term):
    pd.testing.assert_frame_equal(units(f"y ~ x + {term}").fit().estimates, units("y ~ x").fit().estimates)


def test_regions_that_hold_areas_may_be_written_as_in_lme4():
    first, second = (units(f"y ~ x + {term}").fit() for term in ("(1 | zone/county)", "(1 | zone)"))
    pd.testing.assert_frame_equal(first.parameters, second.parameters)


@pytest.mark.parametrize("method", ["pql", "laplace"])
def test_a_grouping_in_place_of_the_area_effect_is_the_same_fit(method):
    options = {"kind": sae.Logistic, "errors": "model", "population": CENSUS.assign(copy=CENSUS["county"])}
    options["sample"] = SAMPLE.assign(copy=SAMPLE["county"])
    plain, grouped = (
        units("poor ~ x", **options).fit(method),
        units("poor ~ x + (1 | copy)", area_effect=False, **options).fit(method),
    )
    assert_allclose(grouped.parameters["estimate"], plain.parameters["estimate"], rtol=1e-5)
    assert_allclose(grouped.estimates["estimate"], plain.estimates["estimate"], rtol=1e-5)
    assert_allclose(grouped.estimates["se"], plain.estimates["se"], rtol=0.05)
    assert grouped.statistics == pytest.approx(plain.statistics)


def test_laplace_maximises_the_dense_approximation():
    fit = units("poor ~ x + (1 | group)", kind=sae.Logistic).fit("laplace")
    design, y = np.column_stack([np.ones(len(SAMPLE)), SAMPLE["x"]]), SAMPLE["poor"].to_numpy()

    def deviance(point):
        random = np.hstack([point[2] * indicators(SAMPLE, "county"), point[3] * indicators(SAMPLE, "group")])
        effects = np.zeros(random.shape[1])
        for _ in range(15):
            mean = expit(eta := design @ point[:2] + random @ effects)
            precision = np.eye(len(effects)) + random.T * (mean * (1 - mean)) @ random
            effects += np.linalg.solve(precision, (y - mean) @ random - effects)
        return (
            2 * (np.logaddexp(0, eta) - y * eta).sum() + effects @ effects + np.linalg.slogdet(precision)[1]
        )

    best = optimize.minimize(deviance, [0, 0, 1, 1], jac="3-point", tol=1e-7)
    assert_allclose(fit.parameters["estimate"], best.x ** [1, 1, 2, 2], rtol=1e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(-best.fun / 2)


def test_a_variance_of_zero_and_a_failed_search_are_warned_of(monkeypatch):
    with pytest.warns(sae.InputWarning, match="kind_variance is estimated as 0"):
        fit = units("y ~ x + (1 | kind)").fit()
    assert fit.convergence.converged
    monkeypatch.setattr(estimation, "TOLERANCE", -1.0)
    with pytest.warns(sae.ConvergenceWarning, match="do not use this fit"):
        assert not units("y ~ x + (1 | zone)").fit().convergence.converged


@pytest.mark.parametrize(("prior", "scale"), [("flat", None), ("inverse-gamma", None), ("half-normal(3)", 3)])
def test_a_grouping_always_has_a_half_normal_prior(prior, scale):
    problem, spread = (
        prepared(units("y ~ x + (1 + x | zone)", prior=prior)).data.problem,
        SAMPLE["y"].std(ddof=0),
    )
    for name, expected in {
        "zone_variance": scale or spread,
        "zone_x_variance": spread / SAMPLE["x"].std(ddof=0),
    }.items():
        assert_allclose(problem.priors[name].rescaled(1 / problem.scale), [-0.5, 0, 0.5 / expected**2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: units("y ~ x + (1 | zones)"), "zones"),
        (lambda: units("y ~ 1 + (1 + x | county)"), "outside the brackets"),
        (lambda: units("y ~ x + (1 | zone) + (1 + x | zone)"), "zone_variance"),
        (lambda: units("y ~ x + (1 | group)", MEANS), "lacks the grouping 'group'"),
        (
            lambda: units("y ~ x + (1 | group)", MEANS.assign(group=MEANS.index % 6)),
            "do not all have the level",
        ),
        (lambda: units("y ~ x + (1 | zone)", CENSUS.astype({"zone": int})), "leading zeros"),
        (lambda: units("y ~ x + (1 | zone)", sample=SAMPLE.assign(zone="01")), "one level"),
        (lambda: units("y ~ x + (1 | zone)", sample=SAMPLE.assign(zone=SAMPLE["zone"].shift())), "has no id"),
        (lambda: units("y ~ x + kind + (1 | kind)"), "already has a coefficient"),
        (lambda: units("y ~ x + (1 | x)"), "the units' errors"),
        (lambda: units("y ~ x + (1 | zone)", kind=sae.EblupB), "Use NestedError"),
        (lambda: units("poor ~ (1 | county)", kind=sae.Logistic, area_effect=False), "leaves out"),
        (
            lambda: sae.FayHerriot("y ~ x + (x | county)", TABLE, area="county", variance="v"),
            "records within areas",
        ),
        (lambda: sae.FayHerriot("y ~ (1 | x)", TABLE, variance="v"), "same levels as the area effect"),
        (lambda: sae.FayHerriot("y ~ (1 | zone)", TABLE, variance="v").fit("quadrature"), "'reml' or 'ml'"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(sae.InputError, match=message):
        call()


def test_too_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MOST_LEVELS", 13)
    with pytest.raises(sae.InputError, match="14 effects beside the areas' own, and the limit is 13"):
        units("y ~ x + (1 + x | zone)")
