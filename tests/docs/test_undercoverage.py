"""What the undercoverage page computes, held against the simulation's truth."""

import re
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from numpy.testing import assert_allclose


@pytest.fixture(scope="module")
def page():
    text, namespace = (Path(__file__).parents[2] / "docs/undercoverage.md").read_text("utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S):
        exec(block, namespace)
    return SimpleNamespace(**namespace)


def test_smoothing_and_elimination_recover_the_simulation(page):
    slope = page.smoothed.regression.coefficients.loc["slope"]
    assert abs(slope["estimate"] - 1.715) < 3 * slope["se"]
    assert {"C(group)", "renters"} <= set(page.chosen.terms) and len(page.chosen.path) > 1


@pytest.mark.parametrize("name", ["province", "group"])
def test_margins_hold_in_the_estimates_and_in_every_draw(page, name):
    cells, target = page.cells, page.margins[name].to_numpy()
    coarse = pd.get_dummies(cells[name]).to_numpy(float) * cells[["census"]].to_numpy()
    fine = pd.get_dummies(page.ages.merge(cells[["cell", name]])[name]).to_numpy(float)
    for sums in (
        (page.raked.estimates["estimate"].to_numpy() - 1) @ coarse,
        (page.raked_posterior.draws["theta"] - 1) @ coarse,
        page.detailed.estimates["estimate"].to_numpy() @ fine,
        page.detailed_posterior.draws["theta"] @ fine,
    ):
        assert_allclose(sums / target, 1, rtol=1e-8)


def test_every_estimate_beats_the_direct_one(page):
    truth = page.cells["truth"]
    for fit in (page.eblup, page.raked, page.posterior, page.raked_posterior):
        assert ((fit.estimates["estimate"] - truth) ** 2).sum() < ((page.cells["direct"] - truth) ** 2).sum()


def test_raked_intervals_hold_their_estimates_and_beat_the_direct_ones(page):
    rows = page.raked_posterior.estimates
    assert ((rows["lower"] < rows["estimate"]) & (rows["estimate"] < rows["upper"])).all()
    assert (rows["upper"] - rows["lower"]).mean() < 2 * 1.96 * rows["direct_se"].mean()
