"""A study ready to run: its replicates in batches, each reduced to totals on the device."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from sae_jax.engine import devices
from sae_jax.errors import OutOfMemoryError, is_out_of_memory, silence
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_jax.studies import fitters, metrics, orderings
from sae_jax.studies.estimators import Estimators
from sae_jax.studies.lanes import Lane, OverfullError
from sae_jax.studies.sources import Source
from sae_jax.studies.work import Part
from sae_kernels.core.model import Sample

_VALUES_PER_ROW = 64  # about what a fit without draws, and its metrics, hold for each row of a replicate
_CPU_VALUES = 2**21  # a CPU gains nothing from a batch that holds more
_PART_VALUES = 2**29  # some seconds of work
_LOOPED_PART = 32
_Totals = tuple[np.ndarray, list[str]]
Result = TypeVar("Result")


def _power_below(value: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


def _joined(a: _Totals | None, b: _Totals) -> _Totals:
    return b if a is None else (a[0] + b[0], list(map(max, a[1], b[1])))


@dataclass
class Plan:
    """A study ready to run. It can be sent to another process by cloudpickle."""

    #: Plain values that settle the results: the seed, the models, digests of their data, the estimators.
    #: It leaves out the number of replicates, and all that only says where or how fast they run.
    specification: dict[str, Any]
    #: The same, as version 1 of the folder's format states it.
    former_specification: dict[str, Any]
    #: Plain values with which ``result.Study`` is built from the totals, with no model at hand.
    description: dict[str, Any]
    sources: list[Source]
    estimators: Estimators
    replicates: int
    seed: int
    device: str | None
    batch_size: int | None
    max_memory: int
    scenarios: int = field(init=False)

    def __post_init__(self) -> None:
        ids = self.sources[0].ids
        self.scenarios = len(self.sources)
        self._periods = orderings.periods_of(ids)
        self._keys = metrics.layout(len(self.estimators.each), len(ids), len(self._periods[1]))
        self._values = len(ids) * (_VALUES_PER_ROW + self.estimators.draws)
        fits = self.estimators.fits.values()
        self._looped = not self.sources[0].vmapped or any(isinstance(fit, fitters.Looped) for fit in fits)
        self._most = math.inf  # replicates for each device, once a batch has proved too large

    def part_size(self, scenario: int) -> int:
        """A sixteenth of a short study, and some seconds of a long one."""
        by_cost = _LOOPED_PART if self._looped else _power_below(_PART_VALUES / self._values)
        return max(min(by_cost, _power_below(max(self.replicates / 16, 32))), self.batch_size or 1)

    def _share(self, found: list[Any], threads: int) -> int:
        """The replicates of a batch that each device takes. It is the same for every part."""
        if self.batch_size is not None:
            return math.ceil(min(self.batch_size, self.replicates) / len(found))
        room = self.max_memory / threads / (4 * 8)  # draws are held about four times over
        room = min(room, _CPU_VALUES) if found[0].platform == "cpu" else room
        return _power_below(min(room / self._values, self.part_size(0) / threads / len(found), self._most))

    def run(self, part: Part) -> pd.DataFrame:
        """The totals of a part, on all cores or devices. Their size is the same for any replicates."""
        return self.run_until(part, lambda: False)[1]

    def run_until(self, part: Part, stopped: Callable[[], bool]) -> tuple[Part, pd.DataFrame]:
        """The start of a part, and its totals. Once ``stopped()``, no batch but the first is begun."""
        done, totals = self._within_memory(partial(self._in_threads, part, stopped))
        return done, metrics.as_frame(self._keys, *totals)

    def probe(self, scenario: int) -> pd.DataFrame:
        """The first replicate's data and estimates: each ``value``, with its ``source`` and ``quantity``."""
        return self._within_memory(partial(self._first_replicate, scenario))

    def _within_memory(self, work: Callable[[Lane, int, int], Result]) -> Result:
        """``work(lane, batch size, threads)``, with smaller batches for as long as they prove too large."""
        found = devices.find(self.device)
        threads = len(devices.lanes(self.device)) if len(found) == 1 and not self._looped else 1
        while True:
            share = self._share(found, threads)
            free = self.batch_size is None and share > 1
            lane = Lane(found, self.max_memory / threads if free else math.inf)
            try:
                # Each replicate's model would repeat its warnings. Convergence is counted instead.
                with silence() if self._looped else nullcontext():
                    return work(lane, share * len(found), threads)
            except OverfullError as error:
                self._most = share / error.args[0]
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if not free:
                    cure = (
                        "Lower batch_size, or leave it unset"
                        if share > 1
                        else "Use fewer draws or more memory"
                    )
                    raise OutOfMemoryError(
                        f"The study ran out of memory with batches of {share:,} replicate(s), and has "
                        f"stopped. What it had saved is kept. {cure}. ({error})"
                    ) from error
                self._most = share / 2

    def _first_replicate(self, scenario: int, lane: Lane, size: int, threads: int) -> pd.DataFrame:
        """It fills a whole batch, so that nothing more is compiled.

        Sampled fits are left out: they run no code of the user's, and rounding can send a chain elsewhere.
        """
        with jax.enable_x64(True):
            batch = self.sources[scenario].draw(lane, self.seed, np.zeros(size, np.uint32), 1)
            found = {"the simulated data": dict(zip(Sample._fields, batch.sample[:3], strict=False))}
            plain = [each for each in self.estimators.each if each.summary is None]
            for key, label in {each.fit: each.label for each in plain}.items():
                estimates = self.estimators.fits[key](lane, batch).value
                found[f"the estimator {label!r}"] = dict(zip(SUMMARY_COLUMNS, estimates, strict=False))
        return pd.concat(
            pd.DataFrame({"source": source, "quantity": name, "value": np.asarray(values, float)[0]})
            for source, quantities in found.items()
            for name, values in quantities.items()
        )

    def _in_threads(
        self, part: Part, stopped: Callable[[], bool], lane: Lane, size: int, threads: int
    ) -> tuple[Part, _Totals]:
        """Batches are begun and added in order, so that those done are always one range."""

        def work(first: int) -> _Totals | None:
            if first > part.first and stopped():
                return None
            with jax.enable_x64(True):
                return self._batch(lane, part._replace(first=first), size)

        totals: Any = None
        stop, pool = part.first, ThreadPoolExecutor(threads)
        try:
            for found in (map if self._looped else pool.map)(work, range(part.first, part.stop, size)):
                if found is None:
                    break
                totals, stop = _joined(totals, found), min(stop + size, part.stop)
        finally:
            pool.shutdown(cancel_futures=True)  # so that Ctrl-C waits for one batch, not for the part
        return part._replace(stop=stop), totals

    def _batch(self, lane: Lane, rest: Part, size: int) -> _Totals:
        """The next ``size`` replicates. A short batch is filled with copies of its last, and masked."""
        wanted = np.arange(rest.first, rest.first + size)
        real, replicates = wanted < rest.stop, np.minimum(wanted, rest.stop - 1).astype(np.uint32)
        batch = self.sources[rest.scenario].draw(lane, self.seed, replicates, int(real.sum()))
        truth, direct = batch.sample[:2]
        estimators = self.estimators.each
        sums = np.empty((len(estimators), len(self._keys) // len(estimators), len(metrics.SUMS)))
        reasons = [""] * len(estimators)
        for key, fit in self.estimators.fits.items():
            fitted = fit(lane, batch)
            for i, estimator in enumerate(estimators):
                if estimator.fit == key:
                    found = estimator.finish(lane, batch, fitted.value, self._periods)
                    losses = lane.sorting(orderings.losses, (found.estimate, truth), self._periods)
                    sums[i] = lane.total(metrics.score, (real, truth, direct, found, losses))
                    reasons[i] = fitted.reason
        return sums, reasons
