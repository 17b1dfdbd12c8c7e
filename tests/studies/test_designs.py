"""Samples of a finite population, against the probabilities and variances of sampling theory."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sae_jax as sae
from sae_jax.design_based.designs import read_design
from sae_kernels.core.random import Source
from sae_kernels.design_based import sampling
from sae_kernels.design_based.variance import total_variance
from tests.support.populations import AREAS, DESIGNS, UNITS

pytestmark = pytest.mark.usefixtures("x64")
AREA, REPLICATES = UNITS["county"].to_numpy() - 101, 4000


def design_of(name):
    options = dict(DESIGNS[name])
    if isinstance(options["sample_size"], float):
        options["sample_size"] = round(options["sample_size"] * len(UNITS))
    return options


def proportional(sizes, wanted):
    """min(1, λ·size), with λ found by bisection."""
    low, high = 0.0, 1 / sizes.min()
    for _ in range(200):
        middle = (low + high) / 2
        low, high = (middle, high) if np.minimum(1, middle * sizes).sum() < wanted else (low, middle)
    return np.minimum(1, high * sizes)


def probabilities(sample_size, strata=None, clusters=None, cluster_size=None, size=None):
    chance = pd.Series(np.nan, UNITS.index)
    for label, units in UNITS.groupby(strata) if strata else [(None, UNITS)]:
        wanted = sample_size[label] if isinstance(sample_size, dict) else sample_size
        member = units[clusters] if clusters else units.index.to_series()
        held = member.value_counts()
        first = proportional(units[size].groupby(member).sum() if size else 0.0 * held + 1, wanted)
        chance[units.index] = member.map(first * np.minimum(1, (cluster_size or np.inf) / held))
    return chance.to_numpy()


def over_replicates(function):
    return jax.device_get(jax.jit(jax.vmap(function))(jax.random.split(jax.random.key(0), REPLICATES)))


@functools.cache
def samples(name):
    """Which units each sample has, their weights, and its estimate of a total with that of its variance."""
    design = read_design(UNITS, AREA, **DESIGNS[name])
    arrays, y = jax.device_put((design, (UNITS["y"] - 19).to_numpy()[design.row]))

    def one(key):
        place, real = arrays.select(Source(key, "float64"))
        terms, area = real * arrays.weight[place] * y[place], arrays.area[place]
        variance = total_variance(terms, area, 20, arrays.stages(place, real))
        return arrays.row[place], real, jax.ops.segment_sum(terms, area, 20), variance

    row, real, total, variance = over_replicates(one)
    drawn, weights = np.zeros((REPLICATES, len(UNITS)), int), np.empty(len(UNITS))
    np.add.at(drawn, (np.arange(REPLICATES)[:, None], row), real)
    weights[design.row] = design.weight
    return drawn, weights, total, variance


@pytest.mark.parametrize("name", DESIGNS)
def test_units_are_drawn_with_their_probabilities_and_weighted_by_them(name):
    (drawn, weights, *_), chance = samples(name), probabilities(**design_of(name))
    assert drawn.max() == 1
    np.testing.assert_allclose(weights * chance, 1, rtol=1e-8)
    low, high = stats.binom.interval(1 - 1e-3 / len(UNITS), REPLICATES, chance)
    assert ((low <= drawn.sum(0)) & (drawn.sum(0) <= high)).all()
    if name == "by size":
        assert (chance == 1).sum() == 2


@pytest.mark.parametrize("name", DESIGNS)
def test_every_sample_has_the_size_asked_for(name):
    options, drawn = design_of(name), pd.DataFrame(samples(name)[0][:200].T)
    stratum = UNITS[options["strata"]] if "strata" in options else pd.Series(0, UNITS.index)
    by_member = drawn.groupby([stratum, UNITS["village"] if "clusters" in options else UNITS.index])
    taken, whole = by_member.sum(), by_member.size().clip(upper=options.get("cluster_size"))
    assert (taken.eq(whole, axis=0) | (taken == 0)).all(axis=None)
    counts = (taken > 0).groupby(level=0).sum()
    assert counts.eq(pd.Series(options["sample_size"], counts.index), axis=0).all(axis=None)


def test_pairs_in_a_simple_sample_are_all_as_likely():
    drawn, count = samples("simple")[0][:, :120].astype(float), len(UNITS)
    pairs = (drawn.T @ drawn)[np.triu_indices(120, 1)]
    low, high = stats.binom.interval(1 - 1e-3 / len(pairs), REPLICATES, 150 * 149 / count / (count - 1))
    assert low <= pairs.min() and pairs.max() <= high


@pytest.mark.parametrize("name", DESIGNS)
def test_totals_and_their_variances_are_unbiased(name):
    """Brewer's variance, for unequal probabilities, is an approximation within a few percent."""
    _, _, total, variance = samples(name)
    errors = total - (UNITS["y"] - 19).groupby(AREA).sum().to_numpy()
    assert (abs(errors.mean(0)) < 4.5 * errors.std(0) / REPLICATES**0.5).all()
    gaps = ((variance - errors**2) / errors.var(0)).mean(1)
    assert abs(gaps.mean()) < 4 * gaps.std() / REPLICATES**0.5 + 0.03 * ("size" in DESIGNS[name])


