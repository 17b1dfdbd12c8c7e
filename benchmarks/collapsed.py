"""sae-jax's collapsed Fay-Herriot sampler in plain NumPy, to show what JAX adds.

log A is proposed from a grid over its marginal posterior and given a Metropolis test; β and θ follow
exactly. The work is done in blocks that fit the cache, with the chains in threads. Each proposal is
weighed over all areas. The grid ends where the density is below exp(−20) of its peak.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import numpy as np
import pandas as pd

from benchmarks.machine import ONE_BLAS_THREAD, cores
from benchmarks.problem import CHAINS, Entrant, Run

_BLOCK_VALUES, _CELLS, _DEPTH, _WARMUP = 2**16, 512, 20.0, 8


class _Areas:
    def __init__(self, data: pd.DataFrame) -> None:
        self.y, self.psi = data["direct"].to_numpy(), data["variance"].to_numpy()
        self.design = np.stack([np.ones(len(data)), data["x"]])
        both = np.vstack([self.design, self.y])
        self.products = np.ascontiguousarray((both[:, None] * both).reshape(-1, len(data)).T)
        self.rows = max(1, _BLOCK_VALUES // len(data))

    def blocks(self, count: int) -> list[slice]:
        return [slice(first, first + self.rows) for first in range(0, count, self.rows)]

    def weigh(self, log_variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each log A, its log density and the Cholesky factor of the weighted products of (X, y)."""
        count, size = len(log_variance), len(self.design) + 1
        variance, sums, logs = np.exp(log_variance), np.empty((count, size**2)), np.empty(count)
        scratch = np.empty((self.rows, len(self.y)))
        for block in self.blocks(count):
            weight = np.add(variance[block, None], self.psi, out=scratch[: len(variance[block])])
            np.matmul(np.reciprocal(weight, out=weight), self.products, out=sums[block])
            logs[block] = np.log(weight, out=weight).sum(axis=1)
        factor = np.linalg.cholesky(sums.reshape(count, size, size))
        pivots = np.diagonal(factor, axis1=1, axis2=2)
        return log_variance + (logs - pivots[:, -1] ** 2) / 2 - np.log(pivots[:, :-1]).sum(axis=1), factor

    def grid(self) -> tuple[np.ndarray, np.ndarray]:
        """The edges of equal cells in log A, and the probability of proposing each."""
        low, high = np.log(self.y.var()) + np.array([-30.0, 10.0])
        for _ in range(2):
            nodes = np.linspace(low, high, 64)
            density = self.weigh(nodes)[0]
            inside = np.flatnonzero(density > density.max() - _DEPTH)
            low, high = nodes[max(inside[0] - 1, 0)], nodes[min(inside[-1] + 1, len(nodes) - 1)]
        edges = np.linspace(low, high, _CELLS + 1)
        density = self.weigh((edges[1:] + edges[:-1]) / 2)[0]
        mass = np.exp(density - density.max())
        return edges, mass / mass.sum()

    def draw_theta(
        self, rng: np.random.Generator, beta: np.ndarray, variance: np.ndarray, out: np.ndarray
    ) -> None:
        for block in self.blocks(len(out)):
            theta = rng.standard_normal(out=out[block])
            shrinkage = variance[block, None] + self.psi
            np.divide(self.psi, shrinkage, out=shrinkage)
            pull = beta[block] @ self.design
            pull -= self.y
            pull *= shrinkage
            shrinkage *= variance[block, None]
            theta *= np.sqrt(shrinkage, out=shrinkage)
            theta += pull
            theta += self.y


def metropolis(log_weight: np.ndarray, log_uniform: np.ndarray) -> np.ndarray:
    """The proposal that an independence chain holds at each step. Only its rare rejections need a loop."""
    held, reached = np.arange(len(log_weight)), 0
    for step in (1 + np.flatnonzero(log_uniform[1:] >= np.diff(log_weight))).tolist():
        if step > reached:
            state = step - 1
            while step < len(held) and log_uniform[step] >= log_weight[step] - log_weight[state]:
                held[step], step = state, step + 1
            reached = step
    return held


def _run(data: pd.DataFrame, draws: int, seed: int) -> Run:
    start = perf_counter()
    areas, length = _Areas(data), math.ceil(draws / CHAINS)
    edges, mass = areas.grid()
    theta, beta = (np.empty((CHAINS, length, size)) for size in (len(data), len(areas.design)))
    variance, steps = np.empty((CHAINS, length)), length + _WARMUP

    def chain(index: int) -> None:
        rng = np.random.Generator(np.random.SFC64([seed, index]))
        cell = rng.choice(_CELLS, steps, p=mass)
        proposal = edges[cell] + (edges[1] - edges[0]) * rng.random(steps)
        density, factor = areas.weigh(proposal)
        held = metropolis(density - np.log(mass[cell]), -rng.standard_exponential(steps))[_WARMUP:]
        factor, variance[index] = factor[held], np.exp(proposal[held])
        right = factor[:, -1, :-1] + rng.standard_normal(beta.shape[1:])
        for j in reversed(range(right.shape[1])):
            beta[index, :, j] = right[:, j] / factor[:, j, j]
            right[:, :j] -= factor[:, j, :j] * beta[index, :, j, None]
        areas.draw_theta(rng, beta[index], variance[index], theta[index])

    with ThreadPoolExecutor(min(cores(), CHAINS)) as pool:
        list(pool.map(chain, range(CHAINS)))
    return Run({"theta": theta, "beta": beta, "area_variance": variance}, perf_counter() - start)


NUMPY = Entrant("NumPy, collapsed", _run, uses_jax=False, environment=ONE_BLAS_THREAD)
