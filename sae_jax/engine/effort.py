"""Which work is worth optimised code.

Optimising takes seconds, for each exact shape. Short work is done sooner on quickly compiled code at padded
shapes, which the next table can use too. The choice follows from the model and the options, and never from
the clock or the cache, so the same call gives the same numbers.
"""

import math
from typing import Any

import jax
import numpy as np

from sae_jax.engine.blocks import block_length
from sae_jax.engine.settings import Job, Settings
from sae_kernels.core.padding import area_bucket, coefficient_bucket

#: Draws of each chain. Whoever asks for this many is taken to want the sampler at its fastest.
_LONG = 1000
#: Variates of all chains. Past this many, quick code has lost about the time that optimising takes.
_QUICK_VARIATES = 2 * 10**7
#: How much less a variate loses in a costly job, whose code is a little optimised.
_BRISKER = 3
#: Entries of its data, and of the designs of all its bootstrap's replicates, up to which a fit is short.
_QUICK_ENTRIES, _QUICK_REFITTED = 10**5, 2**21


def is_short(data: Any, refitted: int) -> bool:
    """Of a fit without MCMC."""
    entries = sum(np.size(leaf) for leaf in jax.tree.leaves(data))
    return entries <= _QUICK_ENTRIES and refitted <= _QUICK_REFITTED


def short_fit(data: Any, areas: int, coefficients: int, replicates: int) -> dict[int, int]:
    """For a fit without MCMC, the real length of each padded one. It is empty if the fit is long."""
    m, p = area_bucket(areas), coefficient_bucket(coefficients)
    return {m: areas, p: coefficients} if p < m and is_short(data, m * p * replicates) else {}


def first_draws(settings: Settings) -> int:
    """The length at which the chains are first judged."""
    enough = max(500, math.ceil(1.4 * settings.min_ess / settings.chains))
    return settings.draws or min(enough, settings.max_draws)


def quick_blocks(job: Job, settings: Settings) -> int:
    """How many blocks run on quick code before optimised code takes over. 0 says none, and no padding."""
    if job.padded is None or (settings.draws or 0) >= _LONG:
        return 0
    steps = block_length(job.width, settings.thin) * settings.thin
    blocks = _QUICK_VARIATES * (_BRISKER if job.costly else 1) // (settings.chains * job.width * steps)
    warmup = job.warmup if settings.warmup is None else settings.warmup
    likely = settings.draws or min(2 * first_draws(settings), settings.max_draws)
    return blocks if blocks * steps >= warmup + likely * settings.thin else 0
