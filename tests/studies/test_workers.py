"""A Python estimator runs on every core, unless that could change what it does."""

import os
import threading
import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.studies import workers
from tests.support.waiting import until

HOME = os.getpid()


@pytest.fixture(autouse=True)
def eager(monkeypatch):
    monkeypatch.setattr(workers, "cores", lambda: 2)
    monkeypatch.setattr(workers, "_PATIENCE", 0)


def settled(function):
    """The answers to 0, ..., 11, the last nine asked for once any other process has had its trial."""
    with closing(workers.Workers(function)) as pool:
        answers = pool.map([(i,) for i in range(3)])
        until(lambda: pool._trial is None or pool._trial[1].done(), 120)
        return [answer[0] for answer in answers + pool.map([(i,) for i in range(3, 12)])]


def test_the_calls_are_shared_and_answered_in_order():
    answers = settled(lambda i: ([i, os.getpid() * (i > 2)],))
    assert [i for i, _ in answers] == list(range(12))
    assert len({process for _, process in answers[3:]}) == 2


def test_a_function_that_keeps_a_list_sees_every_call():
    seen = []
    settled(lambda i: (seen.append(i) or 0,))
    assert seen == list(range(12))


def test_a_function_with_its_own_generator_gets_one_stream():
    rng = np.random.default_rng(0)
    assert settled(lambda i: (rng.uniform(),)) == np.random.default_rng(0).uniform(size=12).tolist()


def test_a_function_that_cannot_be_copied_stays():
    lock = threading.Lock()
    assert settled(lambda i: (os.getpid() + lock.locked(),)) == [HOME] * 12


@pytest.mark.slow
def test_state_that_changes_only_later_is_not_lost():
    odd = []
    settled(lambda i: (odd.append(i) or 0 if i == 10 else 0,))
    assert odd == [10]


@pytest.mark.slow
def test_a_copy_that_answers_otherwise_is_not_used():
    assert settled(lambda i: (os.getpid(),)) == [HOME] * 12


@pytest.mark.slow
def test_the_share_of_a_process_that_dies_is_done_here():
    assert settled(lambda i: (os._exit(1) if i == 10 and os.getpid() != HOME else i,)) == list(range(12))


@pytest.mark.slow
def test_a_study_has_the_same_results_on_one_core_and_on_two(tmp_path, monkeypatch):
    def noisy(table, seed):
        (tmp_path / str(os.getpid())).touch()
        if os.getpid() == HOME and workers.cores() > 1 and len(os.listdir(tmp_path)) < 2:
            time.sleep(0.5)  # while the other process starts
        return table["direct"].to_numpy() + np.random.default_rng(seed).normal(size=43)

    def study():
        model = sae.FayHerriot("direct ~ 1", sae.datasets.milk(), area="area", se="se")
        return sae.study(model, {"beta": [1], "area_variance": 1}, estimators=noisy, replicates=256).by_area

    shared = study()
    assert len(os.listdir(tmp_path)) == 2
    monkeypatch.setattr(workers, "cores", lambda: 1)
    pd.testing.assert_frame_equal(shared, study(), rtol=1e-9)
