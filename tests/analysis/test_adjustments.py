"""Benchmarking, raking and splitting."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sae_jax as sae
from sae_jax.analysis import adjusted
from sae_jax.engine.convergence import Convergence
from sae_jax.models.base import prepared
from sae_jax.results.record import Record

MILK = sae.datasets.milk()
REGION, HALF, SIZE = MILK["major_area"].to_numpy(), np.arange(43) % 2, np.arange(1.0, 44)
BY_REGION = {1: 7.0, 2: 8.0, 3: 13.0, 4: 13.0}
MARGINS = [("major_area", BY_REGION), (HALF, {0: 20.0, 1: 21.0})]
CELLS = MILK[["area"]].merge(
    pd.DataFrame({"sex": list("ffm"), "age": [1, 2, 1], "n": [1, 3, 4]}), how="cross"
)
SQUARE = {"row": list("aabb"), "col": list("xyxy")}


def made(values, columns=None, **rows):
    """A fit from estimates (cell,) or draws (draw, cell)."""
    values = np.asarray(values, float)
    mean = np.atleast_2d(values).mean(0)
    known = {"area": np.arange(len(mean)) + 1, "direct": mean, "direct_se": 0.1, "in_sample": True}
    frame = pd.DataFrame(known | {"estimate": mean, "se": 0.01} | rows)
    draws = {"theta": values[None]} if values.ndim == 2 else None
    frame = frame if draws else frame.assign(lower=mean - 0.02, upper=mean + 0.02)
    parameters = pd.DataFrame(columns=["estimate", "se", "lower", "upper"], dtype=float)
    return sae.Fit(
        Record("Made", "made", {}, frame, Convergence(), parameters, draws, data=pd.DataFrame(columns).copy)
    )


def sums(values, groups):
    return np.stack([values[..., np.asarray(groups) == g].sum(-1) for g in np.unique(groups)], -1)


def test_ardillys_tables():
    """The figures are those of Ardilly's §6.2.2, for the mixed logistic model."""
    direct = [514275, 394334, 218159, 181870, 257199, 247656, 241831, 361093]
    before = made([536288, 404248, 198601, 198639, 279685, 239576, 283396, 343956])
    after = sae.benchmark(before, 2416417)
    printed = [521617, 393188, 193167, 193205, 272034, 233023, 275643, 334543]
    # His areas were rounded before they were added up, so his column sums to 3 more than the target.
    assert_allclose(after.estimates["estimate"], printed, atol=3, rtol=0)
    for fit, expected in ((before, 58.9), (after, 52.5)):
        gaps = sae.checks.regional_gaps(fit, dict(enumerate(direct, 1)), by={i: i for i in range(1, 9)})
        assert (100 * gaps.table["relative_gap"]).round(1).abs().sum() == pytest.approx(expected)


def test_an_eblup_is_scaled_with_its_error(classical):
    old, new = classical.estimates, sae.benchmark(classical, BY_REGION, by="major_area").estimates
    ratio = (np.array([*BY_REGION.values()]) / sums(old["estimate"].to_numpy(), REGION))[REGION - 1]
    for name in ("estimate", "se", "lower", "upper"):
        assert_allclose(new[name], old[name] * ratio)
    assert_allclose(new["unadjusted"], old["estimate"])


def test_every_draw_is_adjusted_and_the_shift_counted(sampled, monkeypatch):
    monkeypatch.setattr(adjusted, "_CHUNK", 43 * 3000)  # the last chunk is short
    fit, theta = sae.benchmark(sampled, 900, weights=SIZE), sampled.draws["theta"]
    expected = theta * 900 / (theta @ SIZE)[..., None]
    assert_allclose(fit.draws["theta"], expected, rtol=1e-12)
    flat, found = expected.reshape(-1, 43), fit.estimates
    assert_allclose(
        found["se"] ** 2, flat.var(0, ddof=1) + (flat.mean(0) - sampled.estimates["estimate"]) ** 2
    )
    assert_allclose(found[["lower", "upper"]].T, np.quantile(flat, [0.025, 0.975], axis=0))
    back = sae.benchmark(sae.benchmark(sampled, 100), 900, weights=SIZE)
    assert_allclose(back.estimates["se"], found["se"])


