"""Saving a run as it goes, and resuming it.

A piece holds the draws kept over one stretch of positions, with the moments and the states at its end.
A resumed run goes through the same lengths as the first, and reads each stretch that has a piece.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sae_jax.arguments import size_in_bytes
from sae_jax.engine import pieces
from sae_jax.engine.chains import Chains
from sae_jax.engine.identity import Identity, changed_data, changed_options, differences, fingerprints, plain
from sae_jax.engine.settings import Job, Settings
from sae_jax.engine.store import Store
from sae_jax.errors import InputError, warn
from sae_jax.version import __version__

_OPTIONS = ("chains", "draws", "warmup", "seed", "thin", "max_rhat", "min_ess", "max_draws")
Header = dict[str, Any]


def _sampler(chains: Chains) -> Header:
    """What must be unchanged for stored states to mean the same. Any release may retune a kernel."""
    later = {"revision": chains.revision, "padded": chains.padded}
    return {name: value for name, value in later.items() if value} | {
        "release": __version__,
        "state": chains.structure(),
        "block": chains.block,
        "warmup": chains.warmup,
    }


def _lineage(chains: Chains) -> Header:
    return {"sampler": _sampler(chains), "restarts": chains.restarts, "origin": chains.origin}


def _quantities(store: Store) -> Header:
    return {name: [list(x.shape[2:]), name in store.positive] for name, x in store.draws.items()}


def _slots(store: Store, start: int, end: int) -> slice:
    return slice(math.ceil(max(start, 0) / store.stride), math.ceil(max(end, 0) / store.stride))


class Checkpoint:
    """A folder of pieces. Opening it refuses those of another run."""

    def __init__(self, job: Job, settings: Settings, identity: Identity) -> None:
        self._settings = settings
        self._folder = pieces.folder_at(settings.checkpoint or "")
        options = {name: getattr(settings, name) for name in _OPTIONS}
        options["max_memory"] = size_in_bytes(settings.max_memory, "max_memory")
        self._run = plain(
            {"options": identity.options | options, "data": identity.data, "inputs": fingerprints(job.data)}
        )
        self._defaults, self._former = plain(identity.defaults), identity.former
        self._headers: dict[int, Header] = {}
        #: The header and states of the piece last read, until the chains have taken them up.
        self._pending: tuple[Header, list[np.ndarray]] | None = None
        self._position = 0
        self._open()
        exact = any("padded" not in header["sampler"] for header in self._headers.values())
        #: A run that began at exact shapes goes on at them.
        self.job = replace(job, padded=None) if exact else job

    def planned(self, position: int) -> int | None:
        """The length that the stored run was making for when it went on from a position."""
        return self._headers[position]["total"] if position in self._headers else None

    def advance(self, chains: Chains, store: Store, report: Callable[[int], None]) -> Chains:
        """Fill the store to its total, by reading or by sampling. Returns the chains to go on with."""
        for header in self._headers.values():
            pieces.refuse(self._folder, changed_options(header["quantities"], _quantities(store)))
        if not self._headers and self._position == 0:
            self._write(chains, store, pieces.WARMUP)  # a folder that cannot be written fails at once
        elif self._position == 0 and 0 not in self._headers:
            self._read_warmup(chains, report)
        while self._position < store.total:
            if not self._read(store, report):
                chains = self._take_up(chains, store)
                self._sample(chains, store, report)
        return chains

    def _open(self) -> None:
        damaged = []
        for path in pieces.found_in(self._folder):
            try:
                header = pieces.read_header(path)
            except InputError:
                raise
            except pieces.DAMAGE:
                damaged.append(path)
                continue
            pieces.refuse(self._folder, self._differences(header))
            if path == pieces.path_of(self._folder, header["start"]):
                self._headers[header["start"]] = header
        for path in damaged:
            self._warn_of_damage(path)

    def _differences(self, header: Header) -> list[str]:
        """A run is known by the user's options and data, whatever the kernel makes of them."""
        data = self._run["data"] | (self._former if header["format"] == 1 else {})
        return differences(self._defaults | header["options"], header["data"], self._run["options"], data)

    def _goes_on(self, header: Header, chains: Chains) -> bool:
        """Whether stored states mean the same to these chains. They do not if the kernel's inputs changed."""
        return header["sampler"] == _sampler(chains) and not changed_data(
            header["inputs"], self._run["inputs"]
        )

    def _warn_of_damage(self, path: Path) -> None:
        warn(f"{path} is damaged, so that part of the run is sampled again.")

    def _load(self, start: int) -> tuple[dict[str, np.ndarray], list[np.ndarray]] | None:
        """A piece's arrays, and the states among them."""
        path = pieces.path_of(self._folder, start)
        try:
            arrays = pieces.read_arrays(path, self._headers[start]["arrays"])
        except pieces.DAMAGE:
            del self._headers[start]
            self._warn_of_damage(path)
            return None
        return arrays, [values for name, values in arrays.items() if name.startswith("state/")]

    def _read_warmup(self, chains: Chains, report: Callable[[int], None]) -> None:
        header = self._headers.get(pieces.WARMUP)
        if header and self._goes_on(header, chains) and (loaded := self._load(pieces.WARMUP)):
            report((header["end"] - chains.position) * self._settings.chains)
            chains.restore(header["end"], loaded[1])

    def _read(self, store: Store, report: Callable[[int], None]) -> bool:
        """Take in the piece that starts at the position, if there is a sound one."""
        header = self._headers.get(self._position)
        if not header or (header["total"], header["stride"]) != (store.total, store.stride):
            return False
        if not (loaded := self._load(self._position)):
            return False
        arrays, states = loaded
        for name, moments in store.moments.items():
            store.draws[name][:, _slots(store, header["start"], header["end"])] = arrays[f"draws/{name}"]
            moments.edges, moments.origin, moments.sums = (
                arrays[f"{part}/{name}"] for part in ("edges", "origin", "sums")
            )
        store.info = {name.removeprefix("info/"): x for name, x in arrays.items() if name.startswith("info/")}
        warmup = math.ceil(header["sampler"]["warmup"] / self._settings.thin) * (self._position == 0)
        report((warmup + header["end"] - self._position) * store.chains)
        self._position, self._pending = header["end"], (header, states)
        return True

    def _take_up(self, chains: Chains, store: Store) -> Chains:
        """Chains at the position: with the stored states if they are this sampler's, else fresh ones."""
        if self._pending is None:
            return chains
        (header, states), self._pending = self._pending, None
        if self._goes_on(header, chains):
            if header["restarts"] != chains.restarts:
                chains = Chains(self.job, self._settings, header["restarts"], header["origin"])
            chains.restore(self._position, states)
            return chains
        warn(
            f"The checkpoint in {self._folder} was written by another version of this sampler (sae-jax "
            f"{header['sampler']['release']}). Its {self._position:,} draws of each chain are kept, and "
            "fresh chains warm up and go on. The result is valid, but is not that of an uninterrupted run."
        )
        chains = Chains(self.job, self._settings, header["restarts"] + 1, self._position)
        chains.advance(self._position, store.add, lambda _: None)
        store.info = {
            name: store.info.get(name, np.full(store.chains, np.nan)) for name in chains.info_fields
        }
        return chains

    def _sample(self, chains: Chains, store: Store, report: Callable[[int], None]) -> None:
        """Sample up to the next piece that follows from these chains, or to the total, saving on the way."""
        lineage = _lineage(chains)
        for start, header in list(self._headers.items()):
            if start >= self._position and any(header[name] != value for name, value in lineage.items()):
                pieces.path_of(self._folder, self._headers.pop(start)["start"]).unlink(missing_ok=True)
        end = min([store.total, *(start for start in self._headers if start > self._position)])
        while chains.position < end:
            try:
                chains.advance(end, store.add, report, self._settings.checkpoint_every)
                self._save(chains, store)
            except KeyboardInterrupt:
                if not chains.abandoned:
                    self._save(chains, store)
                raise
        self._position = end

    def _save(self, chains: Chains, store: Store) -> None:
        """After a failed write, the next piece covers its stretch too."""
        if chains.position == self._position > 0:
            return
        try:
            self._write(chains, store, self._position if chains.position > 0 else pieces.WARMUP)
        except InputError as error:
            pieces.warn_of_failed_write(self._folder, error)
        else:
            self._position = max(chains.position, 0)

    def _write(self, chains: Chains, store: Store, start: int) -> None:
        arrays = {f"state/{index}": values for index, values in enumerate(chains.states())}
        if start != pieces.WARMUP:
            arrays |= {f"info/{name}": values for name, values in store.info.items()}
            for name, moments in store.moments.items():
                arrays[f"draws/{name}"] = store.draws[name][:, _slots(store, start, chains.position)]
                arrays |= {f"{part}/{name}": getattr(moments, part) for part in ("edges", "origin", "sums")}
        header = {"start": start, "end": chains.position, "total": store.total, "stride": store.stride}
        header |= self._run | _lineage(chains) | {"quantities": _quantities(store), "arrays": list(arrays)}
        pieces.write(pieces.path_of(self._folder, start), header, arrays)
