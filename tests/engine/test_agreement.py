"""The check that two runs have the same posterior means."""

import numpy as np
import pytest

from sae_jax.engine.agreement import Scales, agreement, posterior_means
from sae_jax.engine.settings import Job

SHAPE = (4, 2500)


def verdict(first, second, **job):
    scales = Scales(Job(None, None, 1, 0, **job), first)
    return agreement(scales.means(second), scales.means(first))


def test_the_gap_is_in_standard_errors_of_the_difference():
    first, second = np.random.default_rng(0).normal(size=(2, *SHAPE, 20))
    assert verdict({"theta": first}, {"theta": second})[0]
    second[..., 7] += 0.5
    agrees, gap = verdict({"theta": first}, {"theta": second})
    assert not agrees and gap == pytest.approx(0.5 / np.sqrt(2 / 10_000), rel=0.15)


def test_a_shift_is_found_in_a_quantity_that_has_no_mean():
    first, second, shifted = np.random.default_rng(1).standard_cauchy((3, *SHAPE, 3)) * 1e6
    shifted[..., 1] += 5e5
    heavy = {"beta": np.array(True)}
    assert verdict({"beta": first}, {"beta": second}, heavy=heavy)[0]
    assert not verdict({"beta": first}, {"beta": shifted}, heavy=heavy)[0]
    assert verdict({"beta": first}, {"beta": shifted})[0]  # plain means are blind to it


def test_a_factor_is_found_in_a_variance_that_has_no_mean():
    first, second = 1 / np.random.default_rng(2).gamma(0.5, size=(2, *SHAPE))
    positive = frozenset({"v"})
    assert verdict({"v": first}, {"v": second}, positive=positive)[0]
    assert not verdict({"v": first}, {"v": 1.5 * second}, positive=positive)[0]
    assert verdict({"v": first}, {"v": 1.5 * second})[0]


def test_an_exact_area_may_differ_by_rounding_and_another_constant_may_not():
    first, second = np.random.default_rng(3).normal(size=(2, *SHAPE, 3))
    first[..., 1] = second[..., 1] = 0.1
    assert verdict({"theta": first}, {"theta": second[:, ::3]})[0]
    second[..., 1] = np.float32(0.1)
    assert verdict({"theta": first}, {"theta": second}, exact=(1,))[0]
    assert verdict({"theta": first}, {"theta": second}) == (False, np.inf)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_draw_that_is_not_finite_never_agrees(value):
    first, second = np.random.default_rng(4).normal(size=(2, *SHAPE, 2))
    second[0, 5, 1] = value
    assert not agreement(posterior_means(first), posterior_means(second))[0]