def test_every_form_of_weights_and_groups(milk_model, tmp_path):
    odd = {"a/b": [[1]] * 43, 7: 1j, "day": datetime.date(2020, 1, 1), "wait": pd.Timedelta(1, "D")}
    data = MILK.assign(size=SIZE, code=pd.Categorical(REGION)).join(pd.DataFrame(odd))
    milk_model(data).fit().save(tmp_path / "fit.nc")
    fit, keyed = sae.load(tmp_path / "fit.nc"), data.set_index("area")[::-1]
    targets = {1: 30, 2: 90, 3: 300, 4: 500}
    expected = sae.benchmark(fit, targets, weights=SIZE, by=REGION).estimates
    assert_allclose(sums(expected["estimate"].to_numpy() * SIZE, REGION), [*targets.values()])
    for keywords in (
        {"weights": "size", "by": "code"},
        {"weights": list(SIZE), "by": list(REGION)},
        {"weights": data["size"], "by": data["major_area"]},
        {"weights": keyed["size"], "by": keyed["major_area"].to_dict()},
        {"weights": "w", "by": ["g"], "data": keyed.rename(columns={"size": "w", "code": "g"})},
    ):
        assert_frame_equal(sae.benchmark(fit, targets, **keywords).estimates, expected)
    with pytest.raises(sae.InputError, match="row number"):
        sae.benchmark(fit, 900, weights=data["size"][::-1].reset_index(drop=True))


@pytest.mark.parametrize("method", ["ratio", "additive"])
def test_margins_hold_in_every_draw(sampled, method):
    theta = sae.rake(sampled, MARGINS, method=method).draws["theta"]
    assert_allclose(sums(theta, REGION) / [*BY_REGION.values()], 1, rtol=1e-8)
    assert_allclose(sums(theta, HALF) / [20, 21], 1, rtol=1e-8)


def test_raking_missed_counts_keeps_the_odds_ratio_and_takes_a_negative_cell():
    census, missed = np.array([100, 200, 300, 400]), np.array([[5, 6, 7, 8], [-0.5, 9, 9, 8]])
    fit = made(1 + missed / census, SQUARE | {"census": census})
    margins = {"row": {"a": 10, "b": 17}, "col": {"x": 11, "y": 16}}
    found = census * (sae.rake(fit, margins, weights="census", offset=1).draws["theta"][0] - 1)
    assert_allclose(sums(found, SQUARE["row"]), [[10, 17]] * 2, rtol=1e-8)
    assert_allclose(sums(found, SQUARE["col"]), [[11, 16]] * 2, rtol=1e-8)
    ratio = found / missed
    assert_allclose(ratio[:, 0] * ratio[:, 3], ratio[:, 1] * ratio[:, 2])


def test_a_sum_that_changes_sign_is_refused_and_least_squares_copes():
    draws = np.array([[5, 6, 7, 8], [-2, 1, 9, 8.0]])
    fit, margins = made(draws, SQUARE), {"row": {"a": 10, "b": 17}, "col": {"x": 11, "y": 16}}
    with pytest.raises(sae.InputError, match=r"row a in 1 of 2 draws.*additive"):
        sae.rake(fit, margins)
    sides, sizes = np.array([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0]]), draws.mean(0)
    rates = np.linalg.solve(sides * sizes @ sides.T, ([10, 17, 11] - draws @ sides.T).T)
    assert_allclose(
        sae.rake(fit, margins, method="additive").draws["theta"][0], draws + rates.T @ sides * sizes
    )


@pytest.mark.parametrize(
    ("values", "margins", "message"),
    [
        ([2, 2, 2, 2], {"row": {"a": 4, "c": 4}}, "unknown group.* 'c'.*missing for group.* 'b'"),
        ([2, 2, 2, 2], {"row": {"a": 4, "b": np.nan}}, "missing for group.* 'b'"),
        ([2, 2, 2, 2], {"rows": {"a": 4}}, "Did you mean 'row'"),
        ([2, 2, 2, 2], {"row": {"a": 4, "b": 4}, "col": {"x": 4, "y": 5}}, "disagree.*row a.* 8.*col x.* 9"),
        ([0, 0, 2, 2], {"row": {"a": 4, "b": 4}}, "all zero for row a"),
        ([2, 0, 0, 2], {"row": {"a": 4, "b": 4}, "col": {"x": 3, "y": 5}}, "not converge for row a, row b"),
    ],
)
def test_impossible_margins_are_named(values, margins, message):
    with pytest.raises(sae.InputError, match=message):
        sae.rake(made(values, SQUARE), margins)


