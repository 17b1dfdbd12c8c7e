"""Reading a study back from its folder, or from the folders of its shards."""

import os
from collections.abc import Iterable
from pathlib import Path

from sae_jax.errors import InputError, listing
from sae_jax.studies import manifest, probe, ranges
from sae_jax.studies.folder import Folder
from sae_jax.studies.result import Study
from sae_jax.studies.tally import Tally
from sae_jax.studies.work import Part

Location = str | os.PathLike[str]


def load_study(folders: Location | Iterable[Location], *, partial: bool = False) -> Study:
    """Merge the saved parts of a study. It needs neither the model nor the data, and changes no file.

    Args:
        folders: The ``out`` of a study, or a list of those of its shards.
        partial: Accept a study with replicates still to run, with a warning. By default that is an error.
            Both name the missing shards.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> result = sae.study(model, model.fit(), replicates=200, seed=1, out="milk-study")
        >>> sae.load_study("milk-study").summary["replicates"].to_dict()
        {'direct': 200, 'reml': 200}
    """
    opened = _open(folders)
    first = opened[0].manifest
    runs = [run for folder in opened for run in manifest.runs(folder.path)]
    if not runs:
        raise InputError(f"{opened[0].path} has no record of a run in runs/: rerun the study to restore it.")
    replicates = max(run.replicates for run in runs)
    spans = [Part(scenario, 0, replicates) for scenario in range(first["scenarios"])]
    tally = Tally()
    tally.compare_libraries(runs)
    for message in probe.disagreement(opened):
        tally.warn(message)
    if lacking := tally.gather(opened, spans, mend=False):
        shards = max(run.shard.of for run in runs if run.replicates == replicates)
        message = (
            f"The study is partial: it lacks {ranges.size(lacking):,} of {ranges.size(spans):,} replicates. "
            + _cure(lacking, replicates, shards)
        )
        if not tally.totals:
            raise InputError(message)
        if not partial:
            raise InputError(f"{message} To see what there is, use partial=True or --partial.")
        tally.warn(message)
    return tally.result(first["description"])


def _open(folders: Location | Iterable[Location]) -> list[Folder]:
    names = list(folders) if isinstance(folders, Iterable) and not isinstance(folders, str) else [folders]
    paths = [Path(name).expanduser() for name in names if isinstance(name, str | os.PathLike)]
    if not paths or len(paths) < len(names):
        raise InputError(f"Give the folder of a study, or a list of folders, not {folders!r}.")
    first, *others = opened = [Folder(path, manifest.read(path)) for path in dict.fromkeys(paths)]
    for other in others:
        if different := manifest.differences(other.manifest, first.manifest):
            raise InputError(
                f"{other.path} holds a different study from {first.path}. "
                f"It differs in {listing(different, 5)}."
            )
    return opened


def _cure(lacking: list[Part], replicates: int, shards: int) -> str:
    if shards == 1:
        return "Rerun it to finish it."
    gaps = {(gap.first, gap.stop) for gap in lacking}
    spans = {number: ranges.Shard(number, shards).span(0, replicates) for number in range(1, shards + 1)}
    missing = [
        f"{number}/{shards}"
        for number, span in spans.items()
        if any(first < span.stop and span.first < stop for first, stop in gaps)
    ]
    return f"Missing or unfinished shards: {listing(missing, 100)}. Run them, or add their folders."
