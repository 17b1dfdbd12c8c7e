import numpy as np
from numpy.testing import assert_allclose

from benchmarks import poverty
from tests.support.households import by_definition


def test_the_loop_computes_all_eleven_indicators():
    incomes = np.sort(np.random.default_rng(0).lognormal(9.3, 0.5, 502))
    found = poverty._indicators(incomes, np.arange(1.0, 600))
    assert_allclose(found, by_definition(incomes, poverty.LINE))
