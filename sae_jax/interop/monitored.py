"""A user's own NumPyro model, run under the convergence monitor."""

import copy
import os
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from numpyro import handlers
from numpyro.distributions import MaskedDistribution, constraints
from numpyro.infer import NUTS, init_to_uniform
from numpyro.infer.mcmc import MCMCKernel

from sae_jax.data import columns
from sae_jax.engine import driver, numpyro_sampler
from sae_jax.engine.compiled import traced_afresh
from sae_jax.engine.identity import Identity, fingerprint, fingerprints
from sae_jax.engine.progress import compiling
from sae_jax.engine.settings import Job, Settings
from sae_jax.errors import InputError, collecting, listing
from sae_jax.results.fit import Fit
from sae_jax.results.record import Record
from sae_jax.results.summaries import warn_of_extreme_draws

# A saved fit gives these names to its dimensions, and theta is the site that the user chose.
_RESERVED = ("theta", "chain", "draw", "area", "coefficient")


def sample(
    model: Any,
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    theta: str = "theta",
    area: Any = None,
    direct: Any = None,
    direct_se: Any = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = Settings.checkpoint_every,
    thin: int = 1,
    max_rhat: float = Settings.max_rhat,
    min_ess: float = Settings.min_ess,
    max_draws: int = Settings.max_draws,
    max_memory: int | str = Settings.max_memory,
    device: str | None = None,
) -> Fit:
    """Sample a NumPyro model in float64 until its chains agree.

    Args:
        model: A model function, which NUTS samples, or an ``MCMCKernel`` such as ``HMCGibbs``.
        *args, model_kwargs: The model's arguments.
        theta: The sampled or deterministic site with a value for each area. All sites are kept as draws,
            and those of another shape are the Fit's parameters.
        area: The ids of the areas, in the order of ``theta``; by default they are numbered from 0.
        direct, direct_se: Shown beside the estimates. An area whose ``direct`` is NaN is not ``in_sample``.
        chains, draws, warmup, seed, thin: As in a model's ``sample``.
        progress, checkpoint, checkpoint_every: Likewise.
        max_rhat, min_ess, max_draws, max_memory, device: Likewise.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> import sae_jax as sae
        >>> def shrunk(direct, variance):
        ...     theta = numpyro.sample("theta", dist.Normal(1.0, 0.25).expand([len(direct)]))
        ...     numpyro.sample("direct", dist.Normal(theta, variance**0.5), obs=direct)
        >>> milk = sae.datasets.milk()
        >>> fit = sae.interop.sample(shrunk, milk["direct"], milk["se"] ** 2, area=milk["area"], seed=1)
        >>> fit.convergence.converged, len(fit.estimates)
        (True, 43)
    """
    settings = Settings.among(locals())
    if not isinstance(model, MCMCKernel) and not callable(model):
        raise InputError(
            f"model must be a NumPyro model function or an MCMCKernel, not a {type(model).__name__}. "
            "For one of our models, use model.sample(sampler='nuts')."
        )
    # A NumPyro sampler remembers what it was started on, so the user's own is left alone.
    sampler = copy.deepcopy(model) if isinstance(model, MCMCKernel) else NUTS(model)
    args = tuple(map(_plain, args))
    kwargs = {name: _plain(value) for name, value in (model_kwargs or {}).items()}
    given = _area_columns(area=area, direct=direct, direct_se=direct_se)

    cure = "Raise target_accept_prob, as in NUTS(model, target_accept_prob=0.95), or reparameterise."
    with traced_afresh(), collecting() as warnings:
        with nullcontext() if settings.progress is False else compiling:
            job = job_of(sampler, args, kwargs, theta, given, settings.warmup)
        run = driver.run(job, settings, partial(_identity, sampler, args, kwargs, theta))
        run = numpyro_sampler.with_divergences_counted(run, cure)
        warn_of_extreme_draws(run.draws)
    estimate, se = run.theta_moments
    unknown = {"area": np.arange(len(se)), "direct": np.nan, "direct_se": np.nan}
    rows = pd.DataFrame(unknown | given | {"estimate": estimate, "se": se})
    rows["in_sample"] = rows["direct"].notna() if "direct" in given else True
    record = Record(
        model="NumPyro model",
        method="mcmc",
        settings={"theta": theta, "sampler": type(sampler).__name__, "dtype": "float64", **run.settings},
        rows=rows,
        convergence=run.convergence,
        draws=run.draws,
        labels=_labels(run.draws),
        statistics=run.info,
        warnings=tuple(warnings),
    )
    return Fit(record)


def _identity(sampler: Any, args: tuple, kwargs: dict[str, Any], theta: str) -> Identity:
    """A function is known by what it does: the value and density of each site at one arbitrary point."""
    data = {f"argument {name}": x for name, x in fingerprints(dict(enumerate(args))).items()}
    data |= {f"argument {name}": x for name, x in fingerprints(kwargs).items()}
    data |= {
        f"sampler's {k.strip('_')}": repr(v) for k, v in vars(sampler).items() if isinstance(v, int | float)
    }
    if (model := getattr(sampler, "model", None)) is not None:
        with jax.enable_x64(True):
            started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
            sites = handlers.trace(started).get_trace(*args, **kwargs)
            data["sites"] = " ".join(sorted(sites))
            for name, site in sites.items():
                if site["type"] in ("sample", "deterministic"):
                    data[f"site {name}"] = fingerprint(site["value"])
                if site["type"] == "sample":
                    scale = 1 if site["scale"] is None else site["scale"]
                    data[f"density of {name}"] = fingerprint(scale * site["fn"].log_prob(site["value"]))
    return Identity({"model": "NumPyro model", "sampler": type(sampler).__name__, "theta": theta}, data)


