import os
from pathlib import Path

import pytest


def pytest_configure(config):
    """Compiling is most of the suite's time, so its workers and subprocesses share one cache.

    The ordinary tests also skip XLA's optimiser, which takes longer than they run. Any other choice
    of markers, as by `make test-slow`, runs the code as users do.
    """
    os.environ.setdefault(
        "JAX_DISABLE_MOST_OPTIMIZATIONS", "1" if config.option.markexpr == "not slow" else "0"
    )
    cache = config.rootpath / ".pytest_cache" / "jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")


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
