"""Chains, vmapped in groups, with a thread and a device for each group."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import reduce
from operator import add, itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sae_jax.engine import devices
from sae_jax.engine.compiled import compiled
from sae_jax.engine.settings import Job, Settings
from sae_jax.engine.store import NARROW
from sae_kernels.elementary import log
from sae_kernels.kernel import Kernel

_BLOCK_VALUES = 2**17  # a chain's variates for one block stay about the size of a core's cache
Arrays = dict[str, np.ndarray]
Receiver = Callable[[slice, int, Arrays, Arrays, Arrays], None]


def derive_key(seed: Array, path: Array) -> Array:
    """Fold (replicate, chain, block) into the seed. Block 0 is the start."""
    root = jax.random.key(seed, impl="threefry2x32")
    return lax.scan(lambda key, index: (jax.random.fold_in(key, index), None), root, path)[0]


def block_length(width: int, thin: int) -> int:
    """Draws in a block. It depends on the model alone, so that the draws do not depend on the machine."""
    steps = 2 ** int(np.clip(round(math.log2(_BLOCK_VALUES / width)), 3, 9))
    return max(1, steps // thin)


def _start(kernel: Kernel, seed: Array, paths: Array, data: Any) -> tuple[Any, Any]:
    """The prepared data, and the starting states of each group in ``paths`` (groups, chains, 3)."""
    prepared = kernel.prepare(data)
    states = lax.map(jax.vmap(lambda path: kernel.init(derive_key(seed, path), prepared)), paths)
    return prepared, [jax.tree.map(itemgetter(group), states) for group in range(len(paths))]


def _sums(values: Array) -> tuple[Array, Array]:
    """The sum and sum of squares (columns,) of draws about the first, taken while they are in the cache."""
    flat = values.reshape(len(values), -1)
    # Rows added one by one fuse into a vector loop, and a long reduction does not.
    gaps = [(part - flat[0]).astype(jnp.float64) for part in jnp.split(flat, math.gcd(len(flat), 16))]
    return reduce(add, gaps).sum(0), reduce(add, [gap**2 for gap in gaps]).sum(0)


def _block(
    kernel: Kernel,
    positive: frozenset[str],
    draws: int,
    thin: int,
    seed: Array,
    paths: Array,
    states: Any,
    data: Any,
) -> Any:
    def one_chain(path: Array, state: Any) -> Any:
        state, drawn, info = kernel.run(derive_key(seed, path), state, data, draws, thin)
        wide = {name: log(x) if name in positive else x for name, x in drawn.items() if x[0].size > NARROW}
        return state, drawn, info, {name: _sums(x) for name, x in wide.items()}

    return jax.vmap(one_chain)(paths, states)


class _Group:
    """Chains that step together. A short last group is padded, so that all share one executable."""

    def __init__(self, job: Job, settings: Settings, device: Any, arguments: tuple) -> None:
        self._seed, self._paths, self.states, self._data = arguments
        first = int(self._paths[0, 1])
        self.rows = slice(first, min(first + len(self._paths), settings.chains))
        self.length = block_length(job.width, settings.thin)
        self.blocks = 0
        self._latest: Any = None
        self.run = compiled(_block, (job.kernel, job.positive, self.length, settings.thin), arguments, device)

    def output(self, block: int) -> tuple[Arrays, Arrays, Arrays]:
        """The draws, info and sums of a block, counted from 0, at or after the latest one."""
        while self.blocks <= block:
            self.blocks += 1
            paths = self._paths + np.array([0, 0, self.blocks], np.uint32)
            self.states, draws, info, sums = self.run(self._seed, paths, self.states, self._data)
            self._latest = draws, info._asdict(), sums
        real = self.rows.stop - self.rows.start
        return jax.tree.map(lambda values: np.asarray(values)[:real], self._latest)


def _groups_on(device: Any, firsts: list[int], size: int, job: Job, settings: Settings) -> list[_Group]:
    """Start the groups of one device, which share the prepared data."""
    paths = np.zeros((len(firsts), size, 3), np.uint32)
    paths[..., 1] = np.add.outer(firsts, np.arange(size))
    seed, data = jax.device_put((np.int64(settings.seed), job.data), device)
    data, states = compiled(_start, (job.kernel,), (seed, paths, data), device, once=True)(seed, paths, data)
    return [_Group(job, settings, device, (seed, *own, data)) for own in zip(paths, states, strict=True)]


class Chains:
    """All the chains of a run. A position counts a chain's draws, and is negative during warm-up."""

    def __init__(self, job: Job, settings: Settings) -> None:
        lanes = devices.lanes(settings.device)
        size = math.ceil(settings.chains / len(lanes))
        self.platform: str = lanes[0].platform
        self.warmup = job.warmup if settings.warmup is None else settings.warmup
        self._discarded = math.ceil(self.warmup / settings.thin)
        self.position = -self._discarded
        self._stop = threading.Event()
        firsts: dict[Any, list[int]] = {}
        for first, device in zip(range(0, settings.chains, size), lanes, strict=False):
            firsts.setdefault(device, []).append(first)
        with jax.enable_x64(True):
            self._groups = [
                group for pair in firsts.items() for group in _groups_on(*pair, size, job, settings)
            ]
        self.block = self._groups[0].length
        #: The shape of one draw of each quantity.
        self.shapes = {name: info.shape[2:] for name, info in self._groups[0].run.out_info[1].items()}

    def advance(self, target: int, receive: Receiver, report: Callable[[int], None]) -> None:
        """Run to a position. ``receive(rows, position, draws, info, sums)`` is called from many threads."""

        def work(group: _Group) -> None:
            position = self.position
            with jax.enable_x64(True):
                while position < target and not self._stop.is_set():
                    block, first = divmod(position + self._discarded, group.length)
                    count = min(group.length - first, (target if position >= 0 else 0) - position)
                    *parts, sums = group.output(block)
                    if position >= 0:
                        draws, info = ({k: v[:, first : first + count] for k, v in p.items()} for p in parts)
                        receive(group.rows, position, draws, info, sums if count == group.length else {})
                    position += count
                    report(count * (group.rows.stop - group.rows.start))

        with ThreadPoolExecutor(len(self._groups)) as pool:
            futures = [pool.submit(work, group) for group in self._groups]
            try:
                for future in futures:
                    future.result()
            except BaseException:
                self._stop.set()  # so that Ctrl-C waits for one block, not for the run
                raise
        self.position = target