def _plain(value: Any) -> Any:
    return value.to_numpy() if isinstance(value, pd.Series) else value


def _area_columns(**options: Any) -> dict[str, Any]:
    """The given columns, checked, and matched to the areas by position."""
    given = {}
    for name, values in options.items():
        if values is None:
            continue
        if np.ndim(values) != 1:
            raise InputError(f"{name} takes a value for each area, such as data[{name!r}].")
        values = values if isinstance(values, pd.Series | list | tuple) else np.asarray(values)
        frame = pd.DataFrame({name: values}).reset_index(drop=True)
        if name == "area":
            given[name] = columns.identifiers(frame, name, name)
            columns.refuse_repeats(given[name].to_numpy(), name)
        else:
            given[name] = columns.numbers(frame, name, name, np.arange(len(frame)))
    if (negative := np.flatnonzero(given.get("direct_se", np.zeros(0)) < 0)).size:
        raise InputError(f"direct_se is negative at position(s) {listing(negative)}. Give standard errors.")
    return given


def job_of(
    sampler: Any, args: tuple, kwargs: dict[str, Any], theta: str, given: dict[str, Any], warmup: int | None
) -> Job:
    """The model's arguments stay constants, as under NumPyro's MCMC, since it may use NumPy on them."""

    def outputs(sites: dict[str, Array]) -> dict[str, Array]:
        _check_theta(sites, theta, given)
        others = {_draw_name(name): x for name, x in sites.items() if name != theta and x.size}
        return {"theta": sites[theta], **others}

    warmup = numpyro_sampler.WARMUP if warmup is None else warmup
    model = getattr(sampler, "model", None)
    sites = {} if model is None else _inspect(model, args, kwargs)
    if sites:
        _check_theta({name: site["value"] for name, site in sites.items()}, theta, given)

    def names(kind: str) -> frozenset[str]:
        return frozenset(_draw_name(name) for name, site in sites.items() if site[kind] and name != theta)

    kernel = numpyro_sampler.as_kernel(sampler, warmup, lambda _: (args, kwargs), outputs)
    return Job(
        kernel, (), numpyro_sampler.WIDTH, warmup, positive=names("positive"), derived=names("derived")
    )


def _inspect(model: Any, args: tuple, kwargs: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The shape and kind of each site that will be drawn, found without computing anything."""
    found = {}

    def look() -> None:
        started = handlers.substitute(handlers.seed(model, 0), substitute_fn=init_to_uniform)
        for name, site in handlers.trace(started).get_trace(*args, **kwargs).items():
            if site.get("is_observed"):
                _refuse_missing(name, site)
            elif site["type"] in ("sample", "deterministic"):
                support = site["fn"].support if site["type"] == "sample" else None
                found[name] = {
                    "value": np.broadcast_to(0, np.shape(site["value"])),
                    "positive": support is constraints.positive,
                    # A correlation matrix or a Cholesky factor has fixed entries too.
                    "derived": support is None or support.event_dim > 1,
                }

    with jax.enable_x64(True):
        jax.eval_shape(look)
    return found


def _refuse_missing(name: str, site: dict[str, Any]) -> None:
    if isinstance(site["value"], jax.core.Tracer) or isinstance(site["fn"], MaskedDistribution):
        return
    if (missing := np.flatnonzero(~np.isfinite(np.asarray(site["value"])))).size:
        raise InputError(
            f"The observed site {name!r} is missing or infinite at position(s) {listing(missing)}. "
            "Observe only the areas that have a value."
        )


def _check_theta(sites: Mapping[str, Any], theta: str, given: dict[str, Any]) -> None:
    if theta not in sites:
        raise InputError(
            f"The model draws no site {theta!r}: set theta to one of {columns.quoted(sites, 20)}, "
            "or record the area values with numpyro.deterministic."
        )
    if len(shape := sites[theta].shape) != 1:
        raise InputError(f"Site {theta!r} must be a vector with a value for each area, not of shape {shape}.")
    for name, values in given.items():
        if len(values) != shape[0]:
            raise InputError(f"{name} has {len(values):,} values, but site {theta!r} has {shape[0]:,}.")


def _draw_name(site: str) -> str:
    """A name that a saved fit can hold."""
    return f"{site}_" if site in _RESERVED else site.replace("/", ".")


def _labels(draws: Mapping[str, np.ndarray]) -> dict[str, list[str]]:
    def label(name: str, index: Iterable[int]) -> str:
        return f"{name}[{','.join(map(str, index))}]" if index else name

    return {
        name: [label(name, index) for index in np.ndindex(values.shape[2:])]
        for name, values in draws.items()
        if values.shape != draws["theta"].shape
    }
