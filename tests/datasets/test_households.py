import numpy as np
import pytest

import sae_jax as sae


@pytest.mark.filterwarnings("ignore:10 of the census's 80 areas")
def test_the_census_and_its_survey_are_as_their_docstrings_say():
    census, survey = sae.datasets.simulated_household_census(), sae.datasets.simulated_household_survey()
    assert list(survey["district"].value_counts()) == [20] * 70
    assert survey["weight"].sum() == pytest.approx(census["district"].isin(survey["district"]).sum())
    model = sae.PovertyMap(
        "income ~ schooling + size + urban", survey, area="district", population=census, indicators="mean"
    )
    found = model.fit(bootstrap=0).parameters
    assert np.all(abs(found["estimate"] - [8.6, 0.06, -0.09, 0.25, 0.12**2, 0.4**2]) < 3 * found["se"])
