"""What can be shown about other devices without one: kernels lower for CUDA, and float32 is accurate."""

import contextlib
import functools
import re
import sys
from importlib import import_module

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import export
from jax.extend.core import jaxpr_as_fun

import sae_jax as sae
from sae_jax.engine import chains
from sae_jax.engine.compiled import compiled
from sae_jax.models.twins import twin_of
from sae_kernels import ensembles, totals
from tests.support.agreement import agreement_scores
from tests.support.calibration import beyond_chance

slow, statistical = pytest.mark.slow, pytest.mark.statistical
COVARIATES = list("abcde")
RIGHT = " + ".join(COVARIATES)  # with four coefficients or fewer, the kernels do without LAPACK


def table(areas, each=1):
    rng, rows = np.random.default_rng(0), areas * each
    data = pd.DataFrame(rng.normal(size=(rows, 5)), columns=COVARIATES)
    area, n = np.repeat(range(areas), each), rng.integers(8, 30, rows)
    signal = 0.3 * data["a"] + rng.normal(0, 0.7, areas)[area]
    return data.assign(
        area=area,
        month=np.tile(range(each), areas),
        n=n,
        v=0.3 * rng.chisquare(n - 1) / (n - 1),
        y=10 + signal + rng.normal(0, 0.55, rows),
        rate=0.1 * np.exp(0.2 * signal + rng.normal(0, 0.1, rows)),
        rate_v=1e-4 * rng.uniform(0.5, 1, rows),
        events=rng.poisson(n * np.exp(signal)),
        yes=(rng.logistic(size=rows) < signal).astype(int),
    )


def area_level(areas=30, **options):
    return sae.FayHerriot(f"y ~ {RIGHT}", table(areas), area="area", variance="v", **options)


def unit_level(kind):
    means = table(16, 8).groupby("area", as_index=False)[COVARIATES].mean() + np.r_[0, [0.1] * 5]
    return kind(f"y ~ {RIGHT}", table(16, 8), area="area", population=means.astype({"area": int}))


def panel(preset=None, **options):
    columns = {"area": "area", "time": "month", "variance": "rate_v", "lag_correlations": [0.4, 0.2]}
    return sae.TimeSeries(f"rate ~ {RIGHT}", table(10, 5), preset=preset, **columns, **options)


MODELS = {
    "fay-herriot": area_level,
    "ycm": lambda: area_level(n="n", sampling_variance="ycm"),
    "yllm": lambda: area_level(n="n", sampling_variance="yllm"),
    "nested-error": lambda: unit_level(sae.NestedError),
    "poisson": lambda: sae.Poisson(f"events ~ {RIGHT}", table(30), area="area", exposure="n"),
    "logistic": lambda: sae.Logistic(f"yes ~ {RIGHT}", table(20, 20), area="area", population=table(20, 30)),
    "you-rao-gambino": lambda: panel("you-rao-gambino"),
    "you-2008": lambda: panel("you-2008"),
    "eblup-b": lambda: unit_level(sae.EblupB),
    "many-areas": lambda: area_level(400),
    "stkm": lambda: area_level(n="n", sampling_variance="stkm"),
    "you-chen-gambino": lambda: panel("you-chen-gambino"),
    "bonnery": lambda: panel("bonnery"),
    "ar1": lambda: panel(trend="ar1"),
}
DEFAULTS = [(name, "auto") for name in MODELS]
SAMPLERS = DEFAULTS + [
    (name, "gibbs") for name in MODELS if name not in ("poisson", "logistic", "many-areas")
]
TWINS = [
    (name, "nuts") for name in ("fay-herriot", "yllm", "nested-error", "poisson", "logistic", "you-2008")
]


def cases(pairs, ordinary, optimised=()):
    return [
        pytest.param(*pair, marks=[slow] * (pair not in ordinary) + [statistical] * (pair in optimised))
        for pair in pairs
    ]


def faults(function, *arguments):
    """The calls, under vmap, that need the host on CUDA or that give LAPACK a batch on a CPU."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((2, *x.shape), x.dtype), arguments)
    program = jax.jit(jax.vmap(function))
    # Export itself refuses host callbacks, and custom calls that it does not know.
    cuda = export.export(program, platforms=["cuda"])(*batch).mlir_module()
    cpu = program.trace(*batch).lower(lowering_platforms=("cpu",)).as_text()
    batched = re.findall(r"custom_call @(lapack\w+).*: \(tensor<(?:\d+x){3}", cpu)
    return re.findall(r"custom_call @(\w*(?:lapack|callback|cpu)\w*)", cuda) + batched


def test_the_check_finds_batches_and_callbacks(x64):
    assert faults(jnp.linalg.cholesky, np.eye(6))
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        faults(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"), np.ones(3))


@pytest.mark.parametrize(("name", "sampler"), cases(SAMPLERS + TWINS, [SAMPLERS[i] for i in (0, 3, 4, 6)]))
def test_samplers_lower_for_cuda(x64, name, sampler):
    model = MODELS[name]()
    job = model._job("auto" if sampler == "nuts" else sampler, "float64")
    job = twin_of(model).job(job, None) if sampler == "nuts" else job

    def start_and_block(seed, paths, data):
        prepared, (states,) = chains._start(job.kernel, seed, paths, data)
        return chains._block(job.kernel, job.positive, 8, 1, seed, paths[0], states, prepared)

    assert not faults(start_and_block, np.int64(0), np.zeros((1, 2, 3), np.uint32), jax.device_put(job.data))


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
    ("fay-herriot", "reml", BOOTSTRAP, 2, ()),
    ("nested-error", "reml", BOOTSTRAP, 3, slow),
    ("eblup-b", "ml", {}, 2, slow),
    ("poisson", "pql", {}, 1, ()),
    ("fay-herriot", "quadrature", {}, 1, slow),
    ("fay-herriot", "stepwise", {}, 1, ()),
    *[("fay-herriot", method, BOOTSTRAP, 2, slow) for method in ("ml", "moment", "adjusted")],
    ("nested-error", "ml", BOOTSTRAP, 3, slow),
    *[
        (name, method, BOOTSTRAP, 2, slow)
        for name in ("poisson", "logistic")
        for method in ("pql", "laplace")
    ],
]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "method", "options", "count"), [pytest.param(*f[:4], marks=f[4]) for f in FITS]
)
def test_fits_lower_for_cuda(programs, name, method, options, count):
    model = MODELS[name]()
    with contextlib.suppress(sae.InputError):  # a table of ones may be refused
        sae.selection.stepwise(model) if method == "stepwise" else model.fit(method, **options)
    assert len(programs) >= count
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


@pytest.mark.filterwarnings("ignore::sae_jax.errors.ConvergenceWarning")
@pytest.mark.parametrize(("name", "sampler"), cases(SAMPLERS, SAMPLERS[:1], DEFAULTS))
def test_float32_agrees_with_float64(name, sampler):
    model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
    model = model if name == "fay-herriot" else MODELS[name]()
    single, double = (
        model.sample(
            draws=8000 if sampler == "gibbs" else 2000, sampler=sampler, dtype=dtype, seed=seed
        ).draws
        for seed, dtype in enumerate(("float32", "float64"))
    )
    assert beyond_chance(agreement_scores(single, double)) == {}
