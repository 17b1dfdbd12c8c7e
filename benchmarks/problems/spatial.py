"""BYM2 on two real maps: Fay-Herriot on the US counties, and simulated counts on 274 Tuscan municipalities.

NUTS gets a non-centred field with a density over the pairs, which is centred in each component, and whitened
covariates. Under Fay-Herriot the independent effects are integrated out. For counts they are partly centred,
by as much as each area's data warrant. The scale of the map is found before its clock starts.
"""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from benchmarks.entrants import Arrays, nuts, sae_jax
from benchmarks.problem import Problem
from benchmarks.section import shared_file

COUNTIES, GRAPES = ("county_poverty.csv", "county_neighbours.csv"), ("grapes.csv", "grapes_neighbours.csv")
QUANTITIES = "theta", "beta", "area_variance", "spatial_share"


@cache
def table(name: str) -> pd.DataFrame:
    return pd.read_csv(shared_file(name)).rename(columns={"fips": "area"})


@cache
def graph(files: tuple[str, str]) -> Arrays:
    """The pairs, their scales, and each component's indicator over the root of its size."""
    ids = pd.Index(table(files[0])["area"])
    first, second = (ids.get_indexer(table(files[1])[name]) for name in ("area", "neighbour"))
    matrix = sparse.csr_array((np.ones(len(first)), (first, second)), (len(ids), len(ids)))
    label, scale, members = connected_components(matrix)[1], np.ones(len(ids)), []
    for own in (label == each for each in np.flatnonzero(np.bincount(label) > 1)):
        links, flat = matrix[own][:, own].toarray(), 1 / own.sum()
        scale[own] = np.exp(
            np.log(np.diag(np.linalg.inv(np.diag(links.sum(1)) - links + flat)) - flat).mean()
        )
        members.append(own * flat**0.5)
    once = first < second
    pairs = {"first": first[once], "second": second[once], "scale": scale[first[once]]}
    return pairs | {"members": np.array(members), "island": 1.0 * (matrix.sum(1) == 0)}


def counties() -> pd.DataFrame:
    graph(COUNTIES)
    return table(COUNTIES[0])


def simulate_counts() -> pd.DataFrame:
    """A median of 12 events, an area variance of 0.2 and a spatial share of 0.6."""
    random, known, areas = np.random.default_rng(274), graph(GRAPES), len(table(GRAPES[0]))
    steps = np.zeros((len(known["scale"]), areas))
    for end, sign in (("first", 1), ("second", -1)):
        steps[np.arange(len(steps)), known[end]] = sign * np.sqrt(known["scale"])
    field = np.linalg.pinv(steps) @ random.normal(size=len(steps))
    x, exposure = random.normal(size=areas), np.ceil(random.lognormal(4.5, 1, areas))
    rate = np.exp(-2 + 0.3 * x + 0.2**0.5 * (0.6**0.5 * field + 0.4**0.5 * random.normal(size=areas)))
    return table(GRAPES[0])[["area"]].assign(y=random.poisson(exposure * rate), x=x, exposure=exposure)


def build_fay_herriot(sae: Any, data: pd.DataFrame) -> Any:
    return sae.FayHerriot(
        "direct ~ food_stamps", data, area="area", variance="variance", neighbours=table(COUNTIES[1])
    )


def build_poisson(sae: Any, data: pd.DataFrame) -> Any:
    return sae.Poisson("y ~ x", data, area="area", exposure="exposure", neighbours=table(GRAPES[1]))


def whitened(x: Any, value: np.ndarray, variance: np.ndarray, files: tuple[str, str]) -> Arrays:
    """About the weighted least squares fit at a rough guess of A."""
    design = np.column_stack([np.ones(len(value)), x])
    guess = np.median((value - design @ np.linalg.lstsq(design, value)[0]) ** 2)
    root = (guess + variance) ** -0.5
    centre = np.linalg.lstsq(design * root[:, None], value * root)[0]
    axes = np.linalg.inv(np.linalg.qr(design * root[:, None], mode="r"))
    start = {"z": np.zeros(2), "log_variance": np.log(guess), "spatial_share": 0.5}
    start |= {"u": np.zeros(len(value)), "v": np.zeros(len(value))}
    arrays = {"value": value, "variance": variance, "offset": design @ centre, "basis": design @ axes}
    return graph(files) | arrays | {"centre": centre, "axes": axes, "start": start}


