"""Checkpoints, mostly on the driver's toy kernel."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sae_jax as sae
from sae_jax.engine import chains, checkpoint, devices, pieces
from sae_jax.engine.store import Store
from sae_jax.errors import InputError, InputWarning
from tests.engine.test_driver import run

FIXTURE = Path(__file__).parent / "fixtures" / "milk-checkpoint-v1"
pytestmark = pytest.mark.filterwarnings("ignore:The draws would not fit", "ignore:The chains have not")


class Killed(BaseException):
    pass


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 2)


@pytest.fixture
def sampled(monkeypatch):
    """The positions at which chain 0 gave draws."""
    positions, add = [], Store.add

    def spy(self, rows, position, *parts):
        positions.extend([position] * (rows.start == 0))
        add(self, rows, position, *parts)

    monkeypatch.setattr(Store, "add", spy)
    return positions


def killed(saves, folder, sample=run, **options):
    left, write = iter(range(saves)), pieces.write

    def mortal(*arguments):
        if next(left, None) is None:
            raise Killed
        write(*arguments)

    with pytest.MonkeyPatch.context() as patch, pytest.raises(Killed):
        patch.setattr(pieces, "write", mortal)
        sample(checkpoint=folder, checkpoint_every=0, **options)


def assert_same(first, second):
    for name in second.draws:
        assert_array_equal(first.draws[name], second.draws[name])
    assert_array_equal(first.theta_moments, second.theta_moments)
    assert (first.info, first.settings) == (second.info, second.settings)
    assert first.convergence.table.equals(second.convergence.table)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def milk(data=None, formula="direct ~ C(major_area)"):
    return sae.FayHerriot(formula, sae.datasets.milk() if data is None else data, area="area", se="se")


@pytest.mark.parametrize("saves", [1, 2, 4, 7, 9])
@pytest.mark.parametrize("options", [{"draws": 1500}, {"rho": 0.7}, {"rho": 0.7, "max_memory": 80_000}])
def test_a_resumed_run_equals_an_uninterrupted_one(tmp_path, saves, options):
    killed(saves, tmp_path, **options)
    assert_same(run(checkpoint=tmp_path, **options), run(**options))


def test_finished_work_is_not_sampled_or_written_again(tmp_path, sampled):
    (tmp_path / "notes.txt").write_text("mine")
    killed(4, tmp_path, draws=1000)
    before = contents(tmp_path)
    sampled.clear()
    first = run(checkpoint=tmp_path, draws=1000)
    assert min(sampled) == 156  # the warm-up of 100 and 28 draws fill one block, and 128 the next
    assert before.items() < contents(tmp_path).items()
    sampled.clear()
    assert_same(run(checkpoint=tmp_path, draws=1000), first)
    assert not sampled and (tmp_path / "notes.txt").read_text() == "mine"


def test_the_number_of_cores_may_change(tmp_path, monkeypatch):
    whole = run(rho=0.7)
    killed(5, tmp_path, rho=0.7)
    monkeypatch.setattr(devices, "cores", lambda: 1)
    assert_allclose(run(rho=0.7, checkpoint=tmp_path).draws["theta"], whole.draws["theta"], atol=1e-12)


@pytest.mark.parametrize("fault", ["truncated", "flipped"])
def test_only_a_damaged_piece_is_sampled_again(tmp_path, sampled, fault):
    whole = run(rho=0.7, checkpoint=tmp_path, checkpoint_every=0)
    path = pieces.path_of(tmp_path, 156)
    data = bytearray(path.read_bytes())
    data[data.index(whole.draws["theta"][0, 160].tobytes())] ^= 1
    path.write_bytes(data[: len(data) // 2] if fault == "truncated" else data)
    sampled.clear()
    with pytest.warns(InputWarning, match="is damaged"):
        assert_same(run(rho=0.7, checkpoint=tmp_path), whole)
    assert sampled == [156]


def test_a_failed_write_loses_nothing(tmp_path, monkeypatch):
    killed(4, tmp_path, rho=0.7)
    before = contents(tmp_path)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(InputWarning, match="could not be saved.*No space"):
        assert_same(run(rho=0.7, checkpoint=tmp_path), run(rho=0.7))
    assert contents(tmp_path) == before
    with pytest.raises(InputError, match="Could not write"):
        run(checkpoint=tmp_path / "new")


@pytest.fixture
def interruptible():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_saves(tmp_path, monkeypatch, interruptible):
    admits, once = chains._Frontier.admits, threading.Lock()
    wait, waiting = chains._wait, threading.Event()

    def interrupting(frontier, position):
        if position > 300 and once.acquire(blocking=False):
            waiting.wait()
            time.sleep(0.05)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        while position > 300 and frontier.deadline > 0:
            time.sleep(0.001)
        return admits(frontier, position)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(chains._Frontier, "admits", interrupting)
        patch.setattr(chains, "_wait", lambda *arguments: waiting.set() or wait(*arguments))
        run(draws=1000, checkpoint=tmp_path)
    assert pieces.read_header(pieces.path_of(tmp_path, 0))["end"] == 284
    assert_same(run(draws=1000, checkpoint=tmp_path), run(draws=1000))


@pytest.mark.parametrize("change", ["release", "state", "revision"])
def test_another_sampler_keeps_the_draws_and_warms_up_afresh(tmp_path, monkeypatch, change):
    whole = run(draws=1000, rho=0.5).draws["theta"]
    killed(4, tmp_path, draws=1000, rho=0.5)
    if change == "release":
        monkeypatch.setattr(checkpoint, "__version__", "99")
    elif change == "revision":
        monkeypatch.setattr(chains.Chains, "revision", property(lambda _: 1, lambda *_: None), raising=False)
    else:
        monkeypatch.setattr(chains.Chains, "structure", lambda _: ["retuned"])
    with pytest.warns(InputWarning, match="156 draws of each chain are kept"):
        result = run(draws=1000, rho=0.5, checkpoint=tmp_path, checkpoint_every=0)
    theta = result.draws["theta"]
    assert_array_equal(theta[:, :156], whole[:, :156])
    assert not np.isin(theta[:, 156:], whole).any()
    assert_allclose(result.theta_moments[0], theta.mean((0, 1)), atol=1e-12)
    pieces.found_in(tmp_path)[-2].unlink()
    assert_same(run(draws=1000, rho=0.5, checkpoint=tmp_path), result)


def test_another_run_is_refused_and_left_intact(tmp_path, monkeypatch):
    milk().sample(draws=100, checkpoint=tmp_path)
    before, data = contents(tmp_path), sae.datasets.milk()
    data.loc[3, "se"] *= 1.000001
    for model, options, message in [
        (milk(), {"seed": 1}, "seed was 0 and is now 1"),
        (milk(), {"sampler": "gibbs"}, "sampler was 'auto'"),
        (milk(formula="direct ~ 1"), {}, "formula was"),
        (milk(data), {}, "data differ.*column se"),
    ]:
        with pytest.raises(InputError, match=message):
            model.sample(draws=100, checkpoint=tmp_path, **options)
    with pytest.raises(InputError, match="is a file"):
        milk().sample(checkpoint=pieces.path_of(tmp_path, 0))
    monkeypatch.setattr(pieces, "FORMAT", 0)
    with pytest.raises(InputError, match="later release"):
        milk().sample(draws=100, checkpoint=tmp_path)
    assert contents(tmp_path) == before


def test_a_checkpoint_of_the_first_format_resumes(tmp_path):
    """Never write this fixture again: it stands for the checkpoints that users hold."""
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    stored = np.load(pieces.path_of(folder, 0))["draws/theta"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The checkpoint in .* another version")
        fit = milk().sample(draws=1000, warmup=500, checkpoint=folder)
    assert_array_equal(fit.draws["theta"][:, : stored.shape[1]], stored)
    fresh = milk().sample(draws=1000, seed=1)
    error = np.sqrt(1 / fit.convergence.min_ess + 1 / fresh.convergence.min_ess) * fresh.estimates["se"]
    assert (abs(fit.estimates["estimate"] - fresh.estimates["estimate"]) < 4.5 * error).all()


@pytest.mark.slow
def test_a_command_killed_by_sigkill_resumes(tmp_path):
    sae.datasets.milk().to_csv(tmp_path / "milk.csv", index=False)
    command = [sys.executable, "-m", "sae_jax", "fit", "fay-herriot", "milk.csv", "--area", "area"]
    command += ["--se", "se", "--formula", "direct ~ C(major_area)", "--method", "mcmc", "--draws", "100000"]
    command += ["--max-memory", "5MB", "--checkpoint", "run"]
    with subprocess.Popen([*command, "--checkpoint-every", "0"], cwd=tmp_path) as process:
        while len(pieces.found_in(tmp_path / "run")) < 4 and process.poll() is None:
            time.sleep(0.002)
        process.kill()
    assert process.returncode == -signal.SIGKILL
    subprocess.run([*command, "--no-report", "--out", "out"], cwd=tmp_path, check=True)
    resumed, whole = sae.load(tmp_path / "out/fit.nc"), milk().sample(draws=100_000, max_memory="5MB")
    assert_allclose(resumed.draws["theta"], whole.draws["theta"], rtol=1e-9)
    assert_allclose(resumed.estimates["estimate"], whole.estimates["estimate"], rtol=1e-9)


@pytest.mark.slow
def test_nuts_on_a_users_model_resumes_within_its_adaptation(tmp_path):
    import numpyro
    from numpyro.distributions import Normal

    def sample(spread=1.0, **options):
        def model(y):
            numpyro.sample("y", Normal(numpyro.sample("theta", Normal(np.zeros(3), spread))), obs=y)

        return sae.interop.sample(model, np.arange(3.0), draws=100, warmup=150, **options)

    killed(2, tmp_path, sample)
    with pytest.raises(InputError, match="density of theta"):
        sample(2.0, checkpoint=tmp_path)
    assert_array_equal(sample(checkpoint=tmp_path).draws["theta"], sample().draws["theta"])
