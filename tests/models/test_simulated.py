import pytest

import sae_jax as sae


@pytest.mark.parametrize("covariate", ["truth", "np.log(truth)"])
def test_simulate_does_not_overwrite_a_covariate_named_truth(covariate):
    milk, formula = sae.datasets.milk().rename(columns={"n": "truth"}), f"direct ~ {covariate}"
    models = [kind(formula, milk, area="area", se="se") for kind in (sae.FayHerriot, sae.TimeSeries)]
    for model in [*models, sae.Poisson(formula, milk, area="area")]:
        with pytest.raises(sae.InputError, match="writes a column 'truth'"):
            model.simulate({"beta": [1, 0], "area_variance": 0.1})
