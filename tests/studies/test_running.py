"""Folders, resuming, shards and merging, with a study that costs nothing."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations, pairwise
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sae_jax as sae
from sae_jax.studies import manifest, ranges
from sae_jax.studies.running import run
from sae_jax.studies.work import Part
from tests.support.toy_work import Toy, assert_same


@pytest.fixture(scope="module")
def whole():
    return run(Toy(size=100))


def parts(folder):
    return sorted((folder / "parts").glob("part-*.parquet"))


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_finished_study_is_read_back_and_not_run_again(tmp_path, whole):
    assert list(whole.summary["replicates"]) == [100, 100]
    assert_same(run(Toy(size=33), out=tmp_path), whole)
    assert_same(run(again := Toy(size=7), out=tmp_path), whole)
    assert again.ran == []
    assert_same(sae.load_study(tmp_path), whole)
    written = json.loads((tmp_path / "manifest.json").read_text())
    assert (written["version"], written["seed"]) == (2, 1)
    assert written["libraries"]["sae-jax"] == sae.__version__


def test_it_resumes_after_an_error_with_another_part_size(tmp_path, whole):
    with pytest.raises(ZeroDivisionError):
        run(Toy(size=20, fail_at=45), out=tmp_path)
    with pytest.raises(sae.InputError, match="lacks 160 of 200 replicates"):
        sae.load_study(tmp_path)
    assert_same(run(rest := Toy(size=37), out=tmp_path), whole)
    assert rest.count == 160


def test_more_replicates_or_fewer_count_none_twice(tmp_path, whole):
    run(Toy(60, size=30), out=tmp_path)
    assert_same(run(more := Toy(size=30), out=tmp_path), whole)
    assert more.count == 80
    assert_same(run(fewer := Toy(45, size=30), out=tmp_path), run(Toy(45, size=45)))
    assert fewer.count == 30
    assert_same(sae.load_study(tmp_path), whole)


@settings(deadline=None, derandomize=True, database=None, max_examples=60)
@given(st.lists(st.tuples(st.integers(0, 12), st.integers(1, 6)), max_size=6))
def test_the_chosen_parts_are_the_best_disjoint_set(pairs):
    def apart(chosen):
        return all(a.stop <= b.first for a, b in pairwise(chosen))

    saved = sorted(Part(0, first, first + length) for first, length in pairs)
    subsets = (subset for count in range(len(saved) + 1) for subset in combinations(saved, count))
    chosen = ranges.disjoint(saved)
    assert apart(chosen)
    assert ranges.size(chosen) == max(map(ranges.size, filter(apart, subsets)))
    assert ranges.size(ranges.gaps(Part(0, 0, 20), chosen)) == 20 - ranges.size(chosen)


def test_another_specification_is_refused_by_name(tmp_path):
    run(Toy(10), out=tmp_path / "a")
    before = contents(tmp_path)
    other = Toy(10, seed=2)
    other.specification["model"]["formula"] = "y ~ 1"
    with pytest.raises(
        sae.InputError, match=r'in seed \(1 there, 2 here\), model.formula \("y ~ x" [^,]*, "y ~ 1" here\)\.'
    ):
        run(other, out=tmp_path / "a")
    assert contents(tmp_path) == before
    run(other, out=tmp_path / "b")
    with pytest.raises(sae.InputError, match=r"different study.*seed"):
        sae.load_study([tmp_path / "a", tmp_path / "b"])


@pytest.mark.parametrize(
    "text", ['{"name": "my site"}', "not JSON", '{"format": "sae-jax study", "version": 9}']
)
def test_a_manifest_that_is_not_ours_is_left_alone(tmp_path, text):
    (tmp_path / "manifest.json").write_text(text)
    with pytest.raises(sae.InputError, match=r"another folder|upgrade"):
        run(Toy(10), out=tmp_path)
    assert contents(tmp_path) == {tmp_path / "manifest.json": text.encode()}


def test_other_files_are_left_alone(tmp_path, whole):
    (tmp_path / "parts").mkdir()
    for name in ("notes.txt", "parts/part-0.parquet", "parts/.mine.part"):
        (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    assert_same(run(Toy(size=50), out=tmp_path), whole)
    assert before.items() <= contents(tmp_path).items()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data[:-50],
        lambda data: b"",
        lambda data: data[:900] + bytes([data[900] ^ 1]) + data[901:],
    ],
    ids=["truncated", "empty", "one bit"],
)
def test_a_damaged_file_is_set_aside_and_redone(tmp_path, whole, spoil):
    run(Toy(size=50), out=tmp_path)
    victim = parts(tmp_path)[1]
    victim.write_bytes(spoil(victim.read_bytes()))
    before = contents(tmp_path)
    with pytest.warns(sae.InputWarning, match=victim.name), pytest.raises(sae.InputError, match="lacks 50 "):
        sae.load_study(tmp_path)
    assert contents(tmp_path) == before
    with pytest.warns(sae.InputWarning, match=f"set aside.*{victim.name}"):
        result = run(again := Toy(size=50), out=tmp_path)
    assert again.ran == [Part(0, 50, 100)]
    assert_same(result, whole)
    assert victim.name in result.warnings[0]
    assert Path(f"{victim}.damaged").read_bytes() == before[victim]


def test_a_truncated_manifest_is_restored_only_by_its_own_study(tmp_path, whole):
    run(Toy(size=50), out=tmp_path)
    os.truncate(tmp_path / "manifest.json", 40)
    with pytest.raises(sae.InputError, match="damaged"):
        run(Toy(seed=2), out=tmp_path)
    with pytest.warns(sae.InputWarning, match="written again"):
        assert_same(run(again := Toy(), out=tmp_path), whole)
    assert again.ran == []
    (tmp_path / "manifest.json").unlink()
    with pytest.raises(sae.InputError, match="parts of a different study"):
        run(Toy(seed=2), out=tmp_path)


@pytest.mark.parametrize(("failing", "unsaved"), [(range(3, 6), 0), (range(3, 99), 150)])
def test_a_full_disk_loses_nothing(tmp_path, whole, monkeypatch, failing, unsaved):
    write, calls = Path.write_bytes, iter(range(99))  # the first writes the probe

    def full(path, data):
        if next(calls) in failing:
            write(path, data[:100])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    with monkeypatch.context() as patch, pytest.warns(sae.InputWarning, match="No space left"):
        patch.setattr(Path, "write_bytes", full)
        result = run(Toy(size=25), out=tmp_path)
    assert_same(result, whole)
    assert any("150 replicates are in this result but were not saved" in w for w in result.warnings) == bool(
        unsaved
    )
    assert sorted((tmp_path / "parts").iterdir()) == parts(tmp_path)
    assert_same(run(again := Toy(size=100), out=tmp_path), whole)
    assert again.count == unsaved


def test_shards_in_separate_folders_merge_and_missing_ones_are_named(tmp_path, whole):
    folders = [tmp_path / str(number) for number in range(1, 8)]
    results = [run(Toy(), out=folder, shard=(number, 7)) for number, folder in enumerate(folders, 1)]
    assert "partial: shard 3/7 has 14 of the 100" in results[2].warnings[0]
    assert_same(merged := sae.load_study([*folders, folders[0]]), whole)
    assert merged.warnings == ()
    parts(folders[6])[-1].unlink()
    some = folders[:2] + folders[3:]
    with pytest.raises(sae.InputError, match=r"shards: 3/7, 7/7\."):
        sae.load_study(some)
    with pytest.warns(sae.InputWarning, match="3/7, 7/7"):
        assert list(sae.load_study(some, partial=True).summary["replicates"]) == [86, 81]


def test_overlapping_shards_count_once(tmp_path, whole):
    for shard in ("1/2", "1/3", "2/3", "3/3", "2/4"):
        run(Toy(size=20), out=tmp_path / shard, shard=shard)
    assert_same(sae.load_study(tmp_path.glob("*/*")), whole)


def test_of_shards_racing_for_a_folder_only_one_study_wins(tmp_path, monkeypatch):
    link, barrier = os.link, threading.Barrier(4)
    monkeypatch.setattr(os, "link", lambda *names: (barrier.wait(60), link(*names)))
    with ThreadPoolExecutor(4) as pool:
        jobs = {
            seed: [pool.submit(run, Toy(size=50, seed=seed), out=tmp_path, shard=(i, 2)) for i in (1, 2)]
            for seed in (1, 2)
        }
    winner = manifest.read(tmp_path)["seed"]
    assert [job.exception() for job in jobs[winner]] == [None, None]
    assert all("different study" in str(job.exception()) for job in jobs[3 - winner])
    assert_same(sae.load_study(tmp_path), run(Toy(size=100, seed=winner)))


@pytest.mark.parametrize("shard", ["0/4", "5/4", "3", "a/b", (1.0, 2), (True, 2), 3, "1/101"])
def test_bad_shards(shard):
    with pytest.raises(sae.InputError, match=r"[sS]hards"):
        run(Toy(), shard=shard)


def test_a_change_of_libraries_is_reported(tmp_path, monkeypatch):
    run(Toy(10), out=tmp_path)
    newer = manifest.libraries() | {"jax": "99"}
    monkeypatch.setattr(manifest, "libraries", lambda: newer)
    with pytest.warns(sae.InputWarning, match=r"jax .* and 99"):
        run(Toy(20), out=tmp_path)


def test_finished_parts_are_not_kept_in_memory(tmp_path):
    class Watched(Toy):
        def run(self, part):
            assert sum(frame() is not None for frame in seen) <= 2
            totals = super().run(part)
            seen.append(weakref.ref(totals))
            return totals

    seen = []
    run(Watched(12, size=1, scenarios=1), out=tmp_path)
    assert len(seen) == 12


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_a_killed_study_resumes(tmp_path, whole):
    script = (
        "import sys; from sae_jax.studies.running import run; from tests.support.toy_work import Toy;"
        "run(Toy(trap=(55, sys.argv[1] + '/trap')), out=sys.argv[1])"
    )
    child = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2])
    assert child.returncode == -signal.SIGKILL
    assert_same(run(rest := Toy(size=50), out=tmp_path), whole)
    assert rest.count == 150


@pytest.mark.filterwarnings("ignore:This study was run with more than one version")
def test_version_1_of_the_format_is_still_read_and_resumed(tmp_path, whole):
    shutil.unpack_archive(Path(__file__).parent / "fixtures/toy-v1.zip", tmp_path)
    assert_same(sae.load_study(tmp_path), run(Toy(60, size=60)))
    assert_same(run(rest := Toy(size=40), out=tmp_path), whole)
    assert rest.count == 80
