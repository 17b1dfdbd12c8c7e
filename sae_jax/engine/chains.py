"""Chains, vmapped in groups, with a thread and a device for each group."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from sae_jax.engine import devices
from sae_jax.engine.blocks import block_length, is_key, run_fit_block, start
from sae_jax.engine.compiled import Effort, compiled, executables, program
from sae_jax.engine.effort import quick_blocks
from sae_jax.engine.progress import compiling
from sae_jax.engine.settings import Job, Settings
from sae_jax.garbage import keep_scratch_memory

Arrays = dict[str, np.ndarray]
Receiver = Callable[[slice, int, Arrays, Arrays, Arrays], None]


def _block_options(job: Job, settings: Settings) -> tuple:
    return job.kernel, job.positive, block_length(job.width, settings.thin), settings.thin


class _Group:
    """Chains that step together. A short last group is padded, so that all share one executable."""

    def __init__(self, job: Job, settings: Settings, device: Any, run: Any, arguments: tuple) -> None:
        self._seed, self._paths, self.states, self._data = arguments
        first = int(self._paths[0, 1])
        self.rows = slice(first, min(first + len(self._paths), settings.chains))
        self.length = block_length(job.width, settings.thin)
        self.blocks = 0
        self._latest: Any = None
        self._before: Any = None
        self._device, self._static, self.run = device, _block_options(job, settings), run
        self._quick_blocks = quick_blocks(job, settings)
        drawn = run.out_info[1]
        self._reported = {name: x for name, x in job.reported.items() if len(x) < drawn[name].shape[-1]}

    def output(self, block: int) -> tuple[Arrays, Arrays, Arrays]:
        """The draws, info and sums of a block, counted from 0, at or after the latest one."""
        while self.blocks <= block:
            self.blocks, self._before = self.blocks + 1, self.states
            paths = self._paths + np.array([0, 0, self.blocks], np.uint32)
            arguments = self._seed, paths, self.states, self._data
            if self.blocks > self._quick_blocks > 0:
                self.run = compiled(run_fit_block, self._static, arguments, self._device)
                self._quick_blocks = 0
            self.states, draws, info, sums = self.run(*arguments)
            self._latest = draws, info._asdict(), sums
        real = self.rows.stop - self.rows.start
        draws, info, sums = jax.tree.map(lambda values: np.asarray(values)[:real], self._latest)
        for name, kept in self._reported.items():
            draws[name] = draws[name][..., kept]
            sums.pop(name, None)
        return draws, info, sums

    def leaves(self, block: int) -> list[np.ndarray]:
        """The states at the start of the latest block or the next, as plain arrays."""
        leaves = jax.tree.leaves(self.states if block == self.blocks else self._before)
        real = self.rows.stop - self.rows.start
        return [np.asarray(jax.random.key_data(x) if is_key(x) else x)[:real] for x in leaves]

    def restore(self, block: int, leaves: list[np.ndarray]) -> None:
        """Take this group's share of the states of all chains, as they were at the start of a block."""

        def own(saved: np.ndarray, like: Array) -> Any:
            values = saved[np.minimum(self._paths[:, 1], len(saved) - 1)]
            return (
                jax.random.wrap_key_data(values, impl=jax.random.key_impl(like)) if is_key(like) else values
            )

        current, structure = jax.tree.flatten(self.states)
        self.states = jax.device_put(jax.tree.unflatten(structure, map(own, leaves, current)), self._device)
        self.blocks = block


class _Frontier:
    """How far the leading group has gone. Once time is up, the others catch up with it and all stop."""

    def __init__(self, position: int, seconds: float) -> None:
        self.position = self._start = position
        self.deadline = time.monotonic() + seconds
        self._lock = threading.Lock()

    def admits(self, position: int) -> bool:
        with self._lock:
            if position > self.position > self._start and time.monotonic() >= self.deadline:
                return False
            self.position = max(self.position, position)
            return True


def _paths(settings: Settings, restarts: int) -> dict[Any, np.ndarray]:
    """For each device, the paths (groups, chains, path) from which its chains derive their keys."""
    lanes = devices.lanes(settings.device)
    size = math.ceil(settings.chains / len(lanes))
    groups: dict[Any, list] = {}
    for first, device in zip(range(0, settings.chains, size), lanes, strict=False):
        groups.setdefault(device, []).append([(restarts, first + place, 0) for place in range(size)])
    return {device: np.array(paths, np.uint32) for device, paths in groups.items()}


def _compiled_for(device: Any, paths: np.ndarray, job: Job, settings: Settings) -> tuple[Any, ...]:
    """The executables that step and that start the groups of one device, and the seed and the data for it."""
    short = quick_blocks(job, settings) > 0
    data = job.padded() if short and job.padded else job.data
    # An executable takes NumPy's arrays to its device in a fraction of the time that ``device_put`` does.
    seed = np.int64(settings.seed)
    data = jax.tree.map(lambda x: jax.device_put(x, device) if isinstance(x, Array) else np.asarray(x), data)
    once, often = Effort.LIGHT, Effort.DENSE if job.kernel.factorises else Effort.FULL
    if short:
        once, often = Effort.QUICK, Effort.BRISK if job.costly else Effort.QUICK
    with compiling:
        starting = program(start, (job.kernel,), (seed, paths, data), device, once)
        prepared, (state, *_) = starting.outputs
        shapes = seed, paths[0], state, prepared
        stepping = program(run_fit_block, _block_options(job, settings), shapes, device, often)
        return *executables(stepping, starting), seed, data


