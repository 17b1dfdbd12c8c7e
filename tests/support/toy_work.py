"""A study that needs no compiling: each replicate's terms are a known function of its number."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd

from sae_jax.studies import metrics
from sae_jax.studies.result import plain_ids


class Toy:
    """``trap`` is (replicate, file): the first process to reach that replicate makes the file and dies."""

    device = None
    unseen = 0.0  # read by the probe, and by no digest

    def __init__(self, replicates=100, size=10, seed=1, scenarios=2, trap=None, fail_at=None):
        self.replicates, self.size, self.scenarios = replicates, size, scenarios
        self.trap, self.fail_at, self.ran = trap, fail_at, []
        self.specification = {"seed": seed, "model": {"formula": "y ~ x", "bound": float("nan")}}
        self.description = {
            "title": "A toy",
            "ids": plain_ids(pd.DataFrame({"area": ["a", "b"]})),
            "scenarios": [f"case {number}" for number in range(scenarios)],
            "estimators": ["toy"],
            "warnings": [],
        }

    @property
    def former_specification(self):
        return self.specification

    def part_size(self, hardware):
        return self.size

    def run(self, part):
        numbers = range(part.first, part.stop)
        if self.fail_at in numbers:
            raise ZeroDivisionError("the estimator broke")
        if self.trap and self.trap[0] in numbers and not Path(self.trap[1]).exists():
            time.sleep(0.2)
            Path(self.trap[1]).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        self.ran.append(part)
        keys = metrics.layout(1, 2, 1)
        angle = np.outer(np.array(numbers) + 1, np.arange(len(keys)) + 1) + 7 * part.scenario
        top = (2 + np.sin(angle * self.specification["seed"])) * ~keys["metric"].isin(
            metrics.COUNTS
        ).to_numpy()
        one = np.ones_like(top)
        return metrics.as_frame(keys, np.stack([top, one, top**2, top, one, one], -1).sum(0), [""])

    def run_until(self, part, stopped):
        return part, self.run(part)

    def probe(self, scenario):
        values = np.sin(np.arange(2) + 7 * scenario) + self.unseen
        return pd.DataFrame({"source": "the toy", "quantity": "estimate", "value": values})

    @property
    def count(self):
        return sum(part.stop - part.first for part in self.ran)


def assert_same(found, expected):
    """Equal but for the order in which the replicates were summed."""
    pd.testing.assert_frame_equal(found.summary, expected.summary, rtol=1e-9, atol=1e-12)
    pd.testing.assert_frame_equal(found.by_area, expected.by_area, rtol=1e-9, atol=1e-12)


def saved(folder):
    """The first and the stop of each part in a folder, in order."""
    return sorted(tuple(map(int, path.name.split("-")[2:4])) for path in folder.glob("parts/part-*.parquet"))


def local_cluster(processes=True, workers=2):
    """Workers that listen on loopback only."""
    import distributed

    return distributed.LocalCluster(
        n_workers=workers,
        processes=processes,
        protocol="tcp://",
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
