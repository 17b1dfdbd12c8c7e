"""The cache of compiled programs saves time, and can cost nothing else."""

import errno
import functools
import json
import os
import pickle
import resource
import shutil
import subprocess
import sys
import time
import zlib
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import sae_jax as sae
import sae_kernels
from benchmarks.compilation import watch_compilation
from sae_jax.engine import cache, compiled, program_keys, source, stored
from sae_jax.engine.compiled import Effort, Request
from sae_kernels.core import transforms
from sae_kernels.core.model import Method
from sae_kernels.fay_herriot import collapsed

VALUES = np.array([0.5, 1.0, 2.0])
KEY = "a" * 64
_SHORTEST = "jax_persistent_cache_min_compile_time_secs"


def move_the_cache_of_jax(place):
    jax.config.update("jax_compilation_cache_dir", place)
    compilation_cache.reset_cache()


@pytest.fixture(autouse=True)
def without_the_cache_of_jax():
    before = dict(jax.config.values)
    move_the_cache_of_jax(None)
    yield
    move_the_cache_of_jax(before["jax_compilation_cache_dir"])
    jax.config.update(_SHORTEST, before[_SHORTEST])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SAE_JAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def compiles():
    """Whether a process that has yet to see a small program must compile it. It gets the right answer."""
    compiled._program.cache_clear()
    jax.clear_caches()
    with watch_compilation() as seen:
        np.testing.assert_allclose(compiled.call(transforms.link, ("log",), VALUES), np.log(VALUES))
    return bool(seen.programs)


def test_a_program_is_compiled_once_and_kept_private(folder):
    assert [compiles(), compiles()] == [True, False]
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)


