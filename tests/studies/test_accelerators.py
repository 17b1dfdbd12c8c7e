"""What can be shown about a study on GPUs without one: its batches, and that its programs would run there."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sae_jax as sae
from sae_jax.engine import devices
from sae_jax.models.base import prepared
from sae_jax.studies import lanes, running, study_file
from sae_jax.studies.batching import Batching, Hardware
from tests.contract.cases import CASES, VARIANTS
from tests.support.lowering import host_calls
from tests.support.numpyro_models import fay_herriot
from tests.support.populations import AREAS, DESIGNS, UNITS

pytestmark = pytest.mark.filterwarnings(
    "ignore::sae_jax.errors.InputWarning", "ignore::sae_jax.errors.ConvergenceWarning"
)
#: JAX takes three quarters of a card by default.
LIMIT = int(0.75 * 80e9)
CARD = Hardware("gpu", 1, LIMIT, 4)
MILK = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se", n="n")
TRUTH = {"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}


def batching(values, replicates=10**6, shares=1, **options):
    return Batching(
        values, replicates, shares, **{"looped": False, "batch_size": None, "max_memory": None} | options
    )


def test_the_smallest_of_the_devices_sets_the_memory(monkeypatch):
    cards = [SimpleNamespace(platform="gpu", memory_stats=lambda n=n: {"bytes_limit": n}) for n in (9, 7, 8)]
    monkeypatch.setattr(devices, "find", lambda device: cards)
    assert Hardware.here("gpu")[:3] == ("gpu", 3, 7)


@pytest.mark.parametrize("areas", [117, 3143, 14_688])
def test_a_batch_of_sampled_fits_fills_much_of_a_card_and_no_more(areas):
    plan, one = batching(areas * 2048), 8 * areas * 2048
    assert LIMIT / 8 < plan.share(CARD) * one < LIMIT / 4
    assert plan.part_size(CARD) % plan.share(CARD) == 0
    assert plan.share(CARD._replace(memory=LIMIT // 10)) == pytest.approx(plan.share(CARD) / 10, rel=0.2)
    assert plan.part_size(CARD._replace(devices=8)) >= 7 * plan.share(CARD)


def test_a_short_study_is_one_batch_on_each_card_of_each_shard():
    assert batching(10**4, 1000).share(CARD) == batching(10**4, 1000).part_size(CARD) == 1000
    assert batching(10**4, 1000, shares=5).share(CARD._replace(devices=4)) == 50


def test_the_users_limits_come_first():
    assert batching(10**6, max_memory=10**9).share(CARD) * 8 * 10**6 < 10**9
    assert batching(10**6, batch_size=12).share(CARD._replace(devices=4)) == 3


@pytest.mark.parametrize(
    ("name", "least"), [("you-2022", 2000), pytest.param("ardilly", 500, marks=pytest.mark.slow)]
)
def test_a_shipped_study_would_give_a_card_many_replicates_at_once(name, least, monkeypatch):
    monkeypatch.setattr(running, "run", lambda plan, **options: plan)
    assert sae.study(**study_file.read(name) | {"replicates": 10**5}).part_size(CARD) > least


@pytest.fixture
def programs(monkeypatch):
    """Makes a study take the way of an accelerator. Its programs are lowered for CUDA, and give zeros."""
    found, start = {}, lanes.Lane.__init__

    def as_accelerator(lane, devices):
        start(lane, devices)
        lane._on_cpu = False

    def lowered(form, static, arguments, device):
        program = jax.jit(lambda *arrays: form(*static, *arrays))
        on_host = [x.shape for x in jax.tree.leaves(arguments) if isinstance(x, np.ndarray) and x.ndim > 1]
        found[static] = host_calls(program, *arguments) + on_host
        zeros = jax.tree.map(
            lambda x: jax.device_put(np.zeros(x.shape, x.dtype)), program.eval_shape(*arguments)
        )
        return type("Program", (), {"__call__": lambda *_: zeros, "memory_analysis": lambda _: None})()

    monkeypatch.setattr(lanes.Lane, "__init__", as_accelerator)
    monkeypatch.setattr(lanes, "compiled", lowered)
    return found


def of_milk(*estimators):
    return {"model": MILK, "parameters": TRUTH, "estimators": list(estimators)}


def of_units(design, *estimators):
    model = sae.NestedError("y ~ x", UNITS[::4], area="county", population=UNITS)
    return {"model": model, "population": UNITS, "estimators": list(estimators), **DESIGNS[design]}


def of_shares(*estimators):
    model = sae.Logistic("poor ~ x", UNITS[::4], area="county", population=UNITS)
    return of_units("two stages", *estimators) | {"model": model}


def of_areas(method, **options):
    table = AREAS.assign(variance=0.1, n=np.arange(4, 24))
    model = sae.FayHerriot("y ~ x", table, area="county", variance="variance", n="n", **options)
    return {"method": method, "model": model, "label": f"{method} {options}"}


NUTS = {"method": "mcmc", "sampler": "nuts", "label": "nuts"}
QUICK = {
    "areas": lambda: of_milk("direct", {"method": "reml", "benchmark": "direct"}, "triple-goal"),
    "units": lambda: of_units("clusters by size", "reml", "greg"),
}
SLOW = {
    "quadrature": lambda: of_milk("quadrature", "constrained-bayes", {"method": "ml", "mse": "bootstrap"}),
    "numpyro": lambda: of_milk(
        sae.interop.estimator(fay_herriot), NUTS, {"method": "mcmc", "benchmark": "truth"}
    ),
    "sampled units": lambda: of_units("stratified", "mcmc", of_areas("mcmc", sampling_variance="yllm")),
    "shares": lambda: of_shares("laplace", "mcmc", {"method": "pql", "mse": "bootstrap"}),
    **{name: lambda name=name: study_file.read(name) for name in ("you-2022", "bonnery", "ardilly")},
}


@pytest.mark.filterwarnings("error:.*rebuilt")
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)])
def test_every_program_lowers_for_cuda_and_takes_its_data_from_the_device(name, programs):
    sae.study(**(QUICK | SLOW)[name]() | {"replicates": 2, "batch_size": 2})
    assert len(programs) >= 6 and not any(programs.values())


@pytest.mark.slow
@pytest.mark.filterwarnings("error:.*rebuilt")
@pytest.mark.parametrize("name", [x for x, case in (CASES | VARIANTS).items() if case.definition.twin])
def test_so_does_every_twin(name, programs):
    model = (case := (CASES | VARIANTS)[name]).build()
    labels = prepared(model).labels
    truth = {label: 0.01 for names in labels.values() for label in names} if name in VARIANTS else case.truth
    sae.study(model, truth, estimators=[NUTS], replicates=2, batch_size=2)
    assert len(programs) >= 4 and not any(programs.values())


def test_a_callback_would_be_seen(programs):
    asking = jax.jit(
        lambda direct, variance: jax.pure_callback(np.sort, direct, direct, vmap_method="sequential")
    )
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        sae.study(**of_milk(asking), replicates=2)
