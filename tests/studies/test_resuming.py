"""A folder is resumed only by the study that wrote it, and a full device is never an estimator's failure."""

import json
import shutil
import warnings
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import sae_jax as sae
from sae_jax.studies import manifest, probe, running
from sae_jax.studies.lanes import Lane
from tests.support.toy_work import Toy, assert_same

pytestmark = pytest.mark.filterwarnings("error")

MODEL = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
TRUTH = {"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}
FULL = "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8589934592 bytes."


def study(out, estimators=("direct",), **options):
    return sae.study(MODEL, TRUTH, estimators=estimators, **{"replicates": 32, "out": out} | options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def reading(settings, kind):
    """The keywords of a study in which one function reads an attribute, which no digest sees."""

    def simulate(key, parameters):
        truth = 1 + settings.size * jax.random.normal(key, (43,))
        return truth, truth + 0.1

    return {
        "function": {"estimators": {"own": lambda table: table["direct"].to_numpy() * settings.size}},
        "its errors": {"estimators": {"own": lambda table: (table["direct"], table["se"] * settings.size)}},
        "jitted": {"estimators": {"own": jax.jit(lambda direct, variance: direct * settings.size)}},
        "simulator": {"simulate": simulate},
        "jitted simulator": {"simulate": jax.jit(simulate)},
    }[kind]


@pytest.mark.parametrize("kind", ["function", "its errors", "jitted", "simulator", "jitted simulator"])
def test_an_edit_that_no_digest_sees_is_refused(tmp_path, kind):
    options = reading(settings := SimpleNamespace(size=1.0), kind)
    first = study(tmp_path, **options)
    before, settings.size = contents(tmp_path), 1.001
    with pytest.raises(
        sae.InputError, match="the simulated data" if "simulat" in kind else "estimator 'own'"
    ):
        study(tmp_path, **options)
    assert contents(tmp_path) == before
    settings.size = 1.0
    assert_same(study(tmp_path, **options, batch_size=3), first)
    assert contents(tmp_path) == before


def test_an_estimator_that_is_random_beyond_the_seed_resumes_with_a_warning(tmp_path):
    rng = np.random.default_rng()
    estimators = {"own": lambda table: table["direct"].to_numpy() + rng.normal(size=43)}
    first = study(tmp_path, estimators)
    with pytest.warns(sae.InputWarning, match="'own'.*random beyond the study's seed"):
        assert_same(study(tmp_path, estimators), first)


def edited(**options):
    work = Toy(**options)
    work.unseen = 0.5
    return work


def test_other_software_resumes_with_a_warning_and_is_then_held_to_its_own_probe(tmp_path, monkeypatch):
    running.run(Toy(), out=tmp_path)
    monkeypatch.setattr(probe, "_software", lambda: {"source": "later"})
    with pytest.warns(sae.InputWarning, match="its libraries have changed"):
        running.run(edited(), out=tmp_path)
    running.run(edited(), out=tmp_path)
    with pytest.raises(sae.InputError, match="different study"):
        running.run(Toy(), out=tmp_path)


@pytest.mark.parametrize("lose", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9])])
def test_a_folder_without_a_whole_probe_resumes_and_gains_one(tmp_path, lose):
    first = running.run(Toy(), out=tmp_path)
    lose(*tmp_path.glob("probes/*"))
    assert_same(running.run(again := Toy(), out=tmp_path), first)
    assert again.count == 0
    with pytest.raises(sae.InputError, match="the toy"):
        running.run(edited(), out=tmp_path)


def test_shards_that_saw_different_functions_are_pointed_out(tmp_path):
    running.run(Toy(), out=tmp_path / "1", shard="1/2")
    running.run(edited(), out=tmp_path / "2", shard="2/2")
    with pytest.warns(sae.InputWarning, match="different results for the toy"):
        sae.load_study([tmp_path / "1", tmp_path / "2"])


def test_version_1_of_the_probe_is_still_read(tmp_path):
    """Never write this fixture again: it stands for the folders that users hold."""
    for name in "ab":
        shutil.unpack_archive(Path(__file__).parent / "fixtures/toy-probe-v1.zip", tmp_path / name)
    warnings.filterwarnings("ignore", "This study was run with more than one version")
    running.run(rest := Toy(20), out=tmp_path / "a")
    assert rest.count == 20
    with pytest.MonkeyPatch.context() as patch, pytest.warns(sae.InputWarning, match="the toy"):
        patch.setattr(probe, "_software", lambda: {"source": "later"})
        running.run(edited(replicates=10), out=tmp_path / "b")


def test_a_refusal_names_the_change_of_pandas_that_may_be_its_cause(tmp_path, monkeypatch):
    libraries = manifest.libraries()
    monkeypatch.setattr(manifest, "libraries", lambda: libraries | {"pandas": "2.3.3"})
    study(tmp_path)
    present = json.loads((tmp_path / "manifest.json").read_text())
    former = present | {"version": 1, "specification": present.pop("former_specification")}
    (tmp_path / "manifest.json").write_text(json.dumps(former))  # only version 1's digests depend on pandas
    with pytest.raises(sae.InputError, match=r"restore those settings\.$"):
        study(tmp_path, seed=1)
    monkeypatch.setattr(manifest, "libraries", lambda: libraries | {"pandas": "3.0.0"})
    with pytest.raises(sae.InputError, match=r"begun under pandas 2\.3\.3"):
        study(tmp_path, seed=1)


def wrapped(error):
    try:
        raise ValueError("the fit failed") from error
    except ValueError as outer:
        return outer


@pytest.mark.parametrize(
    "error", [jax.errors.JaxRuntimeError(FULL), MemoryError(), wrapped(jax.errors.JaxRuntimeError(FULL))]
)
def test_a_full_device_stops_the_study_and_is_not_saved(tmp_path, error):
    device = SimpleNamespace(room=40)

    def own(table):
        device.room -= 1
        if device.room < 0:
            raise error
        return table["direct"].to_numpy()

    with pytest.raises(MemoryError, match="ran out of memory"):
        study(tmp_path, [own], replicates=64)
    assert len(list(tmp_path.glob("parts/*"))) == 1
    device.room = 1000
    summary = study(tmp_path, [own], replicates=64).summary
    assert summary.loc["own", ["replicates", "failed"]].tolist() == [64, 0]


def test_a_full_device_shrinks_the_batch_unless_its_size_was_given(monkeypatch):
    expected, each = study(None), Lane.each

    def small_device(lane, function, static, batch, shared=()):
        if len(jax.tree.leaves(batch)[0]) > 4:
            raise jax.errors.JaxRuntimeError(FULL)
        return each(lane, function, static, batch, shared)

    monkeypatch.setattr(Lane, "each", small_device)
    assert_same(study(None), expected)
    with pytest.raises(MemoryError, match=r"Lower batch_size.*RESOURCE_EXHAUSTED"):
        study(None, batch_size=8)


def test_a_real_failure_to_allocate_is_recognised():
    def greedy(table):
        return jax.numpy.zeros(2**46).block_until_ready()

    with pytest.raises(MemoryError, match="ran out of memory"):
        study(None, [greedy], replicates=2)
