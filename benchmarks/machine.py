"""The hardware and versions behind a measurement, and the fresh process that takes it."""

import os
import pickle
import platform
import re
import resource
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

PATIENCE = 1800  # seconds, after which a process counts as failed
#: For a peer that has a thread or a process of its own on every core.
ONE_BLAS_THREAD = {"OPENBLAS_NUM_THREADS": "1"}
_CALL = """import pathlib, pickle, sys
file = pathlib.Path(sys.argv[1])
file.write_bytes(pickle.dumps(pickle.loads(file.read_bytes())()))"""


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float:
    """The largest resident size of this process so far."""
    status = Path("/proc/self/status")  # on Linux, getrusage starts from the parent's peak
    if status.exists() and (found := re.search(r"VmHWM:\s*(\d+)", status.read_text())):
        return int(found[1]) * 1024 / 1e6
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def back_memory(quick: bool) -> None:
    """Touch some memory and free it, ahead of a timed run of any entrant.

    A virtual machine may hand pages that lay free for a second back to its host. Their next use then costs
    some 2 ms a megabyte, 25 times the usual, which says nothing about a sampler.
    """
    np.ones(10**7 if quick else 10**9, np.uint8)


def in_subprocess(function: Callable, *arguments: Any, environment: Mapping[str, str] | None = None) -> Any:
    """Call a function in a new interpreter with no compilation cache. Arguments and result are pickled."""
    with TemporaryDirectory() as folder:
        file = Path(folder, "call")
        file.write_bytes(pickle.dumps(partial(function, *arguments)))
        done = subprocess.run(
            [sys.executable, "-c", _CALL, file],
            cwd=Path(__file__).parent.parent,
            env={
                **os.environ,
                "JAX_ENABLE_COMPILATION_CACHE": "false",
                "SAE_JAX_CACHE": "off",
                **(environment or {}),
            },
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )
        if done.returncode:
            raise RuntimeError(f"{function.__name__} ended with status {done.returncode}:\n{done.stderr}")
        return pickle.loads(file.read_bytes())


def fresh(function: Callable, *arguments: Any, **options: Any) -> Callable[..., Any]:
    """The function with its first arguments, to be called in a new interpreter."""
    return partial(in_subprocess, function, *arguments, **options)


def jax_devices() -> str:
    """What JAX computes on. Ask in a subprocess, so that the caller holds no accelerator memory."""
    import jax

    return ", ".join(dict.fromkeys(device.device_kind for device in jax.local_devices()))


def describe() -> dict[str, str]:
    """Hardware and versions, by name."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    facts = {
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": str(cores()),
        "system": f"{platform.system()} {platform.machine()}",
        "JAX devices": in_subprocess(jax_devices),
        "Python": platform.python_version(),
    }
    facts |= {name: version(name) for name in ("sae-jax", "jax", "numpyro", "arviz", "numpy")}
    facts |= {name: version(name) for name in ("pyarrow", "samplics") if find_spec(name)}
    if shutil.which("jags"):
        banner = subprocess.run(["jags"], input="exit\n", capture_output=True, text=True).stdout
        number = re.search(r"JAGS (\d\S*)", banner)
        facts["JAGS"] = number[1] if number else "unknown version"
    return facts
