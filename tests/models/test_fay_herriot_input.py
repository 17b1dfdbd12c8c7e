"""What FayHerriot accepts, refuses and leaves out of the fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae

FORMULA = "direct ~ C(major_area)"
MILK = sae.datasets.milk()
SUMMARY = ["estimate", "se", "lower", "upper"]


def model(data=MILK, formula=FORMULA, **options):
    return sae.FayHerriot(formula, data, **{"area": "area", "se": "se"} | options)


def changed(area=17, **cells):
    return MILK.assign(**{name: MILK[name].where(MILK["area"] != area, v) for name, v in cells.items()})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([MILK, MILK.iloc[[16]]]), {}, "'area'.*17"),
        (changed(se=-555555555), {}, "'se'.*17"),
        (changed(se=np.inf), {}, "'se'.*17"),
        (changed(se=np.nan), {}, "'se'.*17"),
        (changed(direct=np.inf), {}, "direct.*17"),
        (changed(n=np.nan), {"formula": "direct ~ n"}, "'n'.*17"),
        (MILK.assign(twice=2 * MILK["n"]), {"formula": "direct ~ n + twice"}, "'n'.*'twice'.*collinear"),
        (MILK, {"formula": "direct ~ income"}, "income"),
        (changed(major_area=9, n=1), {"n": "n", "min_n": 2}, "level.*9.*17"),
        (MILK.head(2), {"formula": "direct ~ n"}, "Too few areas"),
        (MILK, {"se": None}, "exactly one"),
        (MILK, {"cv": "se"}, "exactly one"),
        (MILK, {"min_n": 50}, "min_n needs n"),
        (changed(n=-1), {"n": "n"}, "'n'.*17"),
        (MILK, {"deff": 2}, "deff"),
        (MILK, {"transform": "arcsin"}, "Did you mean 'arcsine'"),
        (MILK, {"transform": "arcsine"}, "proportions"),
        (changed(direct=0), {"transform": "log"}, "'direct'.*17"),
        (MILK, {"zero_variance": True}, "zero_variance"),
        (MILK, {"prior": "half-normal(-1)"}, "prior must"),
        (MILK, {"prior": "inverse-gamma(1)"}, "prior must"),
        (MILK.assign(area_variance=MILK["n"]), {"formula": "direct ~ area_variance"}, "rename"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(sae.InputError, match=message):
        model(data, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "REML"},
        {"method": "quadrature", "mse": "bootstrap"},
        {"method": "moment", "information": "exact"},
        {"mse": "bootstrap", "replicates": 1},
    ],
)
def test_bad_fit_options(options):
    with pytest.raises(sae.InputError, match=list(options)[-1]):
        model().fit(**options)


def test_an_improper_posterior_is_refused():
    few = model(MILK.head(4), "direct ~ n")
    for run in (few.sample, lambda: few.fit("quadrature")):
        with pytest.raises(sae.InputError, match="proper"):
            run()


def test_the_four_forms_of_error_agree():
    se, expected = MILK["se"], model().fit().estimates
    for values, options in [
        (se**2, {"variance": "e"}),
        (se / MILK["direct"], {"cv": "e"}),
        (se * 1.6448536269514722, {"moe": "e"}),
        (se * 1.959963984540054, {"moe": "e", "moe_level": 0.95}),
    ]:
        pd.testing.assert_frame_equal(
            model(MILK.assign(e=values), se=None, **options).fit().estimates, expected
        )


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "path", "text path", "index"])
def test_every_kind_of_table(kind, tmp_path):
    MILK.to_csv(path := tmp_path / "milk.csv", index=False)
    data = {
        "polars": lambda: pytest.importorskip("polars").read_csv(path),
        "pyarrow": lambda: pytest.importorskip("pyarrow").table(MILK),
        "path": lambda: path,
        "text path": lambda: str(path),
        "index": lambda: MILK.set_axis(range(143, 100, -1)),
    }[kind]()
    found = model(data).fit().estimates
    assert_allclose(found[SUMMARY], model().fit().estimates[SUMMARY])
    assert list(map(str, found["area"])) == list(map(str, MILK["area"]))


def test_areas_outside_the_fit_are_predicted():
    with pytest.warns(sae.InputWarning, match="no direct estimate.*17"):
        missing = model(changed(direct=np.nan)).fit()
    with pytest.warns(sae.InputWarning, match="17.*zero_variance='exact'"):
        zero = model(changed(se=0)).fit()
    small = model(changed(n=49, direct=99), n="n", min_n=50).fit()
    assert len(missing.warnings) == len(zero.warnings) == 1

    kept = (MILK["area"] != 17).to_numpy()
    x = np.eye(4)[MILK["major_area"] - 1]
    variance = missing.parameters.loc["area_variance", "estimate"]
    weighted = x[kept].T / (variance + MILK["se"].to_numpy()[kept] ** 2)
    covariance = np.linalg.inv(weighted @ x[kept])
    beta = covariance @ weighted @ MILK["direct"].to_numpy()[kept]
    for fit in (missing, zero, small):
        row = fit.estimates.iloc[16]
        assert fit.estimates["in_sample"].tolist() == kept.tolist()
        assert row["estimate"] == pytest.approx(x[16] @ beta)
        assert row["se"] ** 2 == pytest.approx(variance + x[16] @ covariance @ x[16])


def test_an_area_of_exactly_min_n_stays_in():
    assert model(changed(n=50), n="n", min_n=50).fit().estimates["in_sample"].all()


def test_exact_areas_keep_their_figure():
    exact = model(changed(se=0), zero_variance="exact")
    for fit in (exact.fit(), exact.fit("quadrature"), exact.sample()):
        assert fit.convergence.converged
        assert_allclose(
            fit.estimates.loc[16, ["estimate", "se"]].tolist(), [MILK["direct"][16], 0], atol=1e-6
        )


def test_later_edits_of_the_data_do_not_reach_the_model():
    data = MILK.copy()
    built = model(data)
    data.loc[0, ["area", "direct", "se"]] = 99
    pd.testing.assert_frame_equal(built.fit().estimates, model().fit().estimates)
    assert built.simulate(built.fit())["se"].equals(MILK["se"])
