"""Direct estimates from replicate weights, and from several stages of sampling."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sae_jax as sae

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")
NAMES = [f"w{number}" for number in range(1, 9)]


def replicated():
    """The first replicate empties area c, and the second has a negative weight."""
    random = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"area": list("aaaaaaaabbbbbbcc"), "y": random.normal(size=16), "w": random.uniform(5, 9, 16)}
    )
    frame[NAMES] = frame[["w"]].to_numpy() * random.uniform(0.3, 1.7, (16, 8))
    frame.loc[14:, "w1"], frame.loc[0, "w2"] = 0, -1
    return frame


def direct(frame=None, **options):
    options = {"weights": "w", "replicate_weights": r"w\d", "replicate_method": "brr"} | options
    return sae.direct("y", replicated() if frame is None else frame, area="area", **options)


@pytest.mark.parametrize("centre", ["full", "mean"])
@pytest.mark.parametrize(
    ("options", "scale"),
    [
        ({}, 1 / 8),
        ({"replicate_method": "fay", "fay": 0.3}, 1 / 8 / 0.49),
        ({"replicate_method": "jackknife", "replicate_weights": NAMES}, 7 / 8),
        ({"replicate_method": "bootstrap"}, 1 / 7),
        ({"replicate_method": "successive-differences"}, 1 / 2),
        ({"replicate_scale": 0.3}, 0.3),
        ({"replicate_method": None, "replicate_scale": list(range(1, 9))}, np.arange(1, 9)),
    ],
)
def test_replicate_variances(options, scale, centre):
    frame, table = replicated(), direct(**options, replicate_centre=centre)
    each = (
        frame[NAMES].mul(frame["y"], axis=0).groupby(frame["area"]).sum() / frame.groupby("area")[NAMES].sum()
    )
    middle = each.mean(axis=1) if centre == "mean" else table["direct"].to_numpy()
    assert_allclose(table["variance"], (scale * each.sub(middle, axis=0) ** 2).sum(axis=1))
    assert table["degrees"].tolist() == [7, 5, 1]


def test_equal_responses_have_no_variance_and_a_missing_one_needs_no_replicates():
    frame = replicated()
    frame.loc[8:13, "y"], frame.loc[0, ["y", "w3"]] = 0.1, np.nan
    table = direct(frame)
    assert table["se"][1] == 0 and table["se"][0] == direct(frame[1:])["se"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicate_weights": "w1"}, "names 1 column"),
        ({"replicate_weights": "rep.*"}, "names 0 column"),
        ({"replicate_weights": "w("}, "no regular expression"),
        ({"replicate_weights": "w.*"}, "includes 'w'"),
        ({"replicate_weights": ["w1", "w1"]}, "more than once"),
        ({"replicate_weights": ["w1", "other"]}, "'other'"),
        ({"replicate_weights": None}, "no meaning without"),
        ({"replicate_method": None}, "needs replicate_method"),
        ({"replicate_method": "jk1"}, "replicate_method must be"),
        ({"replicate_method": "fay"}, "needs fay"),
        ({"replicate_method": "fay", "fay": 1}, "needs fay"),
        ({"fay": 0.5}, "goes with"),
        ({"replicate_scale": [1, 2]}, "2 values.*8 replicate"),
        ({"replicate_scale": -1}, "positive"),
        ({"replicate_centre": "median"}, "replicate_centre"),
        ({"weights": None}, "needs `weights`"),
        ({"clusters": "area"}, "stands in for the design"),
        ({"deff": 2}, "stands in for the design"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(sae.InputError, match=message):
        direct(**options)


def test_bad_replicates():
    with pytest.raises(sae.InputError, match=r"'w4' is missing in data row.* 2"):
        direct(replicated().assign(w4=lambda x: x["w4"].mask(x.index == 1)))
    with pytest.warns(sae.InputWarning, match="factors"):
        direct(replicated().assign(w=100.0))


def test_three_stages_give_an_unbiased_variance():
    """Over all samples of 2 of 3 at each stage. The ids repeat from one cluster to the next."""
    values, pairs = (
        np.random.default_rng(1).normal(size=(3, 3, 3)).cumsum(0),
        list(itertools.combinations(range(3), 2)),
    )
    seconds = [
        [(b, c) for b, pair in zip(chosen, within, strict=True) for c in pair]
        for chosen in pairs
        for within in itertools.product(pairs, repeat=2)
    ]
    samples = [
        [(a, *rest) for a, own in zip(chosen, within, strict=True) for rest in own]
        for chosen in pairs
        for within in itertools.product(seconds, repeat=2)
    ]
    frame = pd.DataFrame(np.concatenate(samples), columns=list("abc")).assign(size=3)
    frame = frame.assign(area=frame.index // 8, y=values[frame["a"], frame["b"], frame["c"]])
    table = sae.direct("y", frame, area="area", strata="area", clusters=list("abc"), fpc=["size"] * 3)
    assert table["variance"].mean() == pytest.approx(table["direct"].var(ddof=0))
    assert_allclose(table["weight_sum"], 27)


def test_the_stages_are_checked():
    frame = replicated().assign(psu=np.arange(16) // 3, unit=range(16), psus=10, units=4)

    def staged(**options):
        return sae.direct(
            "y", frame, area="area", **{"clusters": ["psu", "unit"], "fpc": ["psus", "units"]} | options
        )

    assert_allclose(staged(fpc=None)["se"], staged(clusters="psu", fpc=None)["se"])
    with pytest.warns(sae.InputWarning, match="Clusters 5 have one sampled unit"):
        staged()
    for options, message in [
        ({"fpc": "psus"}, "2 stage.*1 by `fpc`"),
        ({"fpc": ["psus", "w"]}, "varies within clusters"),
        ({"lonely_psu": "fail"}, "Clusters 5"),
    ]:
        with pytest.raises(sae.InputError, match=message):
            staged(**options)