def test_rates_above_one_warn_and_totals_follow():
    rates, people = np.array([0.9, 0.5, 0.2, 0.4]), np.array([10, 20, 30, 40])
    with pytest.warns(sae.InputWarning, match=r"above 1 for area\(s\) 1\.") as caught:
        fit = sae.benchmark(made(rates, total=rates * people), 50, weights=people)
    assert fit.warnings == (str(caught[0].message),)
    assert_allclose(fit.estimates["total"], rates * people * 50 / 41)


def test_a_panel_by_period_and_by_group():
    times = pd.to_datetime(["2020-01-01", "2020-02-01"] * 2)
    fit = made([2, 3, 4, 5], SQUARE, area=[1, 1, 2, 2], time=times)
    found = sae.benchmark(fit, {"2020-02-01": 16, "2020-01-01": 3})
    assert_allclose(found.estimates["estimate"], [1, 6, 2, 10])
    targets = dict(zip(zip("aabb", times, strict=True), [3, 4, 5, 6], strict=True))
    assert_allclose(sae.benchmark(fit, targets, by="row").estimates["estimate"], [3, 4, 5, 6])
    with pytest.warns(sae.InputWarning, match="several periods"):
        sae.benchmark(fit, 15)
    cells = pd.DataFrame({"area": [2, 1, 1], "sex": list("ffm"), "n": [5, 1, 3]})
    pieces = sae.split(fit, cells, by="sex", shares="n").estimates
    assert_allclose(pieces["estimate"], [0.5, 1.5, 0.75, 2.25, 4, 5])


def test_a_fit_carries_only_the_rows_behind_its_estimates(milk_model):
    model = milk_model()
    prepared(model).frame = MILK[::-1]
    assert_frame_equal(model.fit()._record.data(), MILK)
    prepared(model).frame = pd.concat([MILK, MILK])
    assert model.fit()._record.data().shape[1] == 0


def test_pieces_add_up_and_survive_a_file(sampled, tmp_path):
    fit = sae.split(
        sae.rake(sampled, MARGINS), CELLS[::-1], by=["sex", "age"], shares="n", weights=SIZE, offset=0.1
    )
    whole = (sae.rake(sampled, MARGINS).draws["theta"] - 0.1) * SIZE
    assert_allclose(fit.draws["theta"], np.kron(whole, [4 / 8, 3 / 8, 1 / 8]))
    assert_allclose(fit.estimates["estimate"], fit.draws["theta"].mean((0, 1)))
    assert fit.estimates["area"][:3].tolist() == ["1/m/1", "1/f/2", "1/f/1"]
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.estimates, fit.estimates)
    assert_frame_equal(loaded.convergence.table, sampled.convergence.table)
    assert "Raked" in repr(loaded) and "Split" in repr(loaded) and len(loaded.settings["adjustments"]) == 2
    assert_frame_equal(loaded._record.data(), fit._record.data())
    assert "adjustments" not in sampled.settings


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (CELLS[3:], r"no row for area\(s\) 1\."),
        (CELLS.replace({"area": {43: 99}}), "'99'"),
        (CELLS.assign(age=1), "more than one row for 1/f/1"),
        (CELLS.assign(n=0), "all zero"),
        (CELLS.assign(n=-1), "negative"),
    ],
)
def test_bad_cells_are_named(classical, cells, message):
    with pytest.raises(sae.InputError, match=message):
        sae.split(classical, cells, by=["sex", "age"], shares="n")


def test_single_precision_draws_meet_the_margins_too():
    record = made([[2, 3, 4, 5], [3, 3, 4, 4]])._record
    fit = sae.Fit(replace(record, draws={"theta": record.draws["theta"].astype("float32")}))
    assert_allclose(sae.benchmark(fit, 14.1).draws["theta"].sum(2), 14.1, rtol=1e-12)
