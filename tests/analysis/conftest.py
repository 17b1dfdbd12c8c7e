import pytest

import sae_jax as sae


@pytest.fixture(scope="session")
def milk_model():
    def build(data=None, **options):
        data = sae.datasets.milk() if data is None else data
        return sae.FayHerriot("direct ~ C(major_area)", data, area="area", se="se", **options)

    return build


@pytest.fixture(scope="session")
def sampled(milk_model):
    return milk_model().sample(seed=1, draws=4000)


@pytest.fixture(scope="session")
def logged(milk_model):
    return milk_model(transform="log").sample(seed=1, draws=4000)


@pytest.fixture(scope="session")
def classical(milk_model):
    return milk_model().fit()
