"""Running the parts of a study on the workers of a Dask cluster."""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from importlib import import_module
from itertools import chain, islice
from typing import Any

import pandas as pd

from sae_jax.engine.progress import tell
from sae_jax.errors import InputError
from sae_jax.studies.batching import Hardware
from sae_jax.studies.termination import Termination
from sae_jax.studies.vacancy import watching
from sae_jax.studies.work import Part, Runner

# Dask gives a task up when a few workers have died with it. Jobs that reach their time limit together do that
# to harmless parts, which pass from one dying worker to the next. So a part is sent again after a rest.
_TRIES = 3
_REST = 10.0  # seconds

# In a worker: a part uses all of the process's cores or devices, so parts take turns.
_turn = threading.Lock()
_latest: dict[str, Runner] = {}


def _distributed() -> Any:
    try:
        return import_module("distributed")
    except ImportError as error:
        raise InputError("A study on a cluster needs Dask: pip install 'sae-jax[cluster]'.") from error


def connect(address: str) -> Any:
    """A client of the scheduler at an address. The caller closes it."""
    try:
        return _distributed().Client(address, set_as_default=False)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Could not reach a Dask scheduler at {address}: {error}") from error


def check_client(client: object) -> None:
    if not isinstance(client, _distributed().Client):
        raise InputError(
            f"client must be a dask.distributed.Client, such as Client(cluster), not {type(client).__name__}."
        )


def hardware(client: Any, device: str | None, termination: Termination) -> Hardware:
    """That of the first worker to answer."""
    with termination.waiting():
        return client.submit(Hardware.here, device, pure=False).result()


def _run_part(name: str, pickled: bytes, part: tuple[int, int, int]) -> pd.DataFrame:
    with _turn:
        if name not in _latest:
            _latest.clear()
            _latest[name] = import_module("cloudpickle").loads(pickled)
        return _latest[name].run(Part(*part))


def finished(
    client: Any, work: Runner, parts: Iterable[Part], termination: Termination
) -> Generator[tuple[Part, pd.DataFrame], None, None]:
    """Parts as they finish. If one fails, those under way are still delivered before its error is raised."""
    name, pickled, waiting = uuid.uuid4().hex, _pickled(work), iter(parts)
    tries: Counter[Part] = Counter()
    with watching(client):
        while failures := (yield from _until_failure(client, name, pickled, waiting, termination)):
            tries.update(failures.keys())
            for part, error in failures.items():
                if not isinstance(error, _distributed().KilledWorker) or tries[part] == _TRIES:
                    raise error
            tell(f"Workers died with {len(failures):,} part(s) of the study, which will be sent again.")
            with termination.waiting():
                time.sleep(_REST)
            waiting = chain(sorted(failures), waiting)


def _until_failure(
    client: Any, name: str, pickled: bytes, waiting: Iterator[Part], termination: Termination
) -> Generator[tuple[Part, pd.DataFrame], None, dict[Part, Exception]]:
    """Send parts until one fails, deliver those under way, and return the errors."""
    attempt = uuid.uuid4().hex  # new keys, against which Dask has counted no deaths
    # The result of a task, unlike scattered data, is made again when the workers that hold it are lost.
    study = client.submit(bytes, pickled, key=f"study-{attempt}")
    flying: dict[Any, Part] = {}
    failures: dict[Part, Exception] = {}
    try:
        while True:
            with termination.waiting():
                window = 0 if failures else max(8, 2 * sum(client.nthreads().values()))
            for part in islice(waiting, max(0, window - len(flying))):
                key = "part-{}-{}-{}-{}".format(attempt, *part)
                flying[client.submit(_run_part, name, study, tuple(part), key=key)] = part
            if not flying:
                return failures
            with client.as_current(), termination.waiting():
                done = _distributed().wait(list(flying), return_when="FIRST_COMPLETED").done
            for future in sorted(done, key=flying.__getitem__):
                part = flying.pop(future)
                try:
                    with termination.waiting():  # for a new worker, if the one with this result has gone
                        totals = future.result()
                except Exception as error:
                    failures[part] = error
                else:
                    yield part, totals
                future.release()
    finally:
        if client.status == "running":
            client.cancel([*flying, study])


def _pickled(work: Runner) -> bytes:
    try:
        return import_module("cloudpickle").dumps(work)
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to the workers ({error}). "
            "Its functions must not hold open files, connections or locks."
        ) from error
