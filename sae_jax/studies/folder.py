"""The finished parts of a study on disk: a Parquet file each, named by its replicates and its checksum."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from sae_jax.engine.files import replacing
from sae_jax.errors import InputError, listing, warn
from sae_jax.studies import manifest
from sae_jax.studies.work import Part

_FILE = re.compile(r"part-(\d+)-(\d+)-(\d+)-([0-9a-f]{16})\.parquet")
_PROBE = "probe"


class Folder:
    """The folder of one study. It touches no file but those that it names itself."""

    def __init__(self, path: Path, content: dict[str, Any]) -> None:
        self.path, self.manifest = path, content
        self._fingerprints = manifest.fingerprints(content)

    def files(self) -> Iterator[tuple[Part, Path]]:
        for path in (self.path / "parts").glob("part-*.parquet"):
            if match := _FILE.fullmatch(path.name):
                yield Part(*map(int, match.groups()[:3])), path

    def is_whole(self, part: Part, path: Path) -> bool:
        return self._whole(_stem(part), path) is not None

    def write(self, part: Part, totals: pd.DataFrame) -> None:
        self._save(self.path / "parts", _stem(part), totals.to_parquet(engine="pyarrow"))

    def write_probe(self, content: bytes) -> None:
        self._save(self.path / "probes", _PROBE, content)

    def probes(self) -> Iterator[bytes]:
        """The content of each whole probe."""
        for path in sorted((self.path / "probes").glob(f"{_PROBE}-*.parquet")):
            if content := self._whole(_PROBE, path):
                yield content

    def _whole(self, stem: str, path: Path) -> bytes | None:
        try:
            content = path.read_bytes()
        except FileNotFoundError:  # another shard has just set it aside
            return None
        except OSError as error:
            raise InputError(f"Could not read {path}: {error.strerror or error}.") from error
        return content if path.name in (_name(each, stem, content) for each in self._fingerprints) else None

    def _save(self, folder: Path, stem: str, content: bytes) -> None:
        with replacing(folder / _name(self._fingerprints[0], stem, content)) as temporary:
            temporary.write_bytes(content)
        _sync(folder)


def _name(fingerprint: str, stem: str, content: bytes) -> str:
    """The checksum covers the study and the replicates too, so a stray or renamed file fails it."""
    checksum = hashlib.sha256(f"{fingerprint}{stem}".encode() + content).hexdigest()
    return f"{stem}-{checksum[:16]}.parquet"


def _stem(part: Part) -> str:
    return "part-{}-{}-{}".format(*part)


def read_part(path: Path) -> pd.DataFrame:
    return pd.read_parquet(pa.BufferReader(path.read_bytes()), engine="pyarrow", use_threads=False)


def set_aside(path: Path) -> None:
    with suppress(OSError):  # left in place, it fails its checksum again
        os.replace(path, path.with_name(f"{path.name}.damaged"))


def claim(out: str | os.PathLike[str], wanted: dict[str, Any]) -> Folder:
    """Make a folder this study's, or refuse it if it is another's."""
    if not isinstance(out, str | os.PathLike):
        raise InputError(f"out must be the path of a folder, not {out!r}.")
    path = Path(out).expanduser()
    if path.exists() and not path.is_dir():
        raise InputError(f"out must be a folder, but {path} is a file.")
    _mend_manifest(Folder(path, wanted))
    manifest.create(path, wanted)
    _sync(path)
    found = manifest.read(path)
    if different := manifest.differences(found, wanted):
        raise InputError(
            f"{path} holds a different study. It differs in {listing(different, 5)}. "
            f"Use another folder, or restore those settings.{_other_pandas(found, wanted)}"
        )
    return Folder(path, manifest.migrate(path, found, wanted))


def _other_pandas(found: dict[str, Any], wanted: dict[str, Any]) -> str:
    then, now = (each.get("libraries", {}).get("pandas", "") for each in (found, wanted))
    if found["version"] > 1 or then.startswith("2.") == now.startswith("2."):
        return ""
    return (
        f" It was begun under pandas {then}, which gives tables with text another digest than {now} does. If "
        "nothing else has changed, resume it under that version."
    )


def _mend_manifest(folder: Folder) -> None:
    """Clear the way for a lost or damaged manifest, if checksums prove the parts to be this study's."""
    path = folder.path / manifest.NAME
    if not path.exists():
        proofs = (folder.is_whole(*file) for file in folder.files())
        if any(folder.files()) and not any(proofs) and not path.exists():
            raise InputError(f"{folder.path} holds parts of a different study: use another folder.")
        return
    try:
        manifest.read(folder.path)
    except manifest.DamagedError:
        if not any(folder.is_whole(*file) for file in folder.files()):
            raise
        set_aside(path)
        warn(f"{path} was damaged. It was set aside and written again.")


def _sync(folder: Path) -> None:
    """Make a rename survive a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
