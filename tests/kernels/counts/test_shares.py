"""Binomial variates, the draws of a population's share, and the limits of its count."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from sae_kernels.core.random import HostSource, Source
from sae_kernels.core.weights import outcome_effect, weighted_sizes
from sae_kernels.counts import share_errors, shares
from sae_kernels.counts.variates import binomial

pytestmark = pytest.mark.usefixtures("x64")
LAWS = [
    (1, 0.3),
    (7, 0.9),
    (19, 0.5),
    (20, 0.5),
    (45, 0.75),
    (1e3, 0.0099),
    (1e3, 0.0101),
    (5e3, 0.2),
    (1e7, 2e-6),
    (1e7, 0.4),
    (1e9, 0.3),
]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_binomial_variates_have_the_binomial_distribution(dtype):
    laws = np.array(LAWS if dtype == "float64" else LAWS[:-1], dtype)
    trials, probability = np.broadcast_to(laws.T[:, None], (2, 200_000, len(laws)))
    drawn = np.asarray(
        jax.jit(lambda *law: binomial(Source(jax.random.key(0), dtype), *law))(trials, probability)
    )
    for counts, (n, p) in zip(drawn.T, laws.astype(float), strict=True):
        edges = np.unique(stats.binom.ppf(np.r_[1e-4, 1e-3, np.linspace(0.01, 0.99, 40), 0.999], n, p))
        edges = edges[edges < n]
        expected = np.diff(np.r_[0, stats.binom.cdf(edges, n, p), 1]) * len(counts)
        found = np.bincount(np.searchsorted(edges, counts), minlength=len(expected))
        assert stats.chisquare(found, expected).pvalue > 1e-4, (n, p)


def test_binomial_variates_at_the_edges_and_under_padding():
    source = Source(jax.random.key(1), "float64")
    found = binomial(source, jnp.array([0.0, 50, 50, 50]), jnp.array([0.4, 0, 1, np.nan]))
    assert_array_equal(found, [0, 0, 50, np.nan])
    trials = np.tile([5.0, 40, 900, 0, 0], (30, 1))
    padded = binomial(Source(jax.random.key(1), "float64").among(jnp.array(3)), trials, 0.4)
    assert_array_equal(padded[:, :3], binomial(Source(jax.random.key(1), "float64"), trials[:, :3], 0.4))


def test_a_share_has_the_moments_of_unlike_people():
    chances = special.expit(np.random.default_rng(0).normal(-0.5, 2, 400))
    asked, others = chances[:100], chances[100:]
    people = shares.people_of(np.array([400.0]), np.array([100.0]), np.array([30.0]), np.zeros(1))
    mean, own, square = (np.full((100_000, 1), x.mean()) for x in (chances, asked, chances**2))
    counts = 400 * shares.draw(HostSource(0), people, mean, own, shares.evenness_of(mean, square))
    assert_allclose(counts, counts.round())
    assert counts.mean() == pytest.approx(30 + others.sum(), abs=0.1)
    assert counts.var() == pytest.approx((others * (1 - others)).sum(), rel=0.05)


def test_the_limits_of_a_count_hold_95_percent_of_its_distribution():
    grid = np.meshgrid([1.0, 4, 30, 500, 1e5], [-4.0, -1.5, 0, 2], [1e-3, 0.3, 1])
    rest, centre, spread = (x.ravel() for x in grid)
    ends = special.expit(centre + 1.96 * spread * np.array([[-1], [1]]))
    lower, upper = np.asarray(share_errors._counts(*map(jnp.asarray, (rest, special.expit(centre), ends))))
    rates = special.expit(centre + spread * stats.norm.ppf((np.arange(2000)[:, None] + 0.5) / 2000))

    def below(count):
        return stats.binom.cdf(count, rest, rates).mean(0)

    assert (below(lower - 1) < 0.032).all() and (below(upper) > 0.968).all()
    assert (below(lower) > 0.01).all() and (below(upper - 1) < 0.99).all()  # and are no wider than need be


def test_weighted_sizes():
    random, area = np.random.default_rng(0), np.repeat(np.arange(400), [1, 2, 3, 10] * 100)
    n = np.bincount(area)
    assert_allclose(weighted_sizes(np.full(len(area), 7.0), area, 401), [*n, 0])
    assert_allclose(weighted_sizes(random.uniform(1, 50, 400)[area], area, 400), n)
    # A share of a fifth, whose ones are half of the sample. Kish's sizes would put it at about 0.3.
    y = random.random(len(area)) < 0.5
    weights = np.where(y, 1.0, 4.0)
    sizes, direct = (
        weighted_sizes(weights, area, 400),
        np.bincount(area, weights * y) / np.bincount(area, weights),
    )
    assert np.average(direct, weights=sizes) == pytest.approx(0.2, abs=0.025)


def test_oversampling_a_rare_outcome_is_worth_more_than_kish_says():
    random, area = np.random.default_rng(0), np.repeat(np.arange(500), 40)
    y = 1.0 * (random.random(len(area)) < 0.5)
    assert outcome_effect(random.uniform(1, 9, 500)[area], y, area, 500) == pytest.approx(1)
    assert outcome_effect(random.uniform(1, 9, len(area)), y, area, 500) == pytest.approx(1, abs=0.01)
    weights = 4 - 3 * y
    direct, kish = np.bincount(area, weights * y) / np.bincount(area, weights), 40 * 2.5**2 / 8.5
    assert outcome_effect(weights, y, area, 500) == pytest.approx(direct.var() * kish / 0.16, rel=0.2)
