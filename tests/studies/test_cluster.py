"""Dask, on clusters of this machine's own."""

import sys

import pytest

import sae_jax as sae
from sae_jax.studies import cluster
from sae_jax.studies.running import run
from tests.support.toy_work import Toy, assert_same, local_cluster

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        local_cluster(processes=False) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        yield client


def test_two_workers_give_the_same_results_through_a_bounded_window(client, tmp_path, monkeypatch):
    wait, windows = distributed.wait, []
    monkeypatch.setattr(
        distributed, "wait", lambda futures, **k: (windows.append(len(futures)), wait(futures, **k))[1]
    )
    whole = run(Toy(size=100))
    assert_same(run(work := Toy(), out=tmp_path, client=client), whole)
    assert work.ran == []
    assert max(windows) == 8
    assert_same(sae.load_study(tmp_path), whole)


def test_an_error_is_raised_once_the_other_parts_are_saved(client, tmp_path):
    with pytest.raises(ZeroDivisionError, match="the estimator broke"):
        run(Toy(50, scenarios=1, fail_at=5), out=tmp_path, client=client)
    run(rest := Toy(50, scenarios=1), out=tmp_path)
    assert rest.count == 10


@pytest.mark.slow
def test_a_lost_worker_loses_nothing(tmp_path):
    with local_cluster() as workers, distributed.Client(workers, set_as_default=False) as client:
        result = run(Toy(trap=(55, str(tmp_path / "trap"))), out=tmp_path, client=client)
    assert (tmp_path / "trap").exists()
    assert_same(result, run(Toy(size=100)))
    assert_same(sae.load_study(tmp_path), result)


def test_what_is_not_a_client_is_refused():
    with pytest.raises(sae.InputError, match=r"dask\.distributed\.Client"):
        run(Toy(), client="scheduler")


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sae.InputError, match=r"sae-jax\[cluster\]"):
        cluster.connect("tcp://127.0.0.1:0")
