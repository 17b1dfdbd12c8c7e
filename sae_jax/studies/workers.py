"""A Python function of a replicate on every core, wherever that cannot change what it does.

Other processes get a copy of the function. So it stays in this one if it has state that a copy would lose,
such as a list that it appends to or a random generator, or if a copy does not repeat its answer.
"""

import hashlib
import math
import pickle
import random
import time
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from typing import Any

import numpy as np

from sae_jax.engine.devices import cores
from sae_jax.studies.digests import reachable

_PATIENCE = 0.25  # seconds of work here, before other processes are started
_ENVIRONMENT = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
_copy: list[Callable[..., Any]] = []  # in another process


def _state(function: Callable[..., Any]) -> bytes:
    import cloudpickle

    held = function, list(reachable(function)), np.random.get_state(), random.getstate()
    return hashlib.sha256(cloudpickle.dumps(held)).digest()


def _load(pickled: bytes) -> None:
    """A copy that cannot be loaded shows as an error of its first call."""
    with suppress(Exception):
        _copy.append(pickle.loads(pickled))


def _run(calls: Sequence[tuple]) -> list[Any] | None:
    """None if the calls changed the function's state. The very first may fill its caches."""
    function = _copy[0]
    answers = [function(*calls[0])] if len(_copy) == 1 else []
    before, _copy[1:] = _state(function), [function]
    answers += [function(*each) for each in calls[len(answers) :]]
    return answers if _state(function) == before else None


class Workers:
    """Maps ``function``, whose answers are an array and plain values, over tuples of arguments."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._calls, self._seconds, self._alone = 0, 0.0, cores() < 2
        self._before = b""
        self._pool: Any = None
        #: The answer of a call here, and the same call in another process.
        self._trial: tuple[Any, Future] | None = None

    def __reduce__(self) -> tuple:
        return Workers, (self._function,)

    def map(self, calls: Sequence[tuple]) -> list[Any]:
        answers: list[Any] = []
        while rest := calls[len(answers) :]:
            answers += self._spread(rest) if self._ready() else [self._here(rest[0])]
        return answers

    def close(self) -> None:
        pool, self._pool, self._trial = self._pool, None, None
        if pool is not None:
            pool.shutdown(kill_workers=True)

    def _stay(self) -> None:
        self._alone = True
        self.close()

    def _here(self, call: tuple) -> Any:
        began = time.monotonic()
        answer = self._function(*call)
        self._calls, self._seconds = self._calls + 1, self._seconds + time.monotonic() - began
        if not (self._alone or self._pool):
            try:
                if self._calls == 1:
                    self._before = _state(self._function)
                elif self._seconds > _PATIENCE:
                    self._start(call, answer)
            except Exception:  # it cannot be pickled, or this process may have no children
                self._stay()
        return answer

    def _start(self, call: tuple, answer: Any) -> None:
        import cloudpickle
        from loky import ProcessPoolExecutor

        if _state(self._function) != self._before:
            return self._stay()
        copy = (cloudpickle.dumps(self._function),)
        self._pool = ProcessPoolExecutor(cores() - 1, initializer=_load, initargs=copy, env=_ENVIRONMENT)
        self._trial = answer, self._pool.submit(_run, [call])
        return None

    def _ready(self) -> bool:
        if self._trial is not None and self._trial[1].done():
            (ours, theirs), self._trial = self._trial, None
            found = None if theirs.exception() else theirs.result()
            same = found and found[0][1:] == ours[1:] and np.allclose(found[0][0], ours[0], 1e-9, 0, True)
            if not same:
                self._stay()
        return self._pool is not None and self._trial is None

    def _spread(self, calls: Sequence[tuple]) -> list[Any]:
        """This process takes the first share. It stops short at a share that must be done here after all."""
        size = math.ceil(len(calls) / cores())
        shares = [self._pool.submit(_run, calls[i : i + size]) for i in range(size, len(calls), size)]
        answers = [self._function(*call) for call in calls[:size]]
        for share in shares:
            try:
                found = share.result()
            except BrokenExecutor:
                found = None
            if found is None:
                self._stay()
                break
            answers += found
        return answers
