"""A study on Dask while its workers come and go. They are threads of this process."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import ClassVar

import pytest

from sae_jax.studies import cluster, vacancy
from sae_jax.studies.running import run
from tests.support.signals import HandedOn, handling, terminate
from tests.support.toy_work import Toy, assert_same, local_cluster, saved
from tests.support.waiting import until

distributed = pytest.importorskip("distributed")


class Gated(Toy):
    """Its parts wait for the gate."""

    gate: ClassVar = threading.Event()

    def run(self, part):
        assert self.gate.wait(60)
        return super().run(part)


class Rationed(Toy):
    """Each of its parts waits for a ticket."""

    tickets: ClassVar[threading.Semaphore]

    def run(self, part):
        self.tickets.acquire(timeout=60)
        return super().run(part)


@pytest.fixture
def client(monkeypatch):
    monkeypatch.setattr(vacancy, "_GRACE", 0.2)
    monkeypatch.setattr(cluster, "_REST", 0.1)
    Gated.gate.clear()
    Rationed.tickets = threading.Semaphore(0)
    with (
        local_cluster(processes=False, workers=0) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client
        Gated.gate.set()
        Rationed.tickets.release(100)


@pytest.fixture
def begin(client):
    """Starts a study in the background."""
    with ThreadPoolExecutor(1) as pool:
        yield lambda work, **options: pool.submit(run, work, client=client, **options)
        client.close()


def busy(client, task="part"):
    return [address for address, keys in client.processing().items() if any(task in key for key in keys)]


def kill(client, address):
    """The scheduler takes the worker for dead, and counts that against its tasks."""

    async def remove(dask_scheduler):
        await dask_scheduler.remove_worker(address, stimulus_id="killed")

    client.run_on_scheduler(remove)


def test_it_says_once_that_it_has_no_workers_and_once_that_it_has_lost_them(client, begin, capsys):
    def heard(phrase):
        said.extend(line for line in capsys.readouterr().err.splitlines() if line.startswith("The study"))
        return sum(phrase in line for line in said)

    said, study = [], begin(Gated(40, scenarios=1))
    until(lambda: heard("has no workers yet"))
    time.sleep(0.6)
    client.cluster.scale(1)
    until(lambda: heard("has 1 worker(s), and goes on"))
    kill(client, *until(lambda: busy(client)))
    until(lambda: heard("has lost all its workers"))
    time.sleep(0.6)
    assert heard("") == 3
    Gated.gate.set()
    client.cluster.scale(2)
    assert_same(study.result(60), run(Toy(40, scenarios=1)))


def test_a_part_outlives_more_deaths_than_dask_allows(client, begin, capsys):
    client.cluster.scale(6)
    client.wait_for_workers(6)
    study = begin(Gated(30, size=30, scenarios=1))
    for _ in range(5):
        kill(client, *until(lambda: study.result() if study.done() else busy(client)))
    Gated.gate.set()
    assert_same(study.result(60), run(Toy(30, scenarios=1)))
    assert capsys.readouterr().err.count("will be sent again") == 1


def test_the_study_itself_is_sent_again_if_its_workers_die(client, begin, monkeypatch):
    def slowly(function, *arguments, **options):
        if options.get("key", "").startswith("study"):
            return submit(lambda pickled: Gated.gate.wait(60) and pickled, *arguments, **options)
        return submit(function, *arguments, **options)

    submit = client.submit
    monkeypatch.setattr(client, "submit", slowly)
    client.cluster.scale(5)
    client.wait_for_workers(5)
    study = begin(Toy(30))
    for _ in range(4):
        kill(client, *until(lambda: busy(client, "study")))
    Gated.gate.set()
    assert_same(study.result(60), run(Toy(30)))


def test_a_part_whose_workers_always_die_stops_the_study(client, begin):
    client.cluster.scale(13)
    client.wait_for_workers(13)
    study = begin(Gated(10, scenarios=1))
    for _ in range(12):
        kill(client, *until(lambda: study.result() if study.done() else busy(client)))
    with pytest.raises(distributed.KilledWorker):
        study.result(60)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_sigterm_does_not_wait_for_the_workers(client, tmp_path, capsys):
    def cancel():
        until(lambda: len(saved(tmp_path)) == 2)
        time.sleep(0.3)  # until the study waits again
        terminate()

    client.cluster.scale(1)
    Rationed.tickets.release(2)
    began = time.monotonic()
    with handling(), pytest.raises(HandedOn), ThreadPoolExecutor(1) as pool:
        pool.submit(cancel)
        run(Rationed(30, scenarios=1), out=tmp_path, client=client)
    assert time.monotonic() - began < 30
    assert "SIGTERM: 20 of the 30 replicates are saved" in capsys.readouterr().err
    assert_same(run(rest := Toy(30, scenarios=1), out=tmp_path), run(Toy(30, scenarios=1)))
    assert rest.count == 10


def test_the_window_grows_to_fill_an_adaptive_cluster(client, begin):
    study = begin(Rationed(400, scenarios=1))
    client.cluster.adapt(minimum=10, maximum=10, interval="50ms")
    client.wait_for_workers(10)
    Rationed.tickets.release()
    until(lambda: len(busy(client)) == 10, 20)
    Rationed.tickets.release(39)
    assert_same(study.result(60), run(Toy(400, size=400, scenarios=1)))
