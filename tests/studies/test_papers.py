"""The shipped study files, and the simulated data behind them."""

import numpy as np
import pytest

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_jax.studies import study_file

pytestmark = pytest.mark.filterwarnings(
    "ignore::sae_jax.errors.InputWarning", "ignore::sae_jax.errors.ConvergenceWarning"
)


@pytest.mark.parametrize(
    ("name", "areas", "estimators"), [("you-2022", 117, 8), ("bonnery", 51, 3), ("ardilly", 348, 7)]
)
def test_a_file_reads_and_has_the_papers_size(name, areas, estimators):
    keywords = study_file.read(name)
    assert (len(prepared(keywords["model"]).rows), len(keywords["estimators"])) == (areas, estimators)


def test_the_cities_have_the_papers_bands_of_sample_size():
    n = sae.datasets.simulated_cities()["n"]
    assert [(n >= least).sum() for least in (2, 5, 7)] == [117, 92, 79]


def test_the_zones_agree_with_their_survey():
    zones = sae.datasets.simulated_zones()
    assert zones["n"].sum() == 73_153
    large = zones[zones["n"] > 200]
    scores = (large["direct"] - large["truth"]) / np.sqrt(large["variance"])
    assert abs(scores.std() - 1) < 4 / np.sqrt(2 * len(large))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["you-2022", "bonnery", "ardilly"])
def test_a_file_runs_and_its_models_beat_the_direct_estimates(name):
    summary = sae.study(**study_file.read(name) | {"replicates": 4}).summary
    assert not summary["failed"].any()
    assert summary["rmse"].idxmax() == "direct"
