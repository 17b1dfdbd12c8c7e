import gc
import os
from importlib.metadata import version
from pathlib import Path

import pytest


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and subprocesses share one cache.

    `make test` and `make test-slow` also skip XLA's optimiser and its newer code generator, which take longer
    than those tests run. Any other choice of markers optimises the code as users do. A program is compiled
    in parts only if the engine asks for that, since it only pays where there are idle cores.
    """
    quickly = config.option.markexpr in ("not slow", "slow and not statistical")
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", str(int(quickly)))
    if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it does not know
        flags = "--xla_cpu_parallel_codegen_split_count=1" + " --xla_cpu_use_fusion_emitters=false" * quickly
        os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # its idle threads spin on the other worker's core
    os.environ["SAE_JAX_CACHE"] = "off"  # tests patch the kernels, which its keys cannot see
    cache = config.rootpath / ".pytest_cache" / "jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


def pytest_collection_finish():
    """Spare the garbage collector the libraries' objects, which it would go through again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


def pytest_report_header():
    return f"XLA's optimiser: {'off' if os.environ['JAX_DISABLE_MOST_OPTIMIZATIONS'] == '1' else 'on'}"


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Tests of the kernels call ``jax.jit`` themselves, so the package never gets to tidy up after them."""
    from sae_jax.engine.compiled import make_room

    make_room()


@pytest.fixture(scope="session")
def shared():
    """The folder with data/, reference/ and inputs/, which is not part of the repository."""
    folder = os.environ.get("SAE_JAX_SHARED")
    if not folder:
        pytest.skip("SAE_JAX_SHARED is not set")
    return Path(folder)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
