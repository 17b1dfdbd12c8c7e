"""Running a study here or on a cluster, saving its parts as they finish, and resuming from them."""

import os
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, suppress
from typing import Any

import pandas as pd

from sae_jax.engine.progress import progress_bar, tell
from sae_jax.errors import InputError, warn
from sae_jax.studies import cluster, manifest, metrics, probe, ranges
from sae_jax.studies.batching import Hardware
from sae_jax.studies.folder import Folder, claim
from sae_jax.studies.plan import Plan
from sae_jax.studies.result import Study
from sae_jax.studies.tally import Tally
from sae_jax.studies.termination import Terminated, Termination
from sae_jax.studies.work import Part


class _Writer:
    """Saves parts. One that cannot be saved is held, joined to its neighbours, and tried again later."""

    def __init__(self, folder: Folder | None) -> None:
        self._folder = folder
        self.held: dict[Part, pd.DataFrame] = {}
        self.error = ""

    def save(self, part: Part, totals: pd.DataFrame) -> None:
        if self._folder is None:
            return
        for other in sorted(self.held):
            if other.scenario == part.scenario and other.stop == part.first:
                part, totals = other._replace(stop=part.stop), metrics.add(self.held.pop(other), totals)
            elif other.scenario == part.scenario and other.first == part.stop:
                part, totals = part._replace(stop=other.stop), metrics.add(totals, self.held.pop(other))
        self.held[part] = totals
        self.flush()

    def flush(self) -> None:
        try:
            while self._folder and self.held:
                part = next(iter(self.held))
                self._folder.write(part, self.held[part])
                del self.held[part]
        except InputError as error:
            if not self.error:
                warn(f"{error} The study goes on in memory, and will keep trying to save.")
            self.error = str(error)


def _parts(work: Plan, lacking: list[Part], client: Any, termination: Termination) -> Iterator[Part]:
    """Sized for the devices that will run them, which on a cluster are a worker's."""
    if not lacking:
        return
    hardware = (
        Hardware.here(work.device) if client is None else cluster.hardware(client, work.device, termination)
    )
    for gap in lacking:
        yield from ranges.pieces(gap, work.part_size(hardware))


def _here(
    work: Plan, parts: Iterable[Part], termination: Termination
) -> Generator[tuple[Part, pd.DataFrame], None, None]:
    for part in parts:
        if termination.requested():
            return
        yield work.run_until(part, termination.requested)


def _probes(work: Plan, client: Any) -> pd.DataFrame:
    probing, firsts = probe.Probing(work), [Part(scenario, 0, 1) for scenario in range(work.scenarios)]
    if client is None:
        return pd.concat(map(probing.run, firsts))
    found = dict(cluster.finished(client, probing, firsts, Termination(wanted=False)))
    return pd.concat([found[first] for first in firsts])


def run(
    work: Plan,
    *,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    shard: str | tuple[int, int] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run the replicates of a study, or of one shard (counted from 1), that ``out`` does not hold yet."""
    mine = ranges.as_shard(shard, work.replicates)
    if client is not None:
        cluster.check_client(client)
    lacking = spans = [mine.span(scenario, work.replicates) for scenario in range(work.scenarios)]
    tally, folder = Tally(), None
    if out is not None:
        folder = claim(out, manifest.describe(work))
        for message in probe.verify(folder, lambda: _probes(work, client)):
            tally.warn(message)
        manifest.record(folder.path, manifest.Run(work.replicates, mine, manifest.libraries()))
        tally.compare_libraries(manifest.runs(folder.path))
        lacking = tally.gather([folder], spans, mend=True)

    writer, done = _Writer(folder), ranges.size(spans) - ranges.size(lacking)
    with Termination(wanted=folder is not None) as termination:
        parts = _parts(work, lacking, client, termination)
        results = (
            _here(work, parts, termination)
            if client is None
            else cluster.finished(client, work, parts, termination)
        )
        with progress_bar(progress, "Replicates") as bar, closing(results), suppress(Terminated):
            bar.aim(ranges.size(spans), "Replicates")
            bar.advance(done)
            try:
                for part, totals in results:
                    writer.save(part, totals)
                    tally.add(part, totals)
                    bar.advance(ranges.size([part]))
                    done += ranges.size([part])
            finally:
                writer.flush()
        if termination.requested():
            whose = f" of shard {mine}" if mine.of > 1 else ""
            tell(
                f"SIGTERM: {done - ranges.size(writer.held):,} of the {ranges.size(spans):,} "
                f"replicates{whose} are saved in {out}. A rerun resumes from them."
            )
    if termination.requested():  # and the program's own handler has let it live
        return run(work, out=out, client=client, shard=shard, progress=progress)

    if writer.held:
        tally.warn(
            f"{ranges.size(writer.held):,} replicates are in this result but were not saved. {writer.error}"
        )
    if mine.of > 1:
        cure = "Merge the shards with sae.load_study or sae-jax merge." if folder else "It was not saved."
        tally.notes.append(
            f"This result is partial: shard {mine} has {ranges.size(spans[:1]):,} of the "
            f"{work.replicates:,} replicates. {cure}"
        )
    return tally.result(work.description)
