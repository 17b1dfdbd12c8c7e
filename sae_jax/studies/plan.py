"""A study ready to run: its replicates in batches, each reduced to totals on the device."""

import math
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import takewhile
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from sae_jax.data.columns import quantity_key
from sae_jax.engine import devices
from sae_jax.errors import OutOfMemoryError, is_out_of_memory, silence
from sae_jax.results.summaries import SUMMARY_COLUMNS
from sae_jax.studies import metrics, orderings
from sae_jax.studies.batching import Batching, Hardware
from sae_jax.studies.estimators import Estimators
from sae_jax.studies.functions import Looped
from sae_jax.studies.lanes import Lane, OverfullError
from sae_jax.studies.sources import Batch, Source
from sae_jax.studies.work import Part
from sae_kernels.core.model import Estimates, Sample

_VALUES_PER_ROW = 16  # a fit without draws, and its metrics, take the memory of this many draws of a row
#: Sums on the devices: each estimator's, and those of their pairs. Then why a replicate of each failed.
_Totals = tuple[list[Any], list[str]]
#: For some of the estimators, by number: their estimates, and why a replicate failed.
_Found = dict[int, tuple[Estimates, str]]
Result = TypeVar("Result")


def _joined(a: _Totals | None, b: _Totals) -> _Totals:
    if a is None:
        return b
    return [x + y for x, y in zip(a[0], b[0], strict=True)], list(map(max, a[1], b[1]))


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
    max_memory: int | None
    #: The runs among which the replicates are to be shared.
    shares: int = 1
    scenarios: int = field(init=False)

    def __post_init__(self) -> None:
        ids = self.sources[0].ids
        self.scenarios = len(self.sources)
        self._periods = orderings.periods_of(ids)
        #: Each indicator is scored apart. Its rows are every so many.
        self._indicators = ids[key].nunique() if (key := quantity_key(ids)) else 1
        self._scored_periods = orderings.periods_of(ids[:: self._indicators])
        sizes = len(ids) // self._indicators, len(self._scored_periods[1]), self._indicators
        self._keys = metrics.layout(len(self.estimators.each), *sizes)
        self._looped = not self.sources[0].vmapped or bool(self.estimators.looped())
        values = len(ids) * (_VALUES_PER_ROW + self.estimators.draws) + max(x.footprint for x in self.sources)
        self._batching = Batching(
            values, self.replicates, self.shares, self._looped, self.batch_size, self.max_memory
        )
        self._most = math.inf  # replicates for each device, once a batch has proved too large
        self._lanes: dict[int, Lane] = {}  # of the scenario in hand, whose arrays stay on the devices

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lanes": {}}

    def part_size(self, hardware: Hardware) -> int:
        return self._batching.part_size(hardware)

    def run(self, part: Part) -> pd.DataFrame:
        """The totals of a part, on all cores or devices. Their size is the same for any replicates."""
        return self.run_until(part, lambda: False)[1]

    def run_until(self, part: Part, stopped: Callable[[], bool]) -> tuple[Part, pd.DataFrame]:
        """The start of a part, and its totals. Once ``stopped()``, no batch but the first is begun."""
        done, (sums, reasons) = self._within_memory(part.scenario, partial(self._in_threads, part, stopped))
        return done, metrics.as_frame(self._keys, np.concatenate([x.sum(0) for x in sums]), reasons)

    def probe(self, scenario: int) -> pd.DataFrame:
        """The first replicate's data and estimates: each ``value``, with its ``source`` and ``quantity``."""
        return self._within_memory(scenario, partial(self._first_replicate, scenario))

    def close(self) -> None:
        """End the processes that ran the user's functions."""
        for fit in self.estimators.looped():
            fit.workers.close()

    def _within_memory(self, scenario: int, work: Callable[[Lane, int, int], Result]) -> Result:
        """``work(lane, batch size, threads)``, with smaller batches for as long as they prove too large."""
        found, hardware = devices.find(self.device), Hardware.here(self.device)
        if scenario not in self._lanes:
            self._lanes = {scenario: Lane(found)}
        while True:
            share, lane = int(max(min(self._batching.share(hardware), self._most), 1)), self._lanes[scenario]
            free = self.batch_size is None and share > 1
            lane.memory = self._batching.memory(hardware) if free else math.inf
            try:
                # A model that is rebuilt on each replicate would repeat its warnings.
                with (
                    silence() if self._looped else nullcontext(),
                    jax.enable_x64(True),
                    devices.one_blas_thread(self.estimators.factorise),
                ):
                    return work(lane, share * len(found), hardware.threads if self.sources[0].vmapped else 1)
            except OverfullError as error:
                self._most = 2 ** math.floor(math.log2(share / error.args[0]))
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
                self._most = share // 2

    def _first_replicate(self, scenario: int, lane: Lane, size: int, threads: int) -> pd.DataFrame:
        """It fills a whole batch, so that nothing more is compiled.

        Sampled fits are left out, since rounding can send a chain elsewhere. A user's NumPyro model is known
        by its density instead.
        """
        batch = self.sources[scenario].draw(lane, self.seed, np.zeros(size, np.uint32), 1)
        found = {"the simulated data": dict(zip(Sample._fields, batch.sample[:3], strict=False))}
        fits, labels = self.estimators.fits[scenario], {each.fit: each.label for each in self.estimators.each}
        for key in {each.fit for each in self.estimators.each if each.summary is None}:
            estimates = fits[key](lane, batch).value
            found[f"the estimator {labels[key]!r}"] = dict(zip(SUMMARY_COLUMNS, estimates, strict=False))
        for key, density in self.estimators.densities.items():
            found[f"the estimator {labels[key]!r}"] = density(lane, batch).value
        return pd.concat(
            pd.DataFrame({"source": source, "quantity": name, "value": np.asarray(values, float)[0]})
            for source, quantities in sorted(found.items())
            for name, values in quantities.items()
        )

    def _in_threads(
        self, part: Part, stopped: Callable[[], bool], lane: Lane, size: int, threads: int
    ) -> tuple[Part, _Totals]:
        """Batches are added in order, so that those done are one range. Only their sum leaves the devices."""

        def work(first: int) -> Callable[[], _Totals] | None:
            with jax.enable_x64(True):
                wanted = first == part.first or not stopped()
                return self._batch(lane, part._replace(first=first), size) if wanted else None

        totals: Any = None
        stop, firsts = part.first, iter(range(part.first, part.stop, size))
        with closing(devices.ahead(work, firsts, threads)) as batches:
            for finish in takewhile(bool, batches):
                totals, stop = _joined(totals, finish()), min(stop + size, part.stop)  # type: ignore[misc]
                if self._looped and stopped():
                    break
        return part._replace(stop=stop), jax.device_get(totals)

    def _batch(self, lane: Lane, rest: Part, size: int) -> Callable[[], _Totals]:
        """Does the compiled work of the next ``size`` replicates, and returns a function that does the rest.

        So Python functions are called from one thread, in order. A short batch is filled up, and masked.
        """
        wanted = np.arange(rest.first, rest.first + size)
        real, replicates = wanted < rest.stop, np.minimum(wanted, rest.stop - 1).astype(np.uint32)
        batch = self.sources[rest.scenario].draw(lane, self.seed, replicates, int(real.sum()))
        estimated = partial(self._estimated, lane, batch, rest.scenario)
        found = estimated(looped=False)
        if self._looped:
            return lambda: self._scored(lane, batch, real, found | estimated(looped=True))
        totals = self._scored(lane, batch, real, found)
        return lambda: totals

    def _estimated(self, lane: Lane, batch: Batch, scenario: int, looped: bool) -> _Found:
        found = {}
        for key, fit in self.estimators.fits[scenario].items():
            if isinstance(fit, Looped) == looped:
                fitted = fit(lane, batch)
                for i, estimator in enumerate(self.estimators.each):
                    if estimator.fit == key:
                        found[i] = estimator.finish(lane, batch, fitted.value, self._periods), fitted.reason
        return found

    def _scored(self, lane: Lane, batch: Batch, real: np.ndarray, found: _Found) -> _Totals:
        estimates, reasons = zip(*(found[i] for i in sorted(found)), strict=True)
        sums = []
        for (truth, direct), own in self._by_indicator(lane, (batch.sample[:2], estimates)):
            for each in own:
                losses = lane.sorting(orderings.losses, (each.estimate, truth), self._scored_periods)
                sums.append(lane.total(metrics.score, (real, truth, direct, each, losses)))
            sums.append(lane.total(metrics.pairs, (real, truth, direct, [each.estimate for each in own])))
        return jax.block_until_ready(sums), list(reasons) * self._indicators

    def _by_indicator(self, lane: Lane, arrays: Any) -> list[Any]:
        """From arrays (replicates, rows), and others (replicates,)."""
        if (step := self._indicators) == 1:
            return [arrays]
        arrays = jax.device_get(arrays)
        return lane.put(
            [jax.tree.map(lambda x, i=i: x[:, i::step] if x.ndim > 1 else x, arrays) for i in range(step)]
        )
