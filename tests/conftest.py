import os
from pathlib import Path

import pytest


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
