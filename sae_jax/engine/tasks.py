"""Independent pieces of a long computation, on every core or device, with a bar and a checkpoint.

The checkpoint is a folder of ``tasks-*.npz``, written as the pieces of a sampler's are. Each holds the
results of the tasks that ended since the last. Its header has the version ``tasks_format``, the run's
``options`` and ``data``, the ``stage``, the fingerprints of that stage's ``inputs``, and the names of the
``arrays``.
"""

import os
import queue
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_jax.engine import devices, pieces
from sae_jax.engine.identity import Identity, changed_data, differences, fingerprints, plain
from sae_jax.engine.progress import progress_bar
from sae_jax.engine.settings import Settings
from sae_jax.errors import InputError, warn

FORMAT = 1
Arrays = dict[str, np.ndarray]


class Task(NamedTuple):
    #: Tells it from the others, in a checkpoint too.
    name: str
    #: In proportion to its time.
    cost: int
    #: Takes the device to run on. The result must depend neither on that nor on any other task.
    work: Callable[[Any], Arrays]


@dataclass(frozen=True)
class Runner:
    """Of the ``settings`` it reads ``progress``, ``device`` and those of the checkpoint."""

    settings: Settings
    #: Says what is being computed. It is called only if there is a checkpoint.
    identify: Callable[[], Identity] = Identity

    def run(self, stage: str, tasks: list[Task], inputs: Any, description: str) -> Iterator[Arrays]:
        """The results in order. Stored ones are used if ``inputs``, a pytree, is as it was for them.

        A computation may call this for several stages, each with a name of its own.
        """
        folder = self.settings.checkpoint
        store = None if folder is None else _Store(folder, stage, self.identify(), fingerprints(inputs))
        stored, lanes = {} if store is None else store.read(), devices.lanes(self.settings.device)
        free: queue.SimpleQueue = queue.SimpleQueue()
        for lane in lanes:
            free.put(lane)

        def result(task: Task) -> Arrays:
            if task.name in stored:
                return stored.pop(task.name)
            device = free.get()
            try:
                with jax.enable_x64(True), np.errstate(all="ignore"):
                    found = task.work(device)
            finally:
                free.put(device)
            if store is not None:
                store.unsaved.put((task.name, found))
            return found

        with (
            progress_bar(self.settings.progress, description) as bar,
            devices.one_blas_thread(True),
            nullcontext() if store is None else closing(store),
            closing(devices.ahead(result, tasks, len(lanes))) as results,
        ):
            bar.aim(sum(task.cost for task in tasks), description)
            for task, found in zip(tasks, results, strict=True):
                bar.advance(task.cost)
                if store is not None and time.monotonic() >= store.saved_at + self.settings.checkpoint_every:
                    store.save()
                yield found


class _Store:
    def __init__(
        self, folder: str | os.PathLike[str], stage: str, identity: Identity, inputs: Mapping[str, Any]
    ) -> None:
        self._folder, self._defaults = pieces.folder_at(folder), plain(identity.defaults)
        self._run = plain(
            {"stage": stage, "options": identity.options, "data": identity.data, "inputs": inputs}
        )
        self.unsaved: queue.SimpleQueue = queue.SimpleQueue()
        self.saved_at = time.monotonic()

    def read(self) -> dict[str, Arrays]:
        """The results by task. It refuses those of another run, and a folder that cannot be written."""
        found: dict[str, Arrays] = {}
        paths = sorted(self._folder.glob("tasks-*.npz"))
        for path in paths:
            try:
                arrays = pieces.read_arrays(path, self._usable(path))
            except InputError:
                raise
            except pieces.DAMAGE:
                warn(f"{path} is damaged, so that part of the run is done again.")
                continue
            for name, values in arrays.items():
                task, _, quantity = name.rpartition("/")
                found.setdefault(task, {})[quantity] = values
        if not paths:
            self._write({})
        return found

    def _usable(self, path: Path) -> list[str]:
        """The names of a file's arrays."""
        header = pieces.read_header(path)
        if header["tasks_format"] > FORMAT:
            raise InputError(f"{path} was written by a later release of sae-jax. Upgrade to resume it.")
        options = self._defaults | header["options"]
        pieces.refuse(
            self._folder, differences(options, header["data"], self._run["options"], self._run["data"])
        )
        if header["stage"] != self._run["stage"]:
            return []
        ours, theirs = self._run["inputs"], header["inputs"]
        if ours.keys() != theirs.keys() or changed_data(theirs, ours):
            warn(
                f"The checkpoint in {self._folder} has results from other estimates of the parameters, as "
                "when another version made them. That part of the run is done again."
            )
            return []
        return list(header["arrays"])

    def _write(self, arrays: Arrays) -> None:
        header = {"tasks_format": FORMAT, **self._run, "arrays": list(arrays)}
        pieces.write(self._folder / f"tasks-{uuid.uuid4().hex}.npz", header, arrays)

    def save(self) -> None:
        """After a failed write, the next one has its results too."""
        done = [self.unsaved.get() for _ in range(self.unsaved.qsize())]
        try:
            if done:
                self._write({f"{task}/{name}": x for task, found in done for name, x in found.items()})
        except InputError as error:
            pieces.warn_of_failed_write(self._folder, error)
            for each in done:
                self.unsaved.put(each)
        self.saved_at = time.monotonic()

    close = save