def test_beside_the_cache_of_jax_no_broken_program_is_kept(folder, tmp_path):
    move_the_cache_of_jax(str(tmp_path / "jax"))
    jax.config.update(_SHORTEST, 0)
    assert [compiles(), compiles()] == [True, False] and list((tmp_path / "jax").iterdir())
    shutil.rmtree(folder)
    assert compiles()
    compiles()  # one without its machine code would fail here


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have their own cache folders")
def test_where_the_folder_lies(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for word in ("off", "OFF", "0"):
        monkeypatch.setenv("SAE_JAX_CACHE", word)
        assert [compiles(), compiles()] == [True, True] and not list(tmp_path.iterdir())
    monkeypatch.delenv("SAE_JAX_CACHE")
    (tmp_path / "sae-jax").mkdir(0o755)  # as an earlier release left it
    assert [compiles(), compiles()] == [True, False]
    assert len(cache.entries(tmp_path / "sae-jax")) == 1
    assert (tmp_path / "sae-jax").stat().st_mode & 0o777 == 0o700


def test_a_user_without_a_home_has_no_cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("SAE_JAX_CACHE", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "getuid", lambda: 987_654)
    assert [compiles(), compiles()] == [True, True] and not list(tmp_path.iterdir())


DAMAGE = {
    "empty": lambda whole: b"",
    "truncated": lambda whole: whole[: len(whole) // 2],
    "one bit": lambda whole: whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_replaced(folder, damage):
    compiles()
    (entry,) = folder.iterdir()
    entry.write_bytes(DAMAGE[damage](entry.read_bytes()))
    assert cache.read(entry.stem) is None
    assert [compiles(), compiles()] == [True, False]


def test_a_whole_entry_that_cannot_be_loaded_is_replaced(folder):
    compiles()
    (entry,) = folder.iterdir()
    for content in (b"no entry", pickle.dumps(stored.read(entry.stem)._replace(code=b"no program"))):
        cache.write(entry.stem, zlib.compress(content))
        assert [compiles(), compiles()] == [True, False]


def test_an_entry_under_another_name_is_not_read(folder):
    cache.write(KEY, b"code")
    shutil.copy(folder / f"{KEY}.program", folder / f"{'b' * 64}.program")
    assert (cache.read(KEY), cache.read("b" * 64)) == (b"code", None)


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_to_is_ignored(folder, mode):
    compiles()
    folder.chmod(mode)
    before = cache.entries(folder)
    assert compiles()
    assert cache.entries(folder) == before and folder.stat().st_mode & 0o777 == mode


def test_an_entry_that_others_can_write_to_is_ignored(folder):
    compiles()
    next(folder.iterdir()).chmod(0o666)
    assert [compiles(), compiles()] == [True, False]


def test_the_folder_of_another_user_is_ignored(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    assert compiles() and "another user" in cache.fault(folder)


def test_a_full_disk_leaves_nothing_behind(folder):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    compiles()
    (entry,) = folder.iterdir()
    content = cache.read(entry.stem)
    entry.unlink()
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        cache.write(entry.stem, content)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not list(folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_a_read_only_disk_is_still_read(folder, monkeypatch):
    """Modes do not bind root, so the system's refusals are imitated."""

    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as patch:
        patch.setattr(os, "mkdir", refuse)
        assert [compiles(), compiles()] == [True, True]
    compiles()
    for name in ("open", "utime", "replace", "unlink"):
        monkeypatch.setattr(os, name, refuse)
    assert not compiles()
    cache.write(KEY, b"code")
    monkeypatch.undo()
    assert len(list(folder.iterdir())) == 1


def test_a_file_in_place_of_the_folder_is_left_alone(folder):
    folder.write_text("mine")
    assert [compiles(), compiles()] == [True, True] and folder.read_text() == "mine"


def test_the_size_is_bounded_by_deleting_what_has_gone_unused_for_longest(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 3500)
    keys = [letter * 64 for letter in "abcd"]
    for age, key in zip((30, 20, 10), keys, strict=False):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (time.time() - age,) * 2)
    (folder / "mine").write_bytes(bytes(9000))
    (abandoned := folder / f"{KEY}.x1.part").touch()
    os.utime(abandoned, (time.time() - 7200,) * 2)
    cache.read(keys[0])
    cache.write(keys[3], bytes(1000))
    cache.write("e" * 64, bytes(4000))
    assert sorted(path.name[0] for path in folder.iterdir()) == list("acdm")


WRITER = """
import sys
from sae_jax.engine import cache
cache.LIMIT, found = 5 * 10**5, 0
for turn in range(150):
    key = f"{turn % 7:064}"
    cache.write(key, sys.argv[1].encode() * 10**5)
    content = cache.read(key)
    assert content is None or content == content[:1] * 10**5
    found += content is not None
assert found
"""


def test_many_processes_write_and_delete_at_once(folder):
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, letter]) for letter in "uvwxyz"]
    assert [writer.wait() for writer in writers] == [0] * 6
    assert 0 < len(kept := list(folder.iterdir())) <= 5 and all(cache.read(path.stem) for path in kept)


def request(**changes):
    structure = jax.tree.structure((1, Method("reml")))
    usual = Request(
        collapsed.prepare, (collapsed.kernel, 8), structure, (((3,), np.dtype(float)),), Effort.FULL
    )
    return usual._replace(**changes)


def key(device=None, **changes):
    return program_keys.key(request(**changes), device or jax.devices()[0])


def test_the_key_covers_the_program():
    keys = [
        key(),
        key(function=collapsed.init),
        key(static=(collapsed.kernel, 9)),
        key(static=(collapsed.kernel, 8.0)),
        key(static=(collapsed.condensed_kernel, 8)),
        key(structure=jax.tree.structure((1, Method("ml")))),
        key(structure=jax.tree.structure(((1,), Method("reml")))),
        key(structure=jax.tree.structure((1, None, Method("reml")))),
        key(shapes=(((4,), np.dtype(float)),)),
        key(shapes=(((3,), np.dtype("float32")),)),
        key(effort=Effort.QUICK),
    ]
    assert all(keys) and len(set(keys)) == len(keys) and key() == keys[0]


SURROUNDINGS = {
    "source": lambda patch: patch.setattr(source, "digest", lambda: "edited"),
    "jax": lambda patch: patch.setattr(jax, "__version__", "99"),
    "jaxlib": lambda patch: patch.setattr("jaxlib.__version__", "99"),
    "processor": lambda patch: patch.setattr(program_keys, "_processor", lambda: ["flags : sse2"]),
    "flags": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
}


@pytest.mark.parametrize("name", SURROUNDINGS)
def test_the_key_covers_the_surroundings(name, monkeypatch):
    before = key()
    SURROUNDINGS[name](monkeypatch)
    assert key() not in (before, None)


def test_the_key_covers_the_device_and_the_settings_of_jax():
    def gpu(kind, driver):
        return SimpleNamespace(
            platform="gpu", device_kind=kind, id=0, client=SimpleNamespace(platform_version=driver)
        )

    with jax.default_matmul_precision("bfloat16"):
        rounded = key()
    assert len({key(), rounded, key(gpu("A100", "12")), key(gpu("H100", "12")), key(gpu("A100", "13"))}) == 5


@pytest.mark.skipif(not Path("/proc/cpuinfo").exists(), reason="elsewhere the machine's name stands in")
def test_the_processor_is_known_by_its_features_and_not_its_speed():
    names = {line.partition(":")[0].strip() for line in program_keys._processor()}
    assert names & {"flags", "Features"} and not names & {"cpu MHz", "processor"}


def test_what_the_source_does_not_fix_is_never_stored(folder):
    own = replace(collapsed.kernel, prepare=lambda data: data)
    assert [key(static=(own,)), key(function=request), key(static=(np.int64(3),))] == [None] * 3
    np.testing.assert_array_equal(compiled.call(lambda x: x + VALUES, (), VALUES), 2 * VALUES)
    assert not folder.exists()


def test_no_data_and_no_path_goes_into_it(folder):
    compiled._program.cache_clear()
    data = sae.datasets.milk().rename(columns={"major_area": "confidential"})
    model = sae.FayHerriot("direct ~ C(confidential)", data, area="area", se="se")
    model.fit(), model.sample(draws=100, max_rhat=2)
    entries = [zlib.decompress(cache.read(path.stem)) for path in folder.iterdir()]
    standardised = model._prepared.data.data.areas.direct
    private = [b"confidential", __file__.encode()]
    private += [values[:2].tobytes() for values in (data["direct"].to_numpy(), standardised)]
    assert len(entries) == 3 and not any(secret in entry for secret in private for entry in entries)


FITS = """
import json, jax, sys
before = dict(jax.config.values)
from benchmarks.compilation import watch_compilation
import sae_jax as sae
model = sae.FayHerriot("direct ~ C(major_area)", sae.datasets.milk(), area="area", se="se")
exec(sys.argv[1])
with watch_compilation() as seen:
    fits = [model.fit()] + [model.sample(seed=1) for _ in sys.argv[2:]]
assert {name: jax.config.values[name] for name in before} == before
print(json.dumps([seen.programs, [fit.estimates[["estimate", "se"]].to_numpy().tolist() for fit in fits]]))
"""


def in_new_process(*arguments, **variables):
    """The number of programs compiled, and the estimates, with XLA as users have it."""
    environment = {name: x for name, x in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    done = subprocess.run(
        [sys.executable, "-c", FITS, *arguments],
        env=environment | variables,
        cwd=Path(__file__).parents[2] if "PYTHONPATH" not in variables else None,
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_a_cold_cache_a_warm_one_and_none_give_the_same_numbers(folder):
    with ThreadPoolExecutor(3) as pool:  # two of them write the same entries at once
        places = [str(folder), str(folder), "off"]
        firsts = list(pool.map(lambda place: in_new_process("", "sample", SAE_JAX_CACHE=place), places))
    count, estimates = in_new_process("", "sample")
    assert count == 0 and firsts[-1][0] == 3
    assert all(found == estimates for _, found in firsts)


@pytest.mark.slow
def test_an_edit_to_the_source_is_noticed(folder, tmp_path):
    for package in (sae, sae_kernels):
        shutil.copytree(Path(package.__file__).parent, tmp_path / package.__name__)
    paths = os.pathsep.join(map(str, [tmp_path, Path(__file__).parents[2]]))
    fit = functools.partial(in_new_process, PYTHONPATH=paths, PYTHONSAFEPATH="1")
    kernel = f"pathlib.Path({str(tmp_path / 'sae_kernels' / 'fay_herriot' / 'mse.py')!r})"
    edit = f"import pathlib; {kernel}.write_text({kernel}.read_text().replace('2 * g3', '9 * g3'))"
    _, before = fit("")
    assert fit(edit) == [1, before]  # the running code is no longer that of the files, so nothing is stored
    assert len(list(folder.iterdir())) == 1
    count, after = fit("")
    assert count == 1 and (np.array(after)[..., 1] > np.array(before)[..., 1]).all()
    assert fit("") == [0, after]
