"""A study that gets SIGTERM saves what it has finished, and then lets the signal take its course."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import sae_jax as sae
from sae_jax.engine import devices
from sae_jax.studies.plan import Plan
from sae_jax.studies.running import run
from tests.support.signals import HandedOn, handling, terminate
from tests.support.toy_work import Toy, assert_same, saved
from tests.support.waiting import until

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")

MODEL = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
TRUTH = {"beta": [1.0, 0.1, 0.2, -0.2], "area_variance": 0.02}


class Signalled(Toy):
    """It gets SIGTERM in its third part."""

    signals = 1

    def run(self, part):
        for _ in range(self.signals if part[:2] == (0, 20) else 0):
            signal.raise_signal(signal.SIGTERM)
        return super().run(part)


@pytest.mark.parametrize("looped", [False, True], ids=["in threads", "looped"])
def test_the_finished_start_of_a_part_is_saved_and_resumed(tmp_path, monkeypatch, capsys, looped):
    def study(**options):
        estimators = {"own": lambda table: table["direct"].to_numpy()} if looped else ["direct"]
        return sae.study(MODEL, TRUTH, estimators=estimators, replicates=64, batch_size=2, **options)

    def scored(plan, lane, batch, *rest):
        if (first := batch.replicates[0]) >= 40:
            in_hand.wait(60)
            if first == 40:
                terminate()
            until(lambda: signal.getsignal(signal.SIGTERM) is ours)  # the study has noted the signal
            time.sleep(0.2 * (first == 40))  # so that the later batches finish first
        ran.append(first)
        return original(plan, lane, batch, *rest)

    whole, original, ran = study(), Plan._scored, []
    in_hand, stop = threading.Barrier(1 if looped else 3), 42 if looped else 46
    with monkeypatch.context() as patch, handling() as ours, pytest.raises(HandedOn):
        patch.setattr(devices, "cores", lambda: 3)
        patch.setattr(Plan, "_scored", scored)
        study(out=tmp_path)
    assert saved(tmp_path) == [(0, 32), (32, stop)]
    assert sorted(ran) == list(range(0, stop, 2))
    line = f"SIGTERM: {stop} of the 64 replicates are saved in {tmp_path}. A rerun resumes from them.\n"
    assert capsys.readouterr().err == line
    assert_same(study(out=tmp_path), whole)
    assert saved(tmp_path) == [(0, 32), (32, stop), (stop, 64)]


@pytest.mark.parametrize(("signals", "kept"), [(1, 30), (2, 20)])
def test_the_process_dies_of_the_signal_and_a_second_is_not_held(tmp_path, signals, kept):
    script = (
        "import sys; from tests.studies.test_termination import Signalled, run;"
        f"Signalled.signals = {signals}; run(Signalled(), out=sys.argv[1], shard='1/2')"
    )
    command = [sys.executable, "-c", script, tmp_path]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.returncode == -signal.SIGTERM
    assert saved(tmp_path)[-1] == (kept - 10, kept)
    assert ("30 of the 100 replicates of shard 1/2 are saved" in child.stderr) == (signals == 1)


def test_a_program_that_outlives_the_signal_gets_its_whole_study(tmp_path):
    seen = []
    with handling(lambda *_: seen.append(saved(tmp_path)[-1])):
        result = run(work := Signalled(), out=tmp_path)
    assert (seen, work.count) == ([(20, 30)], 200)
    assert_same(result, run(Toy()))


def test_the_handler_is_restored_after_a_study_and_after_an_error(tmp_path):
    with handling() as ours:
        with pytest.raises(ZeroDivisionError):
            run(Toy(fail_at=15), out=tmp_path)
        assert signal.getsignal(signal.SIGTERM) is ours
        run(Toy(20), out=tmp_path)
        assert signal.getsignal(signal.SIGTERM) is ours


def test_without_a_folder_the_signal_is_not_held():
    with handling(), pytest.raises(HandedOn):
        run(work := Signalled())
    assert work.count == 20


def test_an_ignored_signal_stays_ignored(tmp_path, capsys):
    with handling(signal.SIG_IGN):
        run(work := Signalled(40), out=tmp_path)
    assert (work.count, capsys.readouterr().err) == (80, "")


def test_a_study_runs_off_the_main_thread(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        assert_same(pool.submit(run, Toy(20), out=tmp_path).result(), run(Toy(20)))
