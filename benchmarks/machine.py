"""The hardware and versions behind a measurement, and the fresh process that takes it."""

import json
import os
import platform
import re
import resource
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def peak_megabytes() -> float:
    """The largest resident size of this process so far."""
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6


def back_memory(megabytes: int = 1000) -> None:
    """Touch some memory and free it, ahead of a timed run of any entrant.

    A virtual machine may hand pages that lay free for a second back to its host. Their next use then costs
    some 2 ms a megabyte, 25 times the usual, which says nothing about a sampler.
    """
    np.ones(megabytes * 10**6, np.uint8)


def in_subprocess(module: str, function: str, *arguments: Any) -> Any:
    """Call a function in a new interpreter with no compilation cache. Arguments and result go as JSON."""
    code = (
        f"import json, sys; from {module} import {function} as function; "
        "print('\\n' + json.dumps(function(*json.loads(sys.argv[1]))))"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, json.dumps(arguments)],
        cwd=Path(__file__).parent.parent,
        env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise RuntimeError(f"{function}{arguments} ended with status {done.returncode}:\n{done.stderr}")
    return json.loads(done.stdout.splitlines()[-1])


def jax_devices() -> str:
    """What JAX computes on. Ask in a subprocess, so that the caller holds no accelerator memory."""
    import jax

    return ", ".join(device.device_kind for device in jax.devices())


def describe() -> dict[str, str]:
    """Hardware and versions, by name."""
    cpuinfo = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    facts = {
        "processor": model[1] if model else platform.processor() or platform.machine(),
        "cores": str(cores()),
        "system": f"{platform.system()} {platform.machine()}",
        "JAX devices": in_subprocess(__name__, "jax_devices"),
        "Python": platform.python_version(),
    }
    facts |= {name: version(name) for name in ("sae-jax", "jax", "numpyro", "arviz", "numpy")}
    if shutil.which("jags"):
        banner = subprocess.run(["jags"], input="exit\n", capture_output=True, text=True).stdout
        number = re.search(r"JAGS (\d\S*)", banner)
        facts["JAGS"] = number[1] if number else "unknown version"
    return facts
