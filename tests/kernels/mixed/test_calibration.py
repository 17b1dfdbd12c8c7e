"""Simulation-based calibration of the sampler, on a map with an island and two components.

The effects are drawn from dense roots, so the truth shares no algebra with the sampler.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sae_jax as sae
from sae_jax.models.base import prepared
from sae_kernels.core import lapack
from sae_kernels.core.priors import VariancePrior
from sae_kernels.effects import bym2
from sae_kernels.mixed import sampler, tuning
from sae_kernels.mixed.rows import Effects
from sae_kernels.mixed.sites import Sites
from tests.support.calibration import beyond_chance, calibration_scores
from tests.support.maps import broken_pairs, icar_covariance, row_weights

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sae_jax.InputWarning")]
AREAS, SPREAD = 11, 0.8
PAIRS = broken_pairs(AREAS)
_values, _vectors = np.linalg.eigh(icar_covariance(PAIRS, AREAS))
ICAR_ROOT = _vectors * np.sqrt(np.where(_values > 1e-9, _values, 0))


def table(each):
    random, area = np.random.default_rng(0), np.arange(AREAS).repeat(each)
    columns = {name: random.normal(size=len(area)) for name in ("x", "y")}
    data = pd.DataFrame(columns | {"area": area, "v": random.lognormal(-1, 1, len(area))})
    return data.assign(kind=data.index % 3, month=data.index % each, count=data.index % 4, yes=data.index % 2)


def model(name):
    areas, units = table(1).assign(y=lambda x: x["y"].where(x["area"] != 3)), table(8)
    options = {"area": "area", "neighbours": PAIRS}
    if name in ("bym2", "sar"):
        return sae.FayHerriot("y ~ x", areas, variance="v", spatial=name, **options)
    if name == "poisson":
        return sae.Poisson("count ~ x", areas.assign(e=1 / areas["v"]), exposure="e", **options)
    if name == "panel":
        panel = table(3).assign(y=lambda x: 1 + 0.1 * x["y"], v=0.05)
        return sae.TimeSeries("y ~ x", panel, time="month", variance="v", link="log", **options)
    sample = units[units["area"] != 3]
    if name == "logistic":
        return sae.Logistic("yes ~ x + (1 | kind)", sample, population=units, errors="model", **options)
    return sae.NestedError(
        "y ~ x + (1 + x | area) + (1 | kind)", sample, population=pd.concat([units, units]), **options
    )


def prior_draw(keys, form, spread):
    """Half-normal standard deviations, and uniform shares and correlations."""

    def normal(*shape):
        return jax.random.normal(next(keys), shape)

    values = {
        name: jax.random.uniform(next(keys), minval=-1.0 * (name != bym2.SHARE)) for name in form.parameters
    }
    values |= {name: (spread * normal()) ** 2 for name in form.variances}
    if form.noise:
        values["unit_variance"] = 2 / jax.random.gamma(next(keys), 3.0)
    if bym2.SHARE in values:
        share, field = values[bym2.SHARE], ICAR_ROOT @ normal(AREAS)
    else:
        lagged = np.eye(AREAS) - values["spatial_correlation"] * row_weights(PAIRS, AREAS)
        share, field = 1.0, lapack.inverse(lagged) @ normal(AREAS)
    spatial, first = jnp.sqrt(share * values["area_variance"]) * field, normal(AREAS)
    local = (jnp.sqrt((1 - share) * values["area_variance"]) * first + spatial)[:, None]
    if "area_x_variance" in values:
        slope = values["area_x_correlation"] * first + jnp.sqrt(
            1 - values["area_x_correlation"] ** 2
        ) * normal(AREAS)
        local = jnp.column_stack([local, jnp.sqrt(values["area_x_variance"]) * slope])
    if "trend_variance" in values:
        local += jnp.sqrt(values["trend_variance"]) * normal(AREAS, 3).cumsum(1)
    shared = jnp.append(jnp.sqrt(values.get("kind_variance", 0.0)) * normal(form.width), spread * normal(2))
    return values, Effects(local, shared, spatial)


def with_new_data(key, problem, eta, noise):
    if problem.likelihood is None:
        weight = problem.sites.weight
        errors = jax.random.normal(key, eta.shape) * jnp.sqrt(noise / jnp.where(weight > 0, weight, 1))
        return problem._replace(sites=Sites(weight, eta + errors))
    if hasattr(stated := problem.likelihood, "data"):
        survey, theta = stated.data.survey, jnp.exp(stated.data.offset + eta.reshape(AREAS, -1).T)
        survey = survey._replace(
            direct=theta + jnp.sqrt(survey.variance) * jax.random.normal(key, theta.shape)
        )
        return problem._replace(likelihood=stated._replace(data=stated.data._replace(survey=survey)))
    if stated.form.family == "poisson":
        total = 1.0 * jax.random.poisson(key, stated.size * jnp.exp(eta))
    else:  # every cell has one record
        total = 1.0 * jax.random.bernoulli(key, jax.nn.sigmoid(eta))
    return problem._replace(likelihood=stated._replace(total=total))


def scores(name, replicates):
    spread, template = (
        0.3 if name == "panel" else SPREAD,
        prepared(model(name)).job("auto", "float64").data.problem,
    )
    priors = dict.fromkeys(template.form.variances, VariancePrior(-0.5, 0.0, 0.5 / spread**2))
    priors |= {"unit_variance": VariancePrior(3.0, 2.0, 0.0)} if template.form.noise else {}
    template = template._replace(priors=priors, precision=spread**-2)

    def simulate(key):
        problem, keys = jax.tree.map(jnp.asarray, template), iter(jax.random.split(key, 24))
        values, effects = prior_draw(keys, problem.form, spread)
        truth = problem.outcome.draws(next(keys), *jax.tree.map(lambda x: x[None], (effects, values)))
        truth |= {key: x * problem.scale**2 if key.endswith("_variance") else x for key, x in values.items()}
        truth |= {key: problem.scale * x for key, x in problem.form.named(effects).items()}
        eta = problem.rows.predict(effects)
        return with_new_data(next(keys), problem, eta, values.get("unit_variance", 1.0)), truth

    return calibration_scores(replace(sampler.kernel, prepare=tuning.tune), simulate, replicates, steps=120)


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["bym2", "sar", "poisson", "logistic", "nested-error", "panel"])
def test_the_sampler_is_calibrated(name):
    assert beyond_chance(scores(name, 600)) == {}


def test_calibration_fails_without_the_prior_of_the_share(monkeypatch):
    monkeypatch.setattr(bym2.Bym2, "log_prior", lambda self, free: -abs(free[bym2.SHARE]) / 4)
    assert bym2.SHARE in beyond_chance(scores("bym2", 300))