def compile_ahead(job: Job, settings: Settings) -> None:
    """Compile what ``Chains`` starts with, and run nothing."""
    with jax.enable_x64(True):
        for device, paths in _paths(settings, 0).items():
            _compiled_for(device, paths, job, settings)


def _groups_on(device: Any, paths: np.ndarray, job: Job, settings: Settings) -> list[_Group]:
    """Start the groups of one device, which share the prepared data."""
    run, begin, seed, data = _compiled_for(device, paths, job, settings)
    data, states = begin(seed, paths, data)
    return [_Group(job, settings, device, run, (seed, *own, data)) for own in zip(paths, states, strict=True)]


class Chains:
    """All the chains of a run. A position counts a chain's draws, and is negative during warm-up.

    Chains that take over from others have random numbers of their own for each count of ``restarts``, and
    give their first draw the position ``origin``.
    """

    def __init__(self, job: Job, settings: Settings, restarts: int = 0, origin: int = 0) -> None:
        self.restarts, self.origin, self.revision = restarts, origin, job.kernel.revision
        self.padded = quick_blocks(job, settings) > 0
        paths = _paths(settings, restarts)
        self.platform: str = next(iter(paths)).platform
        self.warmup = job.warmup if settings.warmup is None else settings.warmup
        self.position = self._first = origin - math.ceil(self.warmup / settings.thin)
        self._stop = threading.Event()
        with jax.enable_x64(True):
            self._groups = [group for pair in paths.items() for group in _groups_on(*pair, job, settings)]
        self.block = self._groups[0].length
        #: The shape of one draw of each quantity.
        self.shapes = {name: info.shape[2:] for name, info in self._groups[0].run.out_info[1].items()}
        self.shapes |= {name: (len(kept),) for name, kept in job.reported.items()}
        self.info_fields: tuple[str, ...] = self._groups[0].run.out_info[2]._fields

    @property
    def abandoned(self) -> bool:
        """Whether the chains were stopped at different positions."""
        return self._stop.is_set()

    def structure(self) -> list[str]:
        """The name, type and shape of each part of a chain's state."""
        leaves = jax.tree.leaves_with_path(self._groups[0].states)
        return [f"{jax.tree_util.keystr(path)} {leaf.dtype}{list(leaf.shape[1:])}" for path, leaf in leaves]

    def states(self) -> list[np.ndarray]:
        """The parts of the states of all chains, at the start of the block that the position is in."""
        with jax.enable_x64(True):
            parts = [group.leaves((self.position - self._first) // self.block) for group in self._groups]
        return [np.concatenate(leaves) for leaves in zip(*parts, strict=True)]

    def restore(self, position: int, states: list[np.ndarray]) -> None:
        """Go to a position, given what ``states`` returned there."""
        self.position = position
        with jax.enable_x64(True):
            for group in self._groups:
                group.restore((position - self._first) // self.block, states)

    def advance(
        self, target: int, receive: Receiver, report: Callable[[int], None], seconds: float = math.inf
    ) -> None:
        """Run to a position. ``receive(rows, position, draws, info, sums)`` is called from many threads.

        Given ``seconds``, all chains stop at the end of one block after that long, or on a first Ctrl-C.
        """
        frontier = _Frontier(self.position, seconds)
        keep_scratch_memory()

        def work(group: _Group) -> None:
            position = self.position
            with jax.enable_x64(True):
                while position < target and not self._stop.is_set():
                    block, first = divmod(position - self._first, group.length)
                    warm = position >= self.origin
                    count = min(group.length - first, (target if warm else self.origin) - position)
                    if not frontier.admits(position + count):
                        return
                    *parts, sums = group.output(block)
                    if warm:
                        draws, info = ({k: v[:, first : first + count] for k, v in p.items()} for p in parts)
                        receive(group.rows, position, draws, info, sums if count == group.length else {})
                    position += count
                    report(count * (group.rows.stop - group.rows.start))

        with ThreadPoolExecutor(len(self._groups)) as pool:
            try:
                interrupt = _wait([pool.submit(work, group) for group in self._groups], frontier)
                self.position = frontier.position
            except BaseException:
                self._stop.set()  # so that Ctrl-C waits for one block, not for the run
                raise
        if interrupt:
            raise interrupt


def _wait(futures: list[Future], frontier: _Frontier) -> KeyboardInterrupt | None:
    """Wait for all groups. If there is a deadline, Ctrl-C brings it forward, and is returned."""
    try:
        for future in futures:
            future.result()
    except KeyboardInterrupt as interrupt:
        if frontier.deadline == math.inf:
            raise
        frontier.deadline = -math.inf
        for future in futures:
            future.result()
        return interrupt
    return None
