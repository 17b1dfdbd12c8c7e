"""What is drawn for fits with draws and for studies, all built without a sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import sae_jax as sae
from sae_jax.studies.running import run
from tests.analysis.panels import panel_fit
from tests.support.toy_work import Toy


@pytest.fixture
def ax():
    return Figure().add_subplot()


def panel(times, arrays=None, **settings):
    area, time = np.repeat(["a", "b", "c"], len(times)), list(times) * 3
    theta = np.random.default_rng(1).normal(np.arange(len(area)), 4, (2, 100, len(area)))
    return panel_fit(area, time, np.arange(len(area)) + 0.5, {"theta": theta}, arrays, **settings)


def texts(labels):
    return [label.get_text() for label in labels]


@pytest.mark.filterwarnings("error::sae_jax.InputWarning")
@pytest.mark.parametrize(
    ("times", "step"),
    [([2001, 2002, 2005], None), (["Nov 2004", "Dec 2004", "Mar 2005"], None), ([0, 5, 20], 5)],
)
def test_a_series_breaks_at_periods_that_the_whole_fit_lacks(ax, times, step):
    fit = panel(times, time_step=step)
    own = fit.estimates[3:6]
    sae.plots.series(fit, "b", ax=ax)
    for line, name in zip(ax.lines, ["estimate", "direct"], strict=True):
        assert_array_equal(line.get_xdata(), range(5))
        assert_allclose(line.get_ydata(), np.insert(own[name].to_numpy(), 2, [np.nan, np.nan]))
    assert_array_equal(ax.get_xticks(), [0, 1, 4])
    assert texts(ax.get_xticklabels()) == list(map(str, times))
    band, lone = ax.collections
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(own[["lower", "upper"]][:2]))
    assert_allclose(lone.get_segments(), [[[4, own["lower"].iloc[2]], [4, own["upper"].iloc[2]]]])


@pytest.mark.parametrize("split", [False, True])
def test_kept_periods_stay_on_the_models_grid(ax, split):
    """By themselves, these two months would pass for consecutive quarters."""
    arrays = {"period_index": np.tile(np.arange(4), 3), "kept": np.array([0, 3, 4, 7, 8, 11])}
    fit = panel(pd.to_datetime(["2005-01-01", "2005-04-01"]), arrays)
    if split:
        cells = pd.DataFrame({"area": list("aabbcc"), "sex": list("fmfmfm"), "n": 1})
        fit = sae.split(fit, cells, by="sex", shares="n")
    sae.plots.series(fit, "a/f" if split else "a", ax=ax)
    assert_array_equal(np.isfinite(ax.lines[0].get_ydata()), [True, False, False, True])


def test_the_default_period_is_the_latest_whatever_the_order_of_the_rows(ax):
    fit = panel(["Jan 2005", "Apr 2005", "Feb 2005"])
    assert sae.plots.intervals(fit, ax=ax).get_title() == "Period Apr 2005"


@pytest.mark.parametrize("time", [None, 1])
def test_ranks_are_those_of_triple_goal_even_with_ties(ax, time):
    record = panel([1, 2])._record
    fit = sae.Fit(replace(record, draws={"theta": (record.draws["theta"] / 4).round()}))
    expected = sae.triple_goal(fit, time=time or 2).sort_values("expected_rank")
    bars, points = sae.plots.ranks(fit, time=time, ax=ax).collections
    assert_allclose(points.get_offsets()[:, 0], expected["expected_rank"])
    assert_array_equal(np.array(bars.get_segments())[:, :, 0], expected[["rank_lower", "rank_upper"]])
    assert texts(ax.get_yticklabels()) == list(expected["area"])


def test_traces_show_variances_first_and_the_theta_whose_chains_disagree():
    record, rng = panel([1, 2])._record, np.random.default_rng(2)
    theta, beta, variance = rng.normal(size=(2, 100, 6)), rng.normal(size=(2, 100, 2)), rng.random((2, 100))
    theta[0, :, 3] += 5
    draws, labels = {"theta": theta, "beta": beta, "A": variance}, {"beta": ["one", "x"], "A": ["A"]}
    axes = sae.plots.traces(sae.Fit(replace(record, draws=draws, labels=labels)), ax=Figure().subplots(4))
    assert [one.get_title() for one in axes] == ["A", "one", "x", "θ of b 2"]
    drawn = [[line.get_ydata() for line in one.lines] for one in axes]
    assert_array_equal(drawn, [variance, beta[..., 0], beta[..., 1], theta[..., 3]])


@pytest.mark.parametrize("metric", ["rmse", "bias"])
def test_a_study_shows_each_scenario_with_its_monte_carlo_error(ax, metric):
    result = run(Toy(size=100))
    sae.plots.study(result, metric=metric, ax=ax)
    assert texts(ax.get_legend().get_texts()) == ["case 0", "case 1"]
    summary = result.summary[[metric, f"{metric}_mcse"]].to_numpy()
    assert (summary > 0).all()
    for (point, _, (bar,)), (value, error) in zip(ax.containers, summary, strict=True):
        assert_allclose(point.get_xdata().astype(float), value)
        assert_allclose(bar.get_segments()[0][:, 0], [value - 1.96 * error, value + 1.96 * error])
