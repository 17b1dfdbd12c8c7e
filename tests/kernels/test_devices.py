"""The programs that the contract of the models does not reach also lower for CUDA."""

import contextlib
import functools
import re
import sys
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import sae_jax as sae
from sae_jax.engine.compiled import compiled
from sae_kernels import ensembles, totals
from tests.contract.cases import CASES
from tests.support.lowering import faults

slow = pytest.mark.slow


def test_the_check_finds_batches_and_callbacks(x64):
    assert faults(jnp.linalg.cholesky, np.eye(6))
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"), np.ones(3))


@pytest.fixture
def programs(monkeypatch):
    """Each program that is called, by name. It is traced but never compiled, and returns ones."""
    found = {}

    def record(jitted, *arguments, **keywords):
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((arguments, keywords))):
            return jitted(*arguments, **keywords)
        traced = jitted.trace(*arguments, **keywords)
        found[jitted.__name__] = traced.jaxpr
        return jax.tree.map(lambda x: np.ones(x.shape, x.dtype), traced.out_info)

    def not_compiled(function, static, *_, **__):
        return functools.partial(record, jax.jit(function, static_argnums=range(len(static))), *static)

    for name in sae.__all__:
        getattr(sae, name)
    import_module("sae_jax.analysis.selection._walk")
    for name, module in list(sys.modules.items()):
        for attribute, value in list(vars(module).items()) if name.startswith("sae_") else ():
            if isinstance(value, jax.stages.Wrapped) and callable(value) and not isinstance(value, type):
                monkeypatch.setattr(module, attribute, functools.partial(record, value))
            elif value is compiled:
                monkeypatch.setattr(module, attribute, not_compiled)
    return found


BOOTSTRAP = {"mse": "bootstrap", "replicates": 4}
FITS = [
    ("fay-herriot", "reml", BOOTSTRAP, ()),
    ("fay-herriot", "stepwise", {}, ()),
    *[("fay-herriot", method, BOOTSTRAP, slow) for method in ("ml", "moment", "adjusted")],
    *[("nested-error", method, BOOTSTRAP, slow) for method in ("reml", "ml")],
    *[(name, method, BOOTSTRAP, slow) for name in ("poisson", "logistic") for method in ("pql", "laplace")],
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "method", "options"), [pytest.param(*f[:3], marks=f[3]) for f in FITS])
def test_fits_lower_for_cuda(programs, name, method, options):
    model = CASES[name].build()
    with contextlib.suppress(sae.InputError):  # a table of ones may be refused
        sae.selection.stepwise(model) if method == "stepwise" else model.fit(method, **options)
    drawing = [jaxpr for jaxpr in programs.values() if re.search("random_(split|fold_in|bits)", str(jaxpr))]
    assert programs and bool(drawing) == (options == BOOTSTRAP)  # so the bootstrap is among them
    with jax.enable_x64(True):
        found = {name: faults(jaxpr_as_fun(jaxpr), *jaxpr.in_avals) for name, jaxpr in programs.items()}
    assert not any(found.values()), found


def test_totals_and_ensembles_lower_for_cuda(x64):
    def summarise(draws, groups):
        values = draws[0]
        margins = totals.Margins(groups=groups, weights=values, targets=values[:3], scales=values[:3])
        adjusted = totals.ratios(values, margins), totals.shifts(values, values, margins)
        ranked = ensembles.triple_goal(draws), ensembles.among_smallest(draws, 2)
        scored = ensembles.losses(ensembles.constrained_bayes(draws), values)
        return (
            adjusted,
            totals.gaps(values, margins),
            totals.pieces(values, groups[0], values),
            ranked,
            scored,
        )

    assert not faults(summarise, np.ones((20, 9)), np.zeros((2, 9), int))
