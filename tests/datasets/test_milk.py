import subprocess
import sys

import pandas as pd

from sae_jax.datasets import milk


def test_milk_has_43_complete_areas_in_four_groups():
    data = milk()
    assert list(data.columns) == ["area", "major_area", "n", "direct", "se"]
    assert data["area"].tolist() == list(range(1, 44))
    assert data.groupby("major_area").size().to_dict() == {1: 7, 2: 7, 3: 11, 4: 18}
    assert (data > 0).all(axis=None)


def test_milk_matches_the_reference_copy(shared):
    pd.testing.assert_frame_equal(milk(), pd.read_csv(shared / "data" / "milk.csv"), check_exact=True)


def test_editing_the_frame_leaves_the_next_one_alone():
    data = milk()
    data.loc[0, "direct"] = -1.0
    assert milk().loc[0, "direct"] == 1.099


def test_importing_the_datasets_does_not_import_jax():
    code = "import sys, sae_jax.datasets; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
