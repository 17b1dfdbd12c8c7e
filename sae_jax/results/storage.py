"""Saved fits: netCDF in ArviZ's layout. docs/results.md describes the format."""

import functools
import json
import os
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sae_jax.engine.convergence import Convergence
from sae_jax.engine.files import replacing
from sae_jax.errors import InputError
from sae_jax.results import carried, netcdf
from sae_jax.results.frames import from_variables, to_variables
from sae_jax.results.netcdf import Group
from sae_jax.results.record import Record
from sae_jax.version import __version__

FORMAT_VERSION = 1


def _arrays(arrays: Any) -> dict[str, tuple]:
    return {
        name: ([f"{name}_dim_{axis}" for axis in range(np.ndim(values))], np.asarray(values))
        for name, values in arrays.items()
    }


def _arviz_groups(record: Record) -> dict[str, Group]:
    """The groups that ArviZ knows."""
    labels, observed = record.row_labels(), record.rows["in_sample"].to_numpy()
    direct = {"direct": ("observation", record.rows["direct"].to_numpy()[observed])}
    groups = {"observed_data": Group(direct, {"observation": labels[observed]})}
    if record.draws is None:
        return groups
    chains, draws = record.draws["theta"].shape[:2]
    steps = {"chain": np.arange(chains), "draw": np.arange(draws)}
    coordinates, variables = {**steps, "area": labels}, {}
    for name, values in record.draws.items():
        dimensions = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        if name in record.labels and values.ndim == 3:
            dimensions = ["coefficient" if name == "beta" else dimensions[0]]
            coordinates[dimensions[0]] = np.array(record.labels[name], object)
        elif (levels := record.arrays.get(f"{name}_levels")) is not None and not np.array_equal(
            levels, labels
        ):
            dimensions = [f"{name}_level"]
            coordinates[dimensions[0]] = np.array(levels, object)
        elif values.shape[2:] == labels.shape:
            dimensions = ["area"]
        elif values.shape[2:] == (observed.sum(),):
            dimensions, coordinates["observation"] = ["observation"], labels[observed]
        variables[name] = (["chain", "draw", *dimensions], values)
    groups["posterior"] = Group(variables, coordinates, {"inference_library": "sae-jax"})
    pointwise = None if record.log_likelihood is None else record.log_likelihood(record)
    if pointwise is not None:
        dimension, names = _observations(record, pointwise.shape[2])
        groups["log_likelihood"] = Group(
            {"direct": (["chain", "draw", dimension], pointwise)}, {**steps, dimension: names}
        )
    return groups


def _observations(record: Record, count: int) -> tuple[str, np.ndarray]:
    """The dimension of a pointwise log likelihood with ``count`` entries, and its labels."""
    observed = record.rows["in_sample"].to_numpy()
    if count == observed.sum():
        return "observation", record.row_labels()[observed]
    areas = record.rows["area"][observed].unique()
    if count == len(areas):
        return "observed_area", np.array([str(area) for area in areas], object)
    return "term", np.arange(count)


def to_arviz(record: Record) -> Any:
    """ArviZ 1 works on xarray's DataTree, and earlier versions on their own InferenceData."""
    import xarray as xr

    if record.draws is None:
        raise InputError(f"ArviZ needs draws, and method={record.method!r} makes none: use model.sample().")
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'sae-jax[arviz]'.") from error
    groups = {name: xr.Dataset(*map(dict, group)) for name, group in _arviz_groups(record).items()}
    return (
        arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)
    )


def save(record: Record, estimates: pd.DataFrame, parameters: pd.DataFrame, path: Any) -> None:
    convergence = record.convergence
    about = {
        "model": record.model,
        "method": record.method,
        "settings": dict(record.settings),
        "labels": dict(record.labels),
        "statistics": dict(record.statistics),
        "warnings": record.warnings,
        "convergence": {
            "rhat_limit": convergence._rhat_limit,
            "ess_target": convergence._ess_target,
            "thinned": convergence._thinned,
            "optimised": convergence._optimised,
        },
        "versions": {"sae-jax": __version__, "jax": metadata.version("jax"), "numpy": np.__version__},
    }
    groups = _arviz_groups(record)
    groups["estimates"] = Group(to_variables(estimates, "row"))
    for name, frame in {"parameters": parameters, "tests": record.tests}.items():
        if frame is not None:
            groups[name] = Group(to_variables(frame.rename_axis("parameter").reset_index(), "row"))
    for name, arrays in _plain_groups(record).items():
        if arrays:
            groups[name] = Group(_arrays(arrays))
    with replacing(path) as temporary:
        netcdf.write(groups, {"sae_jax_format": FORMAT_VERSION, "sae_jax": json.dumps(about)}, temporary)


def _plain_groups(record: Record) -> dict[str, Any]:
    groups = {"constant_data": record.arrays, "diagnostics": record.convergence._screen}
    if (data := record.data()).shape[1]:
        groups["input_data"] = {"columns": carried.packed(data)}
    if record.settings.get("adjustments") and record.draws is not None:
        # Convergence is a verdict on the run, so it needs the draws as they were sampled.
        sampled = record.convergence._draws
        groups["unadjusted"] = {k: v for k, v in sampled.items() if v is not record.draws.get(k)}
    return groups


def _stored(values: np.ndarray, record: Record) -> np.ndarray:
    return values


def _read_groups(path: Path) -> dict[str, Any]:
    import xarray as xr

    if not path.is_file():
        raise InputError(f"There is no saved fit at {path}.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            return {node.path.strip("/"): node.to_dataset().load() for node in tree.subtree}
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is not a saved fit, or it is damaged: {error}") from None


def load(path: str | os.PathLike[str]) -> Record:
    groups = _read_groups(Path(path).expanduser())
    version = groups[""].attrs.get("sae_jax_format")
    if version is None:
        raise InputError(f"{path} is a netCDF file, but not a fit saved by sae-jax.")
    if not isinstance(version, int | np.integer) or version < 1:
        raise InputError(f"{path} is damaged: its format version is {version!r}.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this sae-jax reads up to {FORMAT_VERSION}: upgrade it."
        )
    try:
        return _record(groups)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged: {error!r}.") from None


def _record(groups: dict[str, Any]) -> Record:
    def arrays(group: str) -> dict[str, np.ndarray]:
        found = {name: v.values for name, v in groups[group].data_vars.items()} if group in groups else {}
        for values in found.values():
            values.flags.writeable = False
        return found

    about = json.loads(groups[""].attrs["sae_jax"])
    draws, pointwise, data = arrays("posterior"), arrays("log_likelihood"), arrays("input_data")
    if about["method"] == "mcmc" and not (draws and "diagnostics" in groups):
        raise ValueError("the draws or their diagnostics are missing")
    limits = {f"_{name}": value for name, value in about["convergence"].items()}
    return Record(
        model=about["model"],
        method=about["method"],
        settings=about["settings"],
        rows=from_variables(groups["estimates"]),
        convergence=Convergence(draws | arrays("unadjusted"), arrays("diagnostics"), **limits),
        parameters=from_variables(groups["parameters"]).set_index("parameter"),
        draws=draws or None,
        labels=about["labels"],
        tests=from_variables(groups["tests"]).set_index("parameter") if "tests" in groups else None,
        statistics=about["statistics"],
        warnings=tuple(about["warnings"]),
        arrays=arrays("constant_data"),
        log_likelihood=functools.partial(_stored, pointwise["direct"]) if pointwise else None,
        data=functools.partial(carried.unpacked, data["columns"]) if data else pd.DataFrame,
    )
