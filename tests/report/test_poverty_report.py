import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae
from tests.support.households import model, wide

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")


@pytest.fixture(scope="module")
def fit():
    return model(transform="box-cox", indicators=["headcount", "gini"]).fit(simulations=8, bootstrap=8)


@pytest.fixture
def shapes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i % 6, i // 6, i % 6 + 1, i // 6 + 1) for i in range(24)]
    return geopandas.GeoDataFrame({"area": range(1, 25)}, geometry=boxes)


def test_a_map_shows_the_indicator_that_is_named(fit, shapes):
    ax = sae.plots.choropleth(fit, shapes, indicator="gini")
    assert ax.get_title() == "gini"
    assert_allclose(ax.collections[0].get_array(), wide(fit)[:, 1])
    with pytest.raises(sae.InputError, match="Choose among headcount, gini"):
        sae.plots.choropleth(fit, shapes)


def test_the_plots_of_the_model_show_its_choice_and_its_residuals(fit):
    x, y = sae.plots.transform(fit).lines[0].get_data()
    assert x[np.argmax(y)] == pytest.approx(fit.parameters.loc["lambda", "estimate"]) and y.max() == 0
    units, areas = (ax.collections[0].get_offsets() for ax in sae.plots.normality(fit))
    assert len(areas) == 20 and np.polyfit(*units.T, 1) == pytest.approx([1, 0], abs=0.1)
    with pytest.raises(sae.InputError, match="no parameter to choose"):
        sae.plots.transform(model().fit(simulations=1, bootstrap=0))


@pytest.mark.slow
def test_the_report_has_each_indicator_and_the_checks_of_the_model(fit, shapes, tmp_path):
    sae.write_report(fit, tmp_path / "report.html", boundaries=shapes)
    page = (tmp_path / "report.html").read_text()
    assert "It failed with" not in page
    drawn = set(re.findall(r'<img[^>]*alt="([^"]*)"', page))
    maps = {f"Map of {what}: {name}" for what in ("estimates", "CVs") for name in ("headcount", "gini")}
    assert maps | {"Normality of the residuals", "Choice of the transform"} <= drawn
    assert all(text in page for text in ("Publication flags: gini", "Covariate means", "poverty line 15"))


def test_the_workbook_has_the_indicators_and_the_checks(fit, tmp_path):
    sae.write_excel(fit, tmp_path / "map.xlsx")
    sheets = pd.read_excel(tmp_path / "map.xlsx", sheet_name=None, engine="calamine")
    assert list(sheets["Estimates"]["indicator"]) == list(fit.estimates["indicator"])
    assert_allclose(sheets["Estimates"]["estimate"], fit.estimates["estimate"])
    assert_allclose(sheets["Normality"]["skewness"], sae.checks.normality(fit)["skewness"])
