"""The floor under a sampler: one normal variate for each stored value, into the host's memory."""

from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import jax
import numpy as np

from sae_jax.engine import devices
from sae_jax.engine.compiled import compiled
from sae_kernels.core.random import Source


def _block(size: int, words: jax.Array) -> jax.Array:
    return Source(jax.random.wrap_key_data(words, impl="threefry2x32"), np.float64).normal((size,))


def normals(count: int) -> tuple[np.ndarray, float]:
    """The variates and their seconds, made as the engine makes draws: in blocks, a thread to each lane."""
    lanes = devices.lanes(None)
    size = 2**18 if lanes[0].platform == "cpu" else 2**22
    programs = [compiled(_block, (size,), (np.zeros(2, np.uint32),), device) for device in lanes]

    def fill(lane: int) -> None:
        with jax.enable_x64(True):
            for block, first in enumerate(range(0, len(shares[lane]), size)):
                part = shares[lane][first : first + size]
                part[:] = np.asarray(programs[lane](np.array([lane, block], np.uint32)))[: len(part)]

    start = perf_counter()
    values = np.empty(count)
    shares = np.array_split(values, len(lanes))
    with ThreadPoolExecutor(len(lanes)) as pool:
        list(pool.map(fill, range(len(lanes))))
    return values, perf_counter() - start
