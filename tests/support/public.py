"""Every public name, and the classes that public functions return."""

import inspect
from functools import cached_property

import sae_jax as sae
from sae_jax.analysis.checks.bias import RegionalGaps
from sae_jax.engine.convergence import Convergence
from sae_jax.interop.densities import LogDensity
from sae_jax.interop.estimators import NumPyroEstimator
from sae_jax.interop.updates import Sweep, Update
from sae_jax.models.fay_herriot.smoothing import SmoothedVariances
from sae_jax.studies.result import Study

RESULTS = (Convergence, LogDensity, RegionalGaps, SmoothedVariances, Study)
#: Results that the user only passes on, and whose methods are internal.
HANDLES = (NumPyroEstimator, Sweep, Update)


def public_names():
    """Each object by its dotted name, which is also its anchor in the reference."""
    found = {"sae_jax": sae} | dict(_within("sae_jax", sae))
    for kind in (*RESULTS, *HANDLES):
        found[name := f"{kind.__module__}.{kind.__name__}"] = kind
        found |= _within(name, kind) if kind in RESULTS else {}
    return found


def _within(prefix, owner):
    if inspect.ismodule(owner):
        members = {name: getattr(owner, name) for name in owner.__all__}
    elif inspect.isclass(owner):
        members = {name: each for name, each in inspect.getmembers(owner, _has_code) if name[0] != "_"}
    else:
        members = {}
    for name, member in members.items():
        yield f"{prefix}.{name}", member
        yield from _within(f"{prefix}.{name}", member)


def _has_code(member):
    return inspect.isfunction(member) or isinstance(member, property | cached_property)