def prepare_fay_herriot(data: pd.DataFrame) -> Arrays:
    return whitened(data["food_stamps"], data["direct"].to_numpy(), data["variance"].to_numpy(), COUNTIES)


def prepare_poisson(data: pd.DataFrame) -> Arrays:
    counts, exposure = data["y"].to_numpy(float), data["exposure"].to_numpy()
    arrays = whitened(data["x"], np.log((counts + 0.5) / exposure), 1 / (counts + 0.5), GRAPES)
    return arrays | {"counts": counts, "exposure": exposure}


def flat(name: str, *shape: int) -> jax.Array:
    return numpyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def parts(sites: Arrays, arrays: Arrays) -> tuple[jax.Array, ...]:
    """The linear predictor's mean and variance; and both given the area's own data, roughly for counts."""
    variance, share = jnp.exp(sites["log_variance"])[..., None], sites["spatial_share"][..., None]
    field = sites["u"] - sites["u"] @ arrays["members"].T @ arrays["members"]
    mean = arrays["offset"] + sites["z"] @ arrays["basis"].T + jnp.sqrt(variance * share) * field
    own = variance * (1 - share)
    shrinkage = own / (own + arrays["variance"])
    return mean, own, mean + shrinkage * (arrays["value"] - mean), shrinkage * arrays["variance"]


def model(poisson: bool, arrays: Arrays) -> None:
    sites = {"z": flat("z", 2), "log_variance": flat("log_variance"), "u": flat("u", len(arrays["value"]))}
    sites["spatial_share"], u = numpyro.sample("spatial_share", dist.Uniform()), sites["u"]
    squares = arrays["scale"] @ (u[arrays["first"]] - u[arrays["second"]]) ** 2 + arrays["island"] @ u**2
    numpyro.factor("priors", sites["log_variance"] - (squares + ((arrays["members"] @ u) ** 2).sum()) / 2)
    mean, own, shrunk, doubt = parts(sites, arrays)
    if not poisson:
        numpyro.sample("direct", dist.Normal(mean, jnp.sqrt(own + arrays["variance"])), obs=arrays["value"])
        return
    eta = shrunk + jnp.sqrt(doubt) * flat("v", len(u))
    numpyro.factor("effects", (jnp.log(doubt / own) - (eta - mean) ** 2 / own).sum() / 2)
    numpyro.factor("counts", arrays["counts"] @ eta - arrays["exposure"] @ jnp.exp(eta))


def finish(poisson: bool, key: jax.Array, samples: Arrays, arrays: Arrays) -> Arrays:
    _, _, shrunk, doubt = parts(samples, arrays)
    eta = shrunk + jnp.sqrt(doubt) * (samples["v"] if poisson else jax.random.normal(key, shrunk.shape))
    return {
        "theta": arrays["exposure"] * jnp.exp(eta) if poisson else eta,
        "beta": arrays["centre"] + samples["z"] @ arrays["axes"].T,
        "area_variance": jnp.exp(samples["log_variance"]),
        "spatial_share": samples["spatial_share"],
    }


def entrants(build: Any, prepare: Any, poisson: bool) -> tuple:
    return sae_jax(build), nuts(prepare, partial(model, poisson), partial(finish, poisson), warmup=500)


PROBLEMS = [
    Problem(
        "bym2-3141",
        counties,
        4000,
        QUANTITIES,
        entrants(build_fay_herriot, prepare_fay_herriot, False),
        COUNTIES,
    ),
    Problem(
        "bym2-poisson-274",
        simulate_counts,
        8000,
        QUANTITIES,
        entrants(build_poisson, prepare_poisson, True),
        GRAPES,
    ),
]
