import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz

import sae_jax as sae

LAGS = [0.48, 0.31, 0.21, 0.16, 0.11]
IDS = {"area": "area", "time": "month", "time_step": "month"}


def wide(areas, count, lags=LAGS):
    """Replicates about very different levels, with very different errors, in shuffled rows."""
    random, periods = np.random.default_rng(0), len(lags) + 1
    errors = np.linalg.cholesky(toeplitz([1, *lags])) @ random.normal(size=(areas, periods, count))
    values = errors * random.lognormal(size=(areas, periods, 1)) + 50 * random.random((areas, periods, 1))
    frame = pd.DataFrame(values.reshape(-1, count)).add_prefix("r")
    months = [f"2005-{month + 1:02}" for month in range(periods)]
    ids = {"area": np.repeat(range(areas), periods), "month": months * areas}
    return frame.assign(**ids).sample(frac=1, random_state=0), list(frame)


@pytest.mark.parametrize(("areas", "count"), [(6000, 4), (4000, 6), (100, 200)])
def test_estimates_are_unbiased_across_a_gap(areas, count):
    frame, names = wide(areas, count)
    found = sae.lag_correlations(frame[frame["month"] != "2005-03"], **IDS, replicates=names)
    pairs = np.array([3, 2, 2, 2, 1])
    assert (abs(found - LAGS) < 4 / np.sqrt(areas * pairs * (count - 2))).all()


def test_long_form_and_jackknife_scaling_give_the_same():
    frame, names = wide(20, 8)
    frame.loc[3, "r2"], frame.loc[7, names] = np.nan, 0.1
    long = frame.melt(["area", "month"]).dropna().assign(value=lambda rows: 3 - rows["value"] / 7)
    found = sae.lag_correlations(long, **IDS, replicate="variable", estimate="value", lags=3)
    assert_allclose(found, sae.lag_correlations(frame, **IDS, replicates=names)[:3])


def test_a_set_that_is_not_positive_definite_is_shrunk():
    frame, names = wide(50, 60, [0.9, 0.8])
    raw = sae.lag_correlations(frame, **IDS, replicates=names)
    with pytest.warns(sae.InputWarning, match="positive definite over 24 periods"):
        cured = sae.lag_correlations(frame, **IDS, replicates=names, periods=24)
    assert_allclose(np.linalg.eigvalsh(toeplitz([1, *cured, *[0] * 21]))[0], 0.01)
    assert_allclose(cured[0] / cured[1], raw[0] / raw[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": None}, "either"),
        ({"estimate": "r0"}, "either"),
        ({"replicates": "r0"}, "3 or more"),
        ({"replicates": ["r0", "r1", "r9"]}, "r9"),
        ({"lags": 6}, r"lag\(s\) 6"),
        ({"lags": 0}, "whole number"),
        ({"area": None}, "repeat"),
    ],
)
def test_bad_input(options, message):
    frame, names = wide(3, 4)
    with pytest.raises(sae.InputError, match=message):
        sae.lag_correlations(frame, **IDS | {"replicates": names} | options)
