"""Masked rows of garbage, added to every axis of a model's sample and layout but that of its coefficients."""

import jax
import numpy as np

EXTRA = 3


def padded(tree, coefficients, garbage, wide=None):
    """Masks get False, indices a number that is out of range, and all else ``garbage(shape)``.

    An axis of the length ``wide`` has two rows for each area.
    """

    def pad(leaf):
        leaf = np.asarray(leaf)
        shape = [
            length if length in (1, 2, coefficients) else length + EXTRA * (1 + (length == wide))
            for length in leaf.shape
        ]
        if leaf.dtype.kind == "f":
            whole = np.array(garbage(shape), leaf.dtype)
        else:
            whole = np.full(shape, leaf.dtype.kind != "b" and 10**6, leaf.dtype)
        whole[tuple(map(slice, leaf.shape))] = leaf
        return whole

    return jax.tree.map(pad, tree)


GARBAGE = [
    lambda shape: np.full(shape, np.nan),
    lambda shape: np.full(shape, np.inf),
    lambda shape: np.zeros(shape),
    lambda shape: np.random.default_rng(0).normal(0, 1e6, shape),
]
