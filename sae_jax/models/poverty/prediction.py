"""The passes over a census: the empirical best predictor with its bootstrap, and the posterior's draws.

Each is cut into tasks, of one block and a fixed number of worlds, which have their own random variates.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sae_jax.engine.tasks import Arrays, Runner, Task
from sae_jax.models.poverty.census import Block, Census
from sae_jax.results.indicators import Regions
from sae_kernels.core.model import Estimates
from sae_kernels.poverty.worlds import Fitted, Worlds, part

#: The streams of a seed.
SURVEYS, ESTIMATES, ERRORS, DRAWS, TRUTH = range(5)
_WORLDS, _REPLICATES = 256, 64  # in a task
_PAIRS = 2  # of worlds, from which a bootstrap replicate predicts what has no closed form


class Bootstrap(NamedTuple):
    """For each replicate, the true area effects, and the fit to a sample with those effects."""

    effect: np.ndarray
    fitted: Fitted


class _Piece(NamedTuple):
    task: Task
    worlds: slice
    domains: slice


def _pieces(
    census: Census, seed: int, stream: int, count: int, step: int, cost: int, work: Callable[..., Arrays]
) -> Iterator[_Piece]:
    """``work(block, worlds, random)`` over all blocks, and ``count`` worlds that each have a ``cost``."""

    def run(block: range, worlds: slice, device: Any) -> Arrays:
        random = np.random.default_rng([stream, block.start, worlds.start, seed])
        return work(census.block(block, device), worlds, random)

    for block in census.blocks:
        for start in range(0, count, step):
            worlds = slice(start, min(start + step, count))
            name = f"{stream}/{block.start}-{block.stop}/{start}-{worlds.stop}"
            task = Task(name, census.size(block) * (worlds.stop - start) * cost, partial(run, block, worlds))
            yield _Piece(task, worlds, slice(block.start, block.stop))


def _done(
    census: Census, pieces: list[_Piece], runner: Runner, inputs: Any, description: str
) -> Iterator[tuple[_Piece, Arrays]]:
    pieces = sorted(pieces, key=lambda piece: piece.domains.start)  # so that a block is laid out once
    try:
        with census.wanted.tracing():
            results = runner.run("census", [piece.task for piece in pieces], inputs, description)
            yield from zip(pieces, results, strict=True)
    finally:
        census.block.cache_clear()


def _in_order(census: Census, closed: np.ndarray, simulated: np.ndarray) -> np.ndarray:
    places = [[*census.closed, *census.open].index(name) for name in census.wanted.names]
    return np.concatenate([closed, simulated], axis=-1)[..., places]


def _estimates(
    census: Census, fitted: Fitted, simulations: int, block: Block, worlds: slice, random: Any
) -> Arrays:
    """The share of these worlds in the estimates. The first of them bring the closed forms."""
    own, count = part(fitted, slice(None), block.areas), worlds.stop - worlds.start
    closed, simulated = (np.zeros((block.domains, len(names))) for names in (census.closed, census.open))
    if census.closed and worlds.start == 0:
        closed = block.expected(own.marginal(), census.closed)[0]
    if census.open:
        drawn = part(own.drawn(random, -(-count // 2)), slice(count))
        simulated = block.realised(drawn, census.open, random).sum(axis=0) / simulations
    return {"estimate": _in_order(census, closed, simulated)}


def _errors(
    census: Census, fitted: Fitted, bootstrap: Bootstrap, block: Block, worlds: slice, random: Any
) -> Arrays:
    """Each replicate's error, and the sum over replicates of the variance between its pairs of worlds."""
    true = part(fitted.world(bootstrap.effect[worlds]), slice(None), block.areas)
    truth, refitted = (
        block.realised(true, census.wanted.names, random),
        part(bootstrap.fitted, worlds, block.areas),
    )
    closed, pairs = np.empty((*truth.shape[:2], 0)), np.empty((len(truth), _PAIRS, truth.shape[1], 0))
    if census.closed:
        closed = block.expected(refitted.marginal(), census.closed)
    if census.open:
        found = block.realised(refitted.drawn(random, _PAIRS), census.open, random)
        pairs = found.reshape(len(truth), _PAIRS, 2, *found.shape[1:]).mean(axis=2)
    noise = _in_order(census, 0 * closed[0], pairs.var(axis=1, ddof=1).sum(axis=0))
    return {"error": _in_order(census, closed, pairs.mean(axis=1)) - truth, "noise": noise}


@np.errstate(all="ignore")
def predict(
    census: Census, fitted: Fitted, bootstrap: Bootstrap | None, simulations: int, seed: int, runner: Runner
) -> Regions:
    """The empirical best predictor of Molina and Rao (2010), with the MSE of their parametric bootstrap.

    A replicate predicts from a few worlds, and not from all the ``simulations``. The noise that this adds to
    its squared error is measured between them, and is exchanged for that of the estimate itself.
    """
    shape, replicates = (
        (len(census.domains), len(census.wanted.names)),
        0 if bootstrap is None else len(bootstrap.effect),
    )
    work = partial(_estimates, census, fitted, simulations)
    pieces = list(_pieces(census, seed, ESTIMATES, simulations if census.open else 1, _WORLDS, 1, work))
    if bootstrap is not None:
        work, cost = partial(_errors, census, fitted, bootstrap), 2 + 2 * _PAIRS * bool(census.open)
        pieces += _pieces(census, seed, ERRORS, replicates, _REPLICATES, cost, work)
    estimate, noise, errors = np.zeros(shape), np.zeros(shape), np.zeros((max(replicates, 1), *shape))
    for piece, found in _done(census, pieces, runner, (fitted, bootstrap), "Simulating the census"):
        if "estimate" in found:
            estimate[piece.domains] += found["estimate"]
        else:
            errors[piece.worlds, piece.domains] = found["error"]
            noise[piece.domains] += found["noise"] / replicates
    squares = (errors**2).mean(axis=0) if replicates else np.nan * noise
    mse = np.maximum(squares - noise / _PAIRS, squares / 2) + noise / (simulations / 2)
    loadings = np.nan_to_num(errors / np.sqrt(replicates * squares), posinf=0, neginf=0)
    estimate, se = (np.where(np.isfinite(x), x, np.nan) for x in (estimate, np.sqrt(mse)))
    negative = census.family == "none" or bool(fitted.shift.any())
    lower, upper = (
        census.wanted.within_range(x, negative) for x in Estimates.normal(estimate, se, True)[2:4]
    )
    return Regions(estimate, se, lower, upper, np.moveaxis(loadings, 0, -1))


def realise(census: Census, worlds: Worlds, seed: int, stream: int, runner: Runner) -> np.ndarray:
    """(worlds, domains, indicators): the census simulated once in each world."""

    def work(block: Block, rows: slice, random: np.random.Generator) -> Arrays:
        return {"values": block.realised(part(worlds, rows, block.areas), census.wanted.names, random)}

    values = np.empty((len(worlds.beta), len(census.domains), len(census.wanted.names)))
    pieces = list(_pieces(census, seed, stream, len(values), _WORLDS, 1, work))
    for piece, found in _done(census, pieces, runner, worlds, "Simulating the census"):
        values[piece.worlds, piece.domains] = found["values"]
    return values
