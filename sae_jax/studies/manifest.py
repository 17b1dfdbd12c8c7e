"""The manifest, which says what study a folder holds, and the record of each run into it."""

import hashlib
import json
import os
import platform
import uuid
from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from sae_jax.engine.files import replacing
from sae_jax.errors import InputError, listing
from sae_jax.models import registry
from sae_jax.models.prepared import Prepared
from sae_jax.studies.plan import Plan
from sae_jax.studies.ranges import Shard
from sae_jax.version import __version__

NAME = "manifest.json"
FORMAT = "sae-jax study"
VERSION = 2
_ABSENT = object()


class DamagedError(InputError):
    """The manifest is there, but is not whole."""


class Run(NamedTuple):
    """What one run asked for."""

    replicates: int
    shard: Shard
    libraries: dict[str, str]


def libraries() -> dict[str, str]:
    others = {name: version(name) for name in ("jax", "jaxlib", "numpy", "pandas", "pyarrow")}
    return {"sae-jax": __version__, "python": platform.python_version(), **others}


def describe(work: Plan) -> dict[str, Any]:
    """The manifest of a study, as it will be read back."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "seed": work.specification.get("seed"),
        "scenarios": work.scenarios,
        "libraries": libraries(),
        "specification": work.specification,
        "former_specification": work.former_specification,
        "options": {
            model.name: names
            for model in registry.MODELS
            if (names := [option.name for option in model.options if option.former is not None])
        },
        "description": work.description,
    }
    return json.loads(json.dumps(content))


def fingerprints(manifest: dict[str, Any]) -> list[str]:
    """The one that new files carry, and the one that files of version 1 do."""
    texts = (json.dumps(manifest[key], sort_keys=True) for key in ("specification", "former_specification"))
    return [hashlib.sha256(text.encode()).hexdigest() for text in texts]


def read(folder: Path) -> dict[str, Any]:
    path = folder / NAME
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{folder} holds no study: it has no {NAME}.") from None
    except OSError as error:
        raise InputError(f"Could not read {path}: {error.strerror or error}.") from error
    except ValueError:
        raise DamagedError(
            f"{path} is damaged, or is not a study's. Rerun the study that wrote it, or use another folder."
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} was not written by a study of sae-jax: use another folder.")
    if content.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{folder} is in version {content.get('version')} of the study format, and sae-jax {__version__} "
            f"reads up to version {VERSION}: upgrade sae-jax."
        )
    if content["version"] == 1:
        content["former_specification"] = content.get("specification")
    if lacking := {"scenarios", "specification", "former_specification", "description"} - content.keys():
        raise DamagedError(f"{path} lacks {listing(sorted(lacking))}. Rerun the study that wrote it.")
    return content


def as_begun(out: Any, model: Prepared) -> Prepared:
    """A model as the release that began the study in ``out`` had it, if there is such a study."""
    if not isinstance(out, str | os.PathLike):
        return model
    try:
        options = read(Path(out).expanduser()).get("options", {})
    except InputError:  # the folder is new, or will be mended or refused when it is claimed
        return model
    return model.as_begun([options.get(model.definition.name, ())], "study")


def create(folder: Path, manifest: dict[str, Any]) -> None:
    """Write the manifest unless there is one. Of several processes that race, the first wins."""
    target, draft = folder / NAME, folder / f".{uuid.uuid4().hex}.part"
    if target.exists():
        return
    _write(manifest, draft)
    try:
        os.link(draft, target)
    except OSError:  # another process won, or the file system has no hard links
        if not target.exists():
            _write(manifest, target)
    finally:
        draft.unlink(missing_ok=True)


def migrate(folder: Path, found: dict[str, Any], wanted: dict[str, Any]) -> dict[str, Any]:
    """A manifest of version 1 gains the present specification. Its parts go on under the former one."""
    if found["version"] == VERSION:
        return found
    migrated = found | {"version": VERSION, "specification": wanted["specification"]}
    try:
        _write(migrated, folder / NAME)
    except InputError:  # a folder that cannot be written can still be read
        return found
    return migrated


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """Where the studies of two manifests differ, by the latest specification that both have."""
    key = "specification" if old["version"] == new["version"] else "former_specification"
    return list(_differences(old[key], new[key]))


def _differences(old: Any, new: Any, name: str = "") -> Iterator[str]:
    """Each place where two specifications differ, as ``seed (1 there, 2 here)``."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old | new:
            place = f"{name}.{key}" if name else key
            yield from _differences(old.get(key, _ABSENT), new.get(key, _ABSENT), place)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, (before, after) in enumerate(zip(old, new, strict=True)):
            yield from _differences(before, after, f"{name}[{index}]")
    elif old != new and _show(old) != _show(new):  # NaN is unequal to itself
        yield f"{name} ({_show(old)[:60]} there, {_show(new)[:60]} here)"


def record(folder: Path, run: Run) -> None:
    """Each run has a file of its own, so that shards never rewrite a common one."""
    content = run._asdict()
    mark = hashlib.sha256(json.dumps(run.libraries).encode()).hexdigest()[:8]
    path = folder / "runs" / f"run-{run.replicates}-{run.shard.number}-of-{run.shard.of}-{mark}.json"
    if _run(path) is None:
        _write(content, path)


def runs(folder: Path) -> list[Run]:
    return list(filter(None, map(_run, sorted((folder / "runs").glob("run-*-of-*.json")))))


def _run(path: Path) -> Run | None:
    try:
        content = json.loads(path.read_bytes())
        return Run(int(content["replicates"]), Shard(*content["shard"]), dict(content["libraries"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _show(value: Any) -> str:
    return "absent" if value is _ABSENT else json.dumps(value, ensure_ascii=False)


def _write(content: dict[str, Any], path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
