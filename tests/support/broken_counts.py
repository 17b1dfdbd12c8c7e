"""A broken sampler for counts, which the checks must catch."""

from dataclasses import replace

import jax.numpy as jnp

from sae_kernels.counts import tuned


def drop_the_jacobian(monkeypatch):
    ratio = tuned._effects_ratio
    monkeypatch.setattr(
        tuned,
        "_effects_ratio",
        lambda new, old, xi: ratio(new, old, xi) - jnp.log(new.spread / old.spread),
    )
    # A kernel that no compiled program stands for yet.
    monkeypatch.setattr(tuned, "kernel", replace(tuned.kernel, init=lambda *a: tuned.init(*a)))
