import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def areas():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(0.1, 0.9, (12, 4)), columns=["y", "x", "z", "tax rate"])
    return frame.assign(g=list("abc") * 4, k=[1, 2] * 6, n=rng.integers(5, 99, 12), flag=frame["z"] > 0.5)


@pytest.fixture
def labels():
    return np.arange(101, 113)
