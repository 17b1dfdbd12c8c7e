"""The array versions, on the device and in NumPy."""

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from sae_kernels import ensembles


def test_places_are_counts_of_pairs():
    values = np.random.default_rng(0).poisson(2, (30, 9)).astype(float)
    values[0] = 1
    first, last = ensembles.places(values)
    assert_array_equal(first, 1 + (values[:, :, None] > values[:, None]).sum(2))
    assert_array_equal(last, (values[:, :, None] >= values[:, None]).sum(2))


def test_losses_by_hand():
    # The distribution functions differ by 1/3 on [0, 1) and on [4, 7).
    found = ensembles.losses(np.array([2.0, 1, 7]), np.array([0.0, 2, 4]))
    assert_allclose(found, [np.sqrt(14 / 3), np.sqrt(2 / 3), (62 / 3) / 8, 2 / 3])


def test_equal_means_are_not_stretched():
    assert_array_equal(ensembles.stretch(np.full(3, 0.1), 1.0), 0.1)


def test_vmapped_replicates_equal_numpy(x64):
    def replicate(draws, truth):
        goal, stretched = ensembles.triple_goal(draws), ensembles.constrained_bayes(draws)
        return goal, stretched, ensembles.losses(goal.estimate, truth), ensembles.among_smallest(draws, 2)

    rng = np.random.default_rng(1)
    draws, truth = rng.poisson(np.arange(1, 8), (3, 20, 7)).astype(float), rng.normal(4, 2, (3, 7))
    batched = jax.tree.leaves(jax.jit(jax.vmap(replicate))(draws, truth))
    for r in range(3):
        for found, expected in zip(batched, jax.tree.leaves(replicate(draws[r], truth[r])), strict=True):
            assert_allclose(np.asarray(found)[r], expected, rtol=1e-12)
