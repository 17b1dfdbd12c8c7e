"""The results of one replicate, kept in a study's folder and worked out again before it resumes.

No digest of a function sees all that it reads, such as an attribute, a file or another module.
"""

import functools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet

from sae_jax.engine import source
from sae_jax.errors import InputError, listing
from sae_jax.studies import manifest
from sae_jax.studies.folder import Folder
from sae_jax.studies.plan import Plan
from sae_jax.studies.work import Part

VERSION = 1
#: A probe's values are grouped by these: whose they are, as a phrase, and which of their quantities.
KEYS = ["scenario", "source", "quantity"]
_ABOUT = b"sae_jax"
_ROUNDING = {"float64": 1e-7, "float32": 2e-3}  # between batch sizes and devices, with room for an optimiser


class Probing(NamedTuple):
    """A study whose parts are its probes, so that they run wherever its replicates do."""

    work: Plan

    def run(self, part: Part) -> pd.DataFrame:
        return self.work.probe(part.scenario).assign(scenario=part.scenario)


class _Stored(NamedTuple):
    software: dict[str, Any]
    values: pd.DataFrame


def verify(folder: Folder, compute: Callable[[], pd.DataFrame]) -> Iterator[str]:
    """Refuse a folder whose probe is not what ``compute`` gives, and yield what is worth a warning."""
    fresh, stored = compute(), _read(folder)
    own = [each for each in stored if each.software == _software()]
    if changed := _differing(folder, [each.values for each in own or stored], fresh):
        if own and (surely := sorted(changed - _differing(folder, [compute()], fresh))):
            raise InputError(
                f"{folder.path} holds a different study: its first replicate now gives other results for "
                f"{listing(surely)}. A function, or something that it reads, has changed since. Use another "
                "folder, or undo the change."
            )
        cause = "they are random beyond the study's seed" if own else "sae-jax or its libraries have changed"
        yield (
            f"The first replicate in {folder.path} now gives other results for {listing(sorted(changed))}, "
            f"perhaps only because {cause}. The saved replicates are used. If you have edited an estimator "
            "or the simulator, use another folder."
        )
    if not own:
        try:
            _write(folder, fresh)
        except InputError as error:
            yield f"{error} So a later run will not notice an edit to an estimator or the simulator."


def disagreement(folders: Sequence[Folder]) -> Iterator[str]:
    """A warning if shards found different probes. Without the study's functions, the cause cannot be told."""
    probes = [each.values for folder in folders for each in _read(folder)]
    if len(folders) > 1 and probes and (changed := _differing(folders[0], probes[1:], probes[0])):
        yield (
            f"The folders give different results for {listing(sorted(changed))} on one and the same "
            "replicate. If an estimator or the simulator was edited between their runs, do not merge them."
        )


def _differing(folder: Folder, probes: list[pd.DataFrame], fresh: pd.DataFrame) -> set[str]:
    """The sources whose values in any of the probes are not the fresh ones, beyond rounding."""
    rounding = _ROUNDING[folder.manifest["specification"].get("dtype", "float64")]
    found = {key: rows["value"].to_numpy() for key, rows in fresh.groupby(KEYS)}
    changed = set()
    for key, rows in (group for probe in probes for group in probe.groupby(KEYS)):
        old, new = rows["value"].to_numpy(), found.get(key)
        sizes = np.abs(old[np.isfinite(old)])
        slack = rounding * np.median(sizes) if len(sizes) else 0
        if new is not None and not (old.shape == new.shape and np.allclose(new, old, rounding, slack, True)):
            changed.add(key[1])
    return changed


@functools.cache
def _software() -> dict[str, str]:
    """The libraries' versions, and a digest of this package's own code."""
    return manifest.libraries() | {"source": source.digest()[:16]}


def _write(folder: Folder, values: pd.DataFrame) -> None:
    about = json.dumps({"version": VERSION, "software": _software()})
    table = pa.Table.from_pandas(values, preserve_index=False).replace_schema_metadata({_ABOUT: about})
    parquet.write_table(table, content := pa.BufferOutputStream())
    folder.write_probe(content.getvalue().to_pybytes())


def _read(folder: Folder) -> list[_Stored]:
    tables = [
        parquet.ParquetFile(pa.BufferReader(content)).read(use_threads=False) for content in folder.probes()
    ]
    described = [(json.loads(table.schema.metadata[_ABOUT]), table) for table in tables]
    return [
        _Stored(about["software"], table.to_pandas())
        for about, table in described
        if about["version"] == VERSION
    ]
