"""The Poisson and logistic mixed models on 348 areas (Ardilly's sizes, with a smaller survey).

NUTS gets the same cells as sae-jax, whitened covariates, and a start near the mode. Each area's effect is
partly centred, by as much as its own data warrant, and θ is found after the run.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem

AREAS = 348
RESPONDENTS = 20_000
COVARIATES = ["sex", "age"]


def simulate_counts(areas: int = AREAS) -> pd.DataFrame:
    random = np.random.default_rng(348)
    x = random.normal(size=(areas, 2))
    exposure = np.ceil(random.lognormal(4.5, 1, areas))
    rate = np.exp(-2 + x @ [0.3, -0.2] + random.normal(0, 0.3, areas))
    columns = {"y": random.poisson(exposure * rate), "exposure": exposure, "x1": x[:, 0], "x2": x[:, 1]}
    return pd.DataFrame({"area": np.arange(areas), **columns})


def census() -> pd.DataFrame:
    """The people of each area, by sex and five ages."""
    cells = pd.MultiIndex.from_product([range(AREAS), ["f", "m"], list("abcde")], names=["area", *COVARIATES])
    random = np.random.default_rng(349)
    people = random.lognormal(8.5, 0.8, AREAS).repeat(10) * random.gamma(20, 0.05, len(cells))
    return cells.to_frame(index=False).assign(people=np.ceil(people))


CENSUS = census()


def simulate_survey(people: pd.DataFrame = CENSUS, respondents: int = RESPONDENTS) -> pd.DataFrame:
    random = np.random.default_rng(350)
    survey = people.sample(respondents, replace=True, weights="people", random_state=random)
    eta = _dummies(survey) @ [-1.5, -0.3, 0.2, -0.2, -0.5, 0.4] + random.normal(0, 0.3, AREAS)[survey["area"]]
    answers = (random.logistic(size=respondents) < eta).astype(int)
    return survey.drop(columns="people").assign(y=answers).reset_index(drop=True)


def _dummies(cells: pd.DataFrame) -> np.ndarray:
    return np.column_stack([np.ones(len(cells)), cells["sex"] == "m", *(cells["age"] == a for a in "bcde")])


def build_poisson(sae: Any, data: pd.DataFrame) -> Any:
    return sae.Poisson("y ~ x1 + x2", data, area="area", exposure="exposure")


def build_logistic(sae: Any, data: pd.DataFrame) -> Any:
    return sae.Logistic(
        "y ~ sex + age", data, area="area", population=CENSUS, population_weights="people", errors="model"
    )


def whitened(
    total: np.ndarray, size: np.ndarray, design: np.ndarray, area: np.ndarray, logit: bool
) -> Arrays:
    """The cells, with the coordinates of a Gaussian approximation at a rough guess of A."""
    beta, guess = np.zeros(design.shape[1]), 0.1
    beta[0] = np.log(total.sum() / size.sum())
    for _ in range(6):
        mean = np.exp(design @ beta) / (1 + logit * np.exp(design @ beta))
        weight = size * mean * (1 - logit * mean)
        beta += np.linalg.solve((design.T * weight) @ design, (total - size * mean) @ design)
    precision, slope = (np.bincount(area, x, AREAS) for x in (weight, total - size * mean))
    sums = np.column_stack([np.bincount(area, weight * column, AREAS) for column in design.T])
    information = (design.T * weight) @ design - (sums.T / (1 / guess + precision)) @ sums
    axes = np.linalg.inv(np.linalg.cholesky(information)).T
    start = {"z": np.zeros(len(beta)), "log_variance": np.log(guess), "u": np.zeros(AREAS)}
    cells = {"total": total, "size": size, "offset": design @ beta, "basis": design @ axes, "area": area}
    areas = {"precision": precision, "slope": slope, "loadings": sums @ axes}
    return cells | areas | {"centre": beta, "axes": axes, "start": start}


def prepare_poisson(data: pd.DataFrame) -> Arrays:
    design = np.column_stack([np.ones(AREAS), data["x1"], data["x2"]])
    return whitened(data["y"].to_numpy(float), data["exposure"].to_numpy(), design, np.arange(AREAS), False)


def prepare_logistic(data: pd.DataFrame) -> Arrays:
    cells = data.groupby(["area", *COVARIATES])["y"].agg(["sum", "size"]).reset_index()
    total, size = cells[["sum", "size"]].to_numpy(float).T
    people = CENSUS["people"].to_numpy().reshape(AREAS, -1)
    population = {
        "shares": people / people.sum(1, keepdims=True),
        "kinds": _dummies(CENSUS[: people.shape[1]]),
    }
    return whitened(total, size, _dummies(cells), cells["area"].to_numpy(), True) | population


def effects_of(sites: Arrays, arrays: Arrays) -> tuple[jax.Array, jax.Array]:
    variance = 1 / (jnp.exp(-sites["log_variance"])[..., None] + arrays["precision"])
    mean = variance * (arrays["slope"] - sites["z"] @ arrays["loadings"].T)
    return mean + jnp.sqrt(variance) * sites["u"], variance


def model(logit: bool, by_cell: bool, arrays: Arrays) -> Arrays:
    sites = {
        name: numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), jnp.shape(start)))
        for name, start in arrays["start"].items()
    }
    (effects, variance), log_variance = effects_of(sites, arrays), sites["log_variance"]
    eta = arrays["offset"] + arrays["basis"] @ sites["z"] + (effects[arrays["area"]] if by_cell else effects)
    cells = arrays["total"] * eta - arrays["size"] * (jax.nn.softplus(eta) if logit else jnp.exp(eta))
    areas = jnp.log(variance) - log_variance - effects**2 * jnp.exp(-log_variance)
    numpyro.factor("density", cells.sum() + areas.sum() / 2 + log_variance)
    return sites


def parameters(samples: Arrays, arrays: Arrays) -> Arrays:
    beta = arrays["centre"] + samples["z"] @ arrays["axes"].T
    return {"beta": beta, "area_variance": jnp.exp(samples["log_variance"])}


def finish(logit: bool, key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    effects, drawn = effects_of(samples, arrays)[0], parameters(samples, arrays)
    if logit:
        theta = (
            arrays["shares"]
            * jax.nn.sigmoid((drawn["beta"] @ arrays["kinds"].T)[:, None] + effects[..., None])
        ).sum(-1)
    else:
        theta = arrays["size"] * jnp.exp(arrays["offset"] + samples["z"] @ arrays["basis"].T + effects)
    return {"theta": theta, **drawn}


def problem(name: str, simulate: Any, build: Any, prepare: Any) -> Problem:
    logit = name == "logistic"
    entrants = sae_jax(build), nuts(prepare, partial(model, logit, logit), partial(finish, logit), warmup=500)
    return Problem(f"{name}-{AREAS}", simulate, 20_000, ("theta", "beta", "area_variance"), entrants)


PROBLEMS = [
    problem("poisson", simulate_counts, build_poisson, prepare_poisson),
    problem("logistic", simulate_survey, build_logistic, prepare_logistic),
]
