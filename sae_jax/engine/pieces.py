"""The files of a checkpoint: NumPy archives with a JSON header, a CRC-32 for each member, and no pickle."""

import io
import json
import os
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sae_jax.engine.files import replacing
from sae_jax.errors import InputError, warn

#: Raise it, and go on reading the old one, if the header or the meaning of the stored moments changes.
FORMAT = 2
#: The start of the one piece that holds states from the warm-up, and no draws.
WARMUP = -1
#: What reading a truncated or corrupt archive can raise.
DAMAGE = (zipfile.BadZipFile, EOFError, KeyError, OSError, RuntimeError, ValueError)


def folder_at(path: str | os.PathLike[str]) -> Path:
    folder = Path(path).expanduser()
    if folder.exists() and not folder.is_dir():
        raise InputError(f"checkpoint must be a folder, but {folder} is a file. Give another path.")
    return folder


def refuse(folder: Path, differences: list[str]) -> None:
    if differences:
        raise InputError(
            f"The checkpoint in {folder} is of another run: {'; '.join(differences)}. "
            "Repeat the original call, or give another folder."
        )


def warn_of_failed_write(folder: Path, error: InputError) -> None:
    reason = getattr(error.__cause__, "strerror", None) or error.__cause__
    warn(f"Progress could not be saved in {folder} ({reason}). The run goes on.")


def path_of(folder: Path, start: int) -> Path:
    return folder / ("checkpoint-warmup.npz" if start == WARMUP else f"checkpoint-{start:012}.npz")


def found_in(folder: Path) -> list[Path]:
    return [*folder.glob("checkpoint-warmup.npz"), *sorted(folder.glob(f"checkpoint-{'[0-9]' * 12}.npz"))]


def write(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("header.json", json.dumps({"format": FORMAT, **header}), zipfile.ZIP_STORED)
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def read_header(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        header: dict[str, Any] = json.loads(archive.read("header.json"))
    if header["format"] > FORMAT:
        raise InputError(f"{path} was written by a later release of sae-jax. Upgrade to resume it.")
    return _migrated(header) if header["format"] == 1 else header


def stored_options(folder: str | os.PathLike[str]) -> list[Any]:
    """The options in the header of each sound piece."""
    found = []
    for path in found_in(Path(folder).expanduser()):
        with suppress(*DAMAGE):
            found.append(read_header(path)["options"])
    return found


def _migrated(header: dict[str, Any]) -> dict[str, Any]:
    """Format 1 held two computed settings among the options, and had another name for one part of a state."""
    for name in ("absorbed", "condensing_error"):
        header["options"].pop(name, None)
    header["sampler"]["state"] = [
        part.replace(".narrowing ", ".spread ") for part in header["sampler"]["state"]
    ]
    return header


def read_arrays(path: Path, names: list[str]) -> dict[str, np.ndarray]:
    """Each member is read whole, so that its checksum is tested."""
    with zipfile.ZipFile(path) as archive:
        return {name: np.load(io.BytesIO(archive.read(f"{name}.npy")), allow_pickle=False) for name in names}
