import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sae_jax as sae
from sae_jax.data import census
from sae_jax.models.base import prepared
from tests.support.models import posterior_warnings

FORMULA = "y ~ kind + x"
TRUE = {"Intercept": -1.0, "kind[T.b]": 0.8, "x": 0.9, "area_variance": 0.4}


def people(rng, area):
    return pd.DataFrame(
        {"area": area, "kind": rng.choice(["a", "b"], len(area)), "x": rng.gamma(4, 0.5, len(area)) - 2}
    )


RNG = np.random.default_rng(1)
POPULATION = people(RNG, np.repeat(np.arange(20)[::-1], 400)).assign(count=RNG.integers(1, 4, 8000))
# Area 0 has no sample, area 1 one respondent, and area 2 only zeros.
SAMPLE = people(RNG, np.repeat(np.arange(20), [0, 1] + [25] * 18))
LOG_ODDS = -1 + 0.8 * (SAMPLE.kind == "b") + 0.9 * SAMPLE.x + RNG.normal(0, 0.6, 20)[SAMPLE.area]
SAMPLE["y"] = (RNG.logistic(size=len(SAMPLE)) < LOG_ODDS) * (SAMPLE.area != 2) * 1
SAMPLE["w"] = RNG.uniform(10, 30, len(SAMPLE))


def model(sample=SAMPLE, formula=FORMULA, **options):
    return sae.Logistic(formula, sample, **{"area": "area", "population": POPULATION} | options)


def by_hand(beta, weights=1):
    p = expit(beta["Intercept"] + beta["kind[T.b]"] * (POPULATION.kind == "b") + beta["x"] * POPULATION.x)
    return (p * weights).groupby(POPULATION.area, sort=False).sum()


@pytest.fixture(scope="module")
def fit():
    return model(population_weights="count").fit()


def test_every_population_area_gets_an_estimate(fit):
    rows = fit.estimates.set_index("area")
    assert list(rows.index) == list(range(19, -1, -1)) and not fit.warnings
    assert ((rows.lower > 0) & (rows.lower < rows.estimate) & (rows.estimate < rows.upper)).all()
    assert list(rows.n[[0, 1, 2]]) == [0, 1, 25] and list(rows.index[~rows.in_sample]) == [0]
    assert rows.se[0] > rows.se[rows.n == 25].max()
    np.testing.assert_allclose(rows.direct[:-1], SAMPLE.groupby("area").y.mean()[::-1])
    size = POPULATION.groupby("area", sort=False)["count"].sum()
    np.testing.assert_allclose(rows[["total", "total_se"]], rows[["estimate", "se"]].mul(size, axis=0))
    synthetic = by_hand(fit.parameters.estimate, POPULATION["count"])
    assert rows.total[0] == pytest.approx(synthetic[0], rel=1e-10)
    assert rows.total[2] < synthetic[2]


def test_a_population_too_large_to_hold_gives_the_same_answers(fit, monkeypatch):
    monkeypatch.setattr(census, "_MOST_CELLS", 100)
    monkeypatch.setattr(census, "_BATCH", 3000)
    with pytest.warns(sae.InputWarning, match="too many distinct cells"):
        streamed = model(population_weights="count")
    assert len(prepared(streamed).layout.population.area) < len(POPULATION) / 5
    found = streamed.fit()
    np.testing.assert_allclose(found.estimates.estimate, fit.estimates.estimate, rtol=1e-9)
    # The condensed population may cost a hundredth of a standard error.
    allowed = fit.estimates.se.min() / 100
    assert 0 < found.settings["condensing_error"] < allowed
    np.testing.assert_allclose(found.estimates.se, fit.estimates.se, atol=allowed)


def test_weights_are_scaled_within_areas_overall_or_not_at_all():
    def sizes(**options):
        arrays = prepared(model(weights="w", **options)).arrays
        return np.bincount(arrays["area_index"], arrays["size"])[::-1]

    raw = SAMPLE.groupby("area").w.sum()
    np.testing.assert_allclose(sizes(), SAMPLE.groupby("area").size())
    np.testing.assert_allclose(sizes(area_effect=False), raw * len(SAMPLE) / raw.sum())
    with pytest.warns(sae.InputWarning, match="inflates the area variance"):
        np.testing.assert_allclose(sizes(weight_scaling="raw"), raw)