@pytest.mark.filterwarnings("ignore::sae_jax.errors.InputWarning")
@pytest.mark.parametrize("name", ["simple", "stratified", "clusters"])
def test_direct_estimates_are_those_of_sae_direct(name):
    options, design = DESIGNS[name], read_design(UNITS, AREA, **DESIGNS[name])
    population = sampling.Population(design, UNITS["y"].to_numpy()[design.row], AREAS["y"], AREAS["people"])
    sample, drawn = jax.jit(sampling.draw)(jax.random.key(1), jax.tree.map(np.asarray, population))
    keywords = {key: options.get(key) for key in ("strata", "clusters")}
    units = UNITS.assign(fraction=probabilities(**options)).iloc[drawn.unit[drawn.answered]]
    found = sae.direct("y", units, area="county", fpc="fraction", covariates=AREAS[["county"]], **keywords)
    np.testing.assert_allclose(sample.direct, found["direct"], rtol=1e-12)
    np.testing.assert_allclose(sample.variance, found["variance"].where(found["degrees"] > 0), rtol=1e-9)
    np.testing.assert_array_equal(drawn.n, found["n"])


def drawn_once(**options):
    design = read_design(UNITS, AREA, cluster_size=8, **options)
    population = sampling.Population(design, UNITS["y"].to_numpy()[design.row], AREAS["y"], AREAS["people"])
    sample, drawn = jax.jit(sampling.draw)(jax.random.key(1), jax.tree.map(np.asarray, population))
    return sample.variance, drawn.degrees, UNITS.iloc[drawn.unit[drawn.answered]].groupby("county")


def test_an_area_that_is_a_cluster_has_the_variance_of_a_simple_sample():
    variance, degrees, by_area = drawn_once(clusters="county", sample_size=9)
    n, size = by_area.size(), AREAS.set_index("county")["people"]
    expected = by_area["y"].var() * (1 / n - 1 / size)
    np.testing.assert_allclose(variance, expected, rtol=1e-9)
    np.testing.assert_array_equal(degrees[expected.to_numpy() > 0], 7)


def test_one_of_an_areas_several_clusters_gives_it_no_variance():
    variance, _, by_area = drawn_once(clusters="village", sample_size=22)
    sampled = by_area["village"].nunique().reindex(AREAS["county"], fill_value=0).to_numpy()
    several = (UNITS.groupby("county")["village"].nunique() > 1).to_numpy()
    assert (several & (sampled == 1)).any()
    np.testing.assert_array_equal(np.isnan(variance)[several], sampled[several] < 2)


def test_a_size_that_a_clusters_units_repeat_is_the_clusters_own():
    units = UNITS.assign(dwellings=UNITS["village"] + 10)
    design = read_design(units, AREA, 5, clusters="village", size="dwellings")
    expected = 5 * units["dwellings"] / (units["village"].unique() + 10).sum()
    np.testing.assert_allclose(design.probability, expected[design.row], rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster_size": 3}, "give `clusters` too"),
        ({"clusters": "village"}, "counts clusters, not units"),
        ({"clusters": "town"}, "town"),
        ({"clusters": "village", "sample_size": 5, "cluster_size": 0}, "cluster_size"),
        ({"size": "x"}, "not positive in data row"),
        ({"size": "kind"}, "kind"),
        ({"strata": "kind", "sample_size": {"a": 0, "b": 0}}, "0 in every stratum"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(sae.InputError, match=message):
        read_design(UNITS, AREA, **{"sample_size": 100} | options)
