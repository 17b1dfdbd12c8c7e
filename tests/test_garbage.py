import gc
import subprocess
import sys

import pytest

import sae_jax as sae


@pytest.mark.parametrize("setting", ["", "gc.disable()", "gc.freeze()"])
def test_importing_a_public_name_leaves_the_collector_as_it_was(setting):
    state = "(gc.isenabled(), gc.get_freeze_count() > 0)"
    code = f"import gc, sae_jax\n{setting}\nbefore = {state}\nsae_jax.InputError\nassert {state} == before"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_so_does_a_name_that_is_not_there():
    assert not hasattr(sae, "missing") and gc.isenabled()
