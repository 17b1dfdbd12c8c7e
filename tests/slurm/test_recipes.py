"""The manual's two Slurm recipes as it prints them, but smaller, shorter and without GPUs."""

import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

import sae_jax as sae
from tests.support import waiting
from tests.support.slurm import jobs, listening, log, shell, state
from tests.support.toy_work import assert_same, saved

pytestmark = [
    pytest.mark.slurm,
    pytest.mark.skipif("SAE_JAX_SLURM" not in os.environ, reason="needs the Slurm of `make test-slurm`"),
]

PAGE = (Path(__file__).parents[2] / "docs/clusters.md").read_text("utf-8")
BLOCKS = re.findall(r"^```\w+\n(.*?)^```", PAGE, re.M | re.S)
until = partial(waiting.until, seconds=180, every=0.2)

SHARD = 16_000
STUDY_FILE = f"""
replicates = {3 * SHARD}
seed = 1
batch_size = 8
estimators = ["direct", "reml"]
model = {{ name = "fay-herriot", formula = "direct ~ 1", data = "milk", area = "area", se = "se" }}
parameters = {{ beta = [1.0], area_variance = 0.02 }}
"""
PRELUDE = """
import os, time
import sae_jax as sae

def shrunk(table):
    if os.path.exists("dawdle"):
        time.sleep(0.2)
    return 0.9 * table["direct"].to_numpy()

model = sae.FayHerriot("direct ~ 1", sae.datasets.milk(), area="area", se="se")
truth = {"beta": [1.0], "area_variance": 0.02}
size = {"replicates": 2048, "seed": 1, "estimators": {"shrunk": shrunk}}
"""
LOOPBACK = """interface="lo", scheduler_options={"dashboard_address": "127.0.0.1:0"},
    worker_extra_args=["--dashboard-address", "127.0.0.1:0"]"""


def printed(mark, changes):
    (block,) = (block for block in BLOCKS if mark in block)
    for old, new in changes.items():
        assert old in block
        block = block.replace(old, new)
    return block


@pytest.fixture(autouse=True)
def login_node(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    shell("scancel --me")
    until(lambda: not jobs())


def test_the_job_array_resumes_a_cancelled_task_and_one_out_of_time():
    def kept(task):
        parts = saved(Path("results"))
        return sum(stop - first for first, stop in parts if first // SHARD == task - 1)

    Path("study.toml").write_text(STUDY_FILE)
    smaller = {"1-16": "1-3", "/16": "/3", "02:00:00": "00:01:00"}
    no_gpu = {"#SBATCH --gres=gpu:1\n": "", " --device gpu": ""}
    Path("study.sh").write_text(printed("#SBATCH --array", smaller | no_gpu))
    submit, merge, again = printed("sbatch --parsable", {"3,7": "2,3"}).splitlines()
    *_, merging, array = shell(f"{submit}\n{merge}\necho $job").split()

    # Task 3 is frozen part-way. At its time limit Slurm sends SIGCONT, and then SIGTERM.
    orders = {2: "scancel", 3: "scancel --full --signal=STOP"}
    while orders:
        task = until(lambda: next(filter(kept, orders), None), every=0.02)
        shell(f"{orders.pop(task)} {array}_{task}")
    until(lambda: not jobs())
    assert [state(f"{array}_{task}") for task in (2, 3)] == ["CANCELLED", "TIMEOUT"]
    for task in (2, 3):
        assert 0 < kept(task) < SHARD
        line = f"SIGTERM: {kept(task):,} of the {SHARD:,} replicates of shard {task}/3 are saved"
        assert line in log(f"{array}_{task}")
    assert "shards: 2/3, 3/3." in log(merging)

    before = saved(Path("results"))
    shell(again)
    until(lambda: not jobs())
    assert [kept(task) for task in (1, 2, 3)] == [SHARD] * 3 and set(before) < set(saved(Path("results")))
    shell("sae-jax merge results --no-report; sae-jax study study.toml --out local --no-report")
    for table in ("summary.csv", "by_area.csv"):
        found, expected = (pd.read_csv(Path(folder, table)) for folder in ("results", "local"))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9, atol=1e-12)


def test_dask_jobqueue_replaces_a_cancelled_job_and_one_out_of_time():
    def connected():
        return [job for job in jobs() if "Registered to" in log(job)]

    smaller = {"jobs=16": "jobs=2", "02:00:00": "00:01:00", "replicates=1_000_000": "**size"}
    no_gpu = {'job_extra_directives=["--gres=gpu:1"]': LOOPBACK, ', device="gpu"': ""}
    Path("recipe.py").write_text(PRELUDE + printed("SLURMCluster(", smaller | no_gpu))
    Path("dawdle").touch()
    with Path("said").open("w") as said:
        study = subprocess.Popen([sys.executable, "recipe.py"], stderr=said)
    try:
        until(lambda: len(connected()) == 2 and saved(Path("results")))
        addresses = listening(os.environ["SLURM_CONF"])
        assert len(addresses) >= 7 and set(addresses) == {"127.0.0.1"}

        cancelled, expiring = connected()
        shell(f"scancel {cancelled}")
        (replacement,) = until(lambda: set(connected()) - {cancelled, expiring})
        until(lambda: state(expiring) == "TIMEOUT")
        shell(f"scancel {replacement}")
        until(lambda: "The study has lost all its workers" in Path("said").read_text())
        until(lambda: len(set(connected()) - {replacement}) == 2)
        assert state(cancelled) == "CANCELLED" and study.poll() is None

        Path("dawdle").unlink()
        assert study.wait(180) == 0, Path("said").read_text()
    finally:
        study.kill()
        study.wait()
    until(lambda: not jobs(), seconds=45)
    exec(PRELUDE + "local = sae.study(model, truth, **size)", names := {})
    assert_same(sae.load_study("results"), names["local"])
