"""Short work runs at padded shapes on quickly compiled code, and gives what exact, optimised code does."""

from dataclasses import replace
from unittest.mock import Mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from benchmarks.compilation import watch_compilation
from sae_jax.engine import chains, compiled, effort
from sae_jax.engine.settings import Settings
from sae_jax.models.base import prepared
from sae_kernels.core.padding import bucket
from sae_kernels.core.random import Source
from tests.contract.cases import AREAS, CASES, FAMILIES, PANEL, UNITS, VARIANTS, table
from tests.engine.test_checkpoint import killed

pytestmark = pytest.mark.filterwarnings("ignore::sae_jax.InputWarning", "ignore::sae_jax.ConvergenceWarning")
POISSON, LOGISTIC = CASES["poisson"], CASES["logistic"]
MANY = " + ".join(["a", "b", "c", "d", "e", *(f"a:{x}" for x in "bcde"), "b:c"])


def with_gaps(case, column, share=0.2):
    missing = np.random.default_rng(1).random(len(case.table)) < share
    return replace(case, table=case.table.assign(**{column: case.table[column].mask(missing)}))


def _exact_areas():
    data = with_gaps(AREAS, "y").table
    return replace(AREAS, table=data.assign(v=data["v"].where(data.index > 2, 0))).varied(
        zero_variance="exact"
    )


EVERY = (CASES | VARIANTS | FAMILIES) | {
    "exact and unsampled areas": _exact_areas().varied(prior="half-normal"),
    "nothing spare": replace(AREAS, table=table(128)).varied(
        formula=f"y ~ {MANY} + b:d + b:e + c:d + c:e + d:e"
    ),
    "log": with_gaps(AREAS, "y").varied(formula="y ~ a", transform="log"),
    "few sampled, stkm": with_gaps(replace(VARIANTS["stkm"], table=table(110)), "y", 0.6),
    "unsampled, yllm": with_gaps(VARIANTS["yllm"], "y").varied(formula=f"y ~ {MANY}"),
    "gaps in time": with_gaps(PANEL, "rate").varied(formula=f"rate ~ {MANY}", keep_periods=[6]),
    "no coefficient": PANEL.varied(formula="rate ~ 1", preset="bonnery"),
    "many coefficients, poisson": with_gaps(POISSON, "events").varied(formula=f"events ~ {MANY}"),
    "overdispersed": POISSON.varied(overdispersion=True),
    "no area effect": LOGISTIC.varied(area_effect=False, formula="yes ~ a"),
    "weighted": LOGISTIC.varied(weights="n"),
    "a cell in each area": LOGISTIC.varied(formula="yes ~ 1"),
    "unsampled, units": replace(UNITS, table=UNITS.table.iloc[24:]).varied(formula="y ~ a"),
}


def over(cases):
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "fay-herriot")) for name in cases]
    )


def assert_same(short, exact):
    """The panels' basis is held in single precision."""
    for name, values in (exact.draws or {}).items():
        assert_allclose(short.draws[name], values, rtol=1e-6, atol=1e-6 * values.std(), err_msg=name)
    for part in ("estimates", "parameters"):
        assert_frame_equal(getattr(short, part), getattr(exact, part), rtol=1e-6, atol=1e-10)
    assert short.warnings == exact.warnings
    assert short.statistics == pytest.approx(exact.statistics)


@over(EVERY)
def test_a_short_run_has_the_draws_of_a_long_one(name, monkeypatch):
    model = EVERY[name].build()
    assert effort.quick_blocks(prepared(model).job("auto", "float64"), Settings(draws=300))
    short = model.sample(draws=300, seed=1)
    monkeypatch.setattr(effort, "_LONG", 0)
    assert_same(short, model.sample(draws=300, seed=1))


BOOTSTRAP = {"mse": "bootstrap", "replicates": 20}
FITS = {name: (name, {}) for name, case in EVERY.items() if case.model not in ("time-series", "multivariate")}
FITS = {name: x for name, x in FITS.items() if name not in FAMILIES or name == "logit"}
FITS = {name: x for name, x in FITS.items() if "sampling_variance" not in EVERY[name].options} | {
    **{method: ("log", {"method": method}) for method in ("ml", "moment", "adjusted", "quadrature")},
    "exact information": ("exact and unsampled areas", {"information": "exact"}),
    "bootstrap": ("log", BOOTSTRAP),
    "bootstrap of units": ("unsampled, units", BOOTSTRAP | {"method": "ml"}),
    "laplace": ("many coefficients, poisson", {"method": "laplace"}),
    "unit coefficients": ("eblup-b", {"coefficients": "unit"}),
}


