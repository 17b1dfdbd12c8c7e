from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import sae_jax as sae


@pytest.fixture(scope="module")
def fit():
    return sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se").fit()


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_the_line_regresses_direct_on_model(fit, ax):
    x, y = sae.plots.direct_against_model(fit, ax=ax).lines[1].get_data()
    line = np.polyfit(fit.estimates["estimate"], fit.estimates["direct"], 1)
    np.testing.assert_allclose(y, np.polyval(line, x))


def test_intervals_are_in_order(fit, ax):
    drawn = np.array(sae.plots.intervals(fit, ax=ax).collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(drawn, fit.estimates.sort_values("estimate")[["lower", "upper"]])


def test_model_cvs_are_drawn(fit, ax):
    drawn = sae.plots.cv_by_size(fit, ax=ax).collections[1].get_offsets()[:, 1]
    np.testing.assert_allclose(drawn, fit.estimates["cv"])


def test_equal_sample_sizes_give_way_to_the_direct_errors(fit, ax):
    fit = sae.Fit(replace(fit._record, rows=fit._record.rows.assign(n=10)))
    drawn = sae.plots.cv_by_size(fit, ax=ax).collections[1].get_offsets()[:, 0]
    np.testing.assert_allclose(drawn, fit.estimates["direct_se"])


def test_the_default_thresholds_are_those_of_the_publication_flags(fit, ax):
    limits = [line.get_ydata()[0] for line in sae.plots.cv_by_size(fit, ax=ax).lines]
    assert limits == [0.165, 0.333]
    assert sae.checks.publication_flags(fit, limits).equals(sae.checks.publication_flags(fit))


@pytest.mark.filterwarnings("ignore:.*has no direct estimate")
def test_residuals_stay_with_their_areas_when_one_is_unsampled(ax):
    data = sae.datasets.milk()
    data.loc[2, ["direct", "se"]] = np.nan
    fit = sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se").fit()
    x, y = sae.plots.residuals(fit, ax=ax).collections[0].get_offsets().T
    beta = fit.parameters["estimate"].to_numpy()
    np.testing.assert_allclose(x, beta[0] + np.r_[0, beta[1:4]][data["major_area"].drop(2) - 1])
    np.testing.assert_allclose(y, sae.checks.standardised_residuals(fit))
    assert [line.get_ydata()[0] for line in ax.lines] == [-1.96, 0, 1.96]


@pytest.mark.parametrize("name", ["traces", "ranks", "series"])
def test_plots_that_do_not_apply_say_so(fit, ax, name):
    with pytest.raises(sae.InputError, match=r"this fit has none|no periods"):
        getattr(sae.plots, name)(fit, ax=ax)


@pytest.mark.filterwarnings("error:Glyph")
def test_names_stay_text_and_errors_are_against_the_truth(fit, ax):
    truth = fit.estimates.set_index("area")["estimate"] + 2
    sae.plots.comparison({r"$\frac$": fit, "東京": fit}, truth, ax=ax).figure.draw_without_rendering()
    assert ax.get_xticklabels()[0].get_text() == r"\$\frac\$"
    np.testing.assert_allclose(np.concatenate([line.get_ydata() for line in ax.lines]), 2)


def test_a_map_names_what_fails_to_join(fit, ax):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(i, 0, i + 1, 1) for i in range(3)]
    shapes = geopandas.GeoDataFrame({"area": ["3", "01", "2"]}, geometry=boxes)
    with pytest.warns(sae.InputWarning, match=r"Shape\(s\) 01 .*leading zeros"):
        sae.plots.choropleth(fit, shapes, ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_array(), fit.estimates["estimate"].iloc[[2, 1]])
