"""A study of a population has the same results in any batches, on any devices, in shards and under Dask."""

import functools
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import sae_jax as sae
from tests.support.populations import DESIGNS, UNITS
from tests.support.toy_work import local_cluster

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sae_jax.errors.InputWarning")]
SCENARIOS = {name: DESIGNS[name] for name in ("by size", "two stages")}


def run(**options):
    model = sae.NestedError("y ~ x", UNITS[::4], area="county", population=UNITS)
    design = {"population": UNITS, "scenarios": SCENARIOS, "replicates": 21, "batch_size": 8, "seed": 4}
    return sae.study(model, estimators=["direct", "greg", "reml", "mcmc"], **design | options)


whole = functools.cache(run)


def assert_as_whole(result):
    assert not result.summary["failed"].any()
    for table in ("summary", "by_area", "efficiency"):
        pd.testing.assert_frame_equal(getattr(result, table), getattr(whole(), table), rtol=1e-6, atol=1e-9)


def test_in_other_batches():
    assert_as_whole(run(batch_size=5))


def test_on_four_devices(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUM_CPU_DEVICES", "4")
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    script = f"import jax, {__name__} as own; assert jax.device_count() == 4; own.run(out={str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", script], check=True, timeout=400, cwd=Path(__file__).parents[2])
    assert_as_whole(sae.load_study(tmp_path))


def test_in_shards(tmp_path):
    for shard in ("2/2", "1/2"):
        run(out=tmp_path, shard=shard)
    assert_as_whole(sae.load_study(tmp_path))


def test_under_dask():
    distributed = pytest.importorskip("distributed")
    with (
        local_cluster(processes=True) as workers,
        distributed.Client(workers, set_as_default=False) as client,
    ):
        assert_as_whole(run(client=client))