@over(FITS)
def test_a_short_fit_is_the_exact_one(name, monkeypatch):
    model, options = EVERY[FITS[name][0]].build(), FITS[name][1]
    short = model.fit(**options)
    monkeypatch.setattr(effort, "_QUICK_ENTRIES", 0)
    assert_same(short, model.fit(**options))


@over([*CASES, "yllm", "you-2008", "student-t", "noisy-covariate"])
def test_another_covariate_and_fewer_areas_compile_nothing(name, monkeypatch):
    monkeypatch.setattr(compiled, "_next_look", np.inf)  # a long test process forgets its code now and then
    case = EVERY[name]
    fewer = case.with_tables(lambda x: x[x["area"] > "002"])
    fewer = fewer.with_terms(" + I(b**2)" if name == "noisy-covariate" else " + a:b")  # noisy a enters once
    if {"population", "population_size"} <= case.options.keys():  # the means of a product are not given
        case, fewer = case.varied(formula="y ~ a"), fewer.varied(formula="y ~ a + b")

    def work(model):
        return [model.sample(draws=100), *([model.fit()] if prepared(model).methods else [])]

    first = work(case.build())
    with watch_compilation() as seen:
        second = work(fewer.build())
    assert not seen.spans
    for one, other in zip(first, second, strict=True):
        assert len(other.parameters) == len(one.parameters) + 1 and len(other.estimates) < len(one.estimates)


def test_a_run_that_grows_long_goes_on_with_optimised_code(monkeypatch, tmp_path):
    model, options = AREAS.build(), {"min_ess": 1400, "max_rhat": 1.0, "max_draws": 2000}
    quick = model.sample(**options)
    monkeypatch.setattr(effort, "_QUICK_VARIATES", 4 * 30 * 512 * 2)
    assert effort.quick_blocks(prepared(model).job("auto", "float64"), Settings(**options)) == 2
    monkeypatch.setattr(chains, "compiled", optimise := Mock(wraps=compiled.compiled))
    mixed = model.sample(**options)
    assert optimise.called and mixed.settings["draws"] == 2000
    assert_same(mixed, quick)
    killed(6, tmp_path, model.sample, **options)
    np.testing.assert_equal(dict(model.sample(**options, checkpoint=tmp_path).draws), dict(mixed.draws))


def test_long_work_takes_exact_shapes():
    small, large = (prepared(replace(AREAS, table=table(m)).build()) for m in (30, 30_000))
    assert effort.quick_blocks(small.job("auto", "float64"), Settings())
    assert not effort.quick_blocks(small.job("auto", "float64"), Settings(draws=1000))
    assert not effort.quick_blocks(small.job("auto", "float32"), Settings())
    assert not effort.quick_blocks(large.job("auto", "float64"), Settings())
    assert effort.is_short(small.data, 0) and not effort.is_short(large.data, 0)


def test_buckets_are_few_and_tight():
    counts = np.arange(128, 4097)
    sizes = np.array([bucket(int(count), 128) for count in counts])
    assert (sizes >= counts).all() and (counts / sizes > 0.8).all() and len(set(sizes)) == 21


def test_padding_moves_no_random_variate(x64):
    exact, padded = (Source(jax.random.key(3), float) for _ in range(2))
    for draw in ("normal", "uniform"):
        wide = getattr(padded.among(np.array(5)), draw)((4, 3, 8))
        np.testing.assert_array_equal(wide[..., :5], getattr(exact, draw)((4, 3, 5)))


def test_a_checkpoint_that_began_at_exact_shapes_goes_on_at_them(monkeypatch, tmp_path):
    model, options = AREAS.build(), {"draws": 900, "seed": 1}
    with monkeypatch.context() as patch:
        patch.setattr(effort, "_LONG", 0)
        killed(3, tmp_path, model.sample, **options)
        whole = model.sample(**options)
    resumed = model.sample(**options, checkpoint=tmp_path)
    np.testing.assert_equal(dict(resumed.draws), dict(whole.draws))
    assert resumed.warnings == whole.warnings