def test_the_sample_is_collapsed_to_cells():
    cells = SAMPLE.groupby(["area", "kind"]).y.agg(["sum", "size"])
    arrays = prepared(model(formula="y ~ kind")).arrays
    assert sorted(zip(arrays["total"], arrays["size"], strict=True)) == sorted(map(tuple, cells.to_numpy()))


def test_simulate_draws_from_the_model():
    built = model()
    fixed = built.simulate(TRUE | {"area_variance": 0})
    np.testing.assert_allclose(fixed.truth, (by_hand(TRUE) / 400)[SAMPLE.area])
    p = expit(-1 + 0.8 * (SAMPLE.kind == "b") + 0.9 * SAMPLE.x)
    assert abs((fixed.y - p) @ SAMPLE.x) < 4 * np.sqrt((p * (1 - p)) @ SAMPLE.x**2)
    spread = built.simulate(TRUE | {"area_variance": 25}).query("area > 1").groupby("area")
    assert (spread.y.mean() - spread.truth.mean()).abs().max() < 4 * 0.5 / 5
    assert spread.truth.mean().std() > 0.25


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": SAMPLE.y + 1}, "must be 0 or 1, but is 2"),
        ({"y": 0}, "is 0 in every record"),
        ({"w": SAMPLE.w.where(SAMPLE.area != 1, -1)}, r"'w'.*missing or negative.*area\(s\) 1\."),
        ({"area": SAMPLE.area.replace(3, 33)}, r"area\(s\) 33 .*not in the population"),
        ({"area": SAMPLE.area.map("{:02}".format)}, "leading zeros"),
        ({"y": SAMPLE.y * (SAMPLE.kind == "a")}, r"term\(s\) 'kind' predict.*always 0 where kind is 'b'"),
        ({"y": SAMPLE.x > 0.3}, r"term\(s\) 'x' predict"),
        ({"y": SAMPLE.x + (SAMPLE.kind == "b") > 0.3}, r"term\(s\) 'kind', 'x' predict"),
    ],
)
def test_a_bad_sample_is_refused(changes, message):
    with pytest.raises(sae.InputError, match=message):
        model(SAMPLE.assign(**changes), weights="w")


def test_one_record_is_enough_to_break_separation():
    y = (SAMPLE.x > 0.3) & (SAMPLE.x.rank() != 440)
    assert prepared(model(SAMPLE.assign(y=y), "y ~ x")).arrays["total"].sum() == y.sum()


def test_doubtful_samples_are_warned_of():
    with pytest.warns(sae.InputWarning, match=r"more than sampling error explains, for x \("):
        model(SAMPLE.assign(x=SAMPLE.x + 0.4))
    with pytest.warns(sae.InputWarning, match=r"missing in 25 record\(s\), of area\(s\) 5\."):
        assert prepared(model(SAMPLE.assign(y=SAMPLE.y.where(SAMPLE.area != 5)))).rows.in_sample.sum() == 18


def test_an_improper_posterior_is_refused():
    few = SAMPLE.assign(y=SAMPLE.y * SAMPLE.area.isin([3, 4, 5]))
    with pytest.raises(sae.InputError, match=r"improper: 3 area.*takes 4"):
        model(few).sample()
    assert posterior_warnings(model(few, prior="half-normal")) == []
    ordered = SAMPLE.assign(y=SAMPLE.x > SAMPLE.area / 10 - 1)
    with pytest.raises(sae.InputError, match="improper: 0 area"):
        model(ordered).sample()
    with pytest.raises(sae.InputError, match="No area has both outcomes"):
        model(SAMPLE.assign(y=SAMPLE.area % 2)).fit()


@pytest.mark.slow
def test_the_posterior_agrees_with_the_classical_fit(fit):
    sampled = model(population_weights="count").sample(seed=1)
    assert sampled.convergence.converged
    rows = sampled.estimates
    assert ((rows.estimate - fit.estimates.estimate).abs() < rows.se / 2).all()
    np.testing.assert_allclose(rows.total, rows.estimate * rows.population_size)
