"""Running the parts of a study on the workers of a Dask cluster."""

import threading
import uuid
from collections.abc import Generator, Iterable
from importlib import import_module
from itertools import islice
from typing import Any

import pandas as pd

from sae_jax.errors import InputError
from sae_jax.studies.work import Part, Runner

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


def _run_part(name: str, pickled: bytes, part: tuple[int, int, int]) -> pd.DataFrame:
    with _turn:
        if name not in _latest:
            _latest.clear()
            _latest[name] = import_module("cloudpickle").loads(pickled)
        return _latest[name].run(Part(*part))


def finished(
    client: Any, work: Runner, parts: Iterable[Part]
) -> Generator[tuple[Part, pd.DataFrame], None, None]:
    """Parts as they finish. If one fails, those under way are still delivered before its error is raised."""
    name = f"study-{uuid.uuid4().hex}"
    # The result of a task, unlike scattered data, is made again when the workers that hold it are lost.
    pickled = client.submit(bytes, _pickled(work), key=name)
    waiting, failure = iter(parts), None
    flying: dict[Any, Part] = {}
    try:
        while True:
            window = 0 if failure else max(8, 2 * sum(client.nthreads().values()))
            for part in islice(waiting, max(0, window - len(flying))):
                key = "part-{}-{}-{}-{}".format(name[-32:], *part)
                flying[client.submit(_run_part, f"of-{name}", pickled, tuple(part), key=key)] = part
            if not flying:
                break
            with client.as_current():
                done = _distributed().wait(list(flying), return_when="FIRST_COMPLETED").done
            for future in sorted(done, key=flying.__getitem__):
                part = flying.pop(future)
                try:
                    totals = future.result()
                except Exception as error:
                    failure = failure or error
                else:
                    yield part, totals
                future.release()
        if failure:
            raise failure
    finally:
        if client.status == "running":
            client.cancel([*flying, pickled])


def _pickled(work: Runner) -> bytes:
    try:
        return import_module("cloudpickle").dumps(work)
    except Exception as error:
        raise InputError(
            f"The study cannot be sent to the workers ({error}). "
            "Its functions must not hold open files, connections or locks."
        ) from error
