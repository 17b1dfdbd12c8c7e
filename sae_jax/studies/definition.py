"""``sae.study``: what the user asks for, checked and turned into a plan."""

import os
from collections.abc import Callable, Mapping
from contextlib import closing, nullcontext
from functools import partial
from typing import Any

from sae_jax.arguments import checked_seed, one_of, size_in_bytes, whole_number
from sae_jax.data.tables import as_frame
from sae_jax.engine import devices
from sae_jax.engine.compiled import traced_afresh
from sae_jax.errors import InputError, collecting, listing, warn
from sae_jax.models.base import Model, prepared
from sae_jax.models.prepared import Prepared
from sae_jax.studies import manifest, ranges, running, simulators, sources
from sae_jax.studies.digests import digest
from sae_jax.studies.estimators import Estimators
from sae_jax.studies.plan import Plan
from sae_jax.studies.population import Finite, FiniteIndicators
from sae_jax.studies.result import Study, plain_ids
from sae_jax.studies.scenarios import model_parameters, own_parameters, read_scenarios

_FIRST_KEYWORDS = ("sample_size", "strata", "response")
_CLUSTER_PARTS = 16  # at least, so that a study of few replicates still has work for several GPUs


def study(
    model: Model,
    parameters: Any = None,
    *,
    estimators: Any = None,
    replicates: int = 1000,
    seed: int = 0,
    scenarios: Any = None,
    simulate: Callable[..., Any] | None = None,
    population: Any = None,
    sample_size: Any = None,
    strata: str | None = None,
    clusters: str | None = None,
    cluster_size: int | None = None,
    size: str | None = None,
    response: str | None = None,
    mcmc: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    client: Any = None,
    shard: str | tuple[int, int] | None = None,
    batch_size: int | None = None,
    max_memory: int | str | None = None,
    device: str | None = None,
    dtype: str = "float64",
    progress: bool | None = None,
) -> Study:
    """Compare estimators on many simulated surveys.

    Args:
        model: It gives the areas, covariates and sampling errors, and is what the estimators fit.
        parameters: The true values: a Fit, or a mapping as for ``model.simulate``.
        estimators: A list, or a mapping from label. Each is ``"direct"``, a method of ``model.fit``,
            ``"mcmc"``, ``"triple-goal"``, ``"constrained-bayes"``, ``"greg"``, an ``interop.estimator``, a
            function of a replicate's table, or a ``jax.jit`` function of (direct, variance). A mapping holds
            one of these as ``method``, with its options and any ``model``, ``model_options`` and
            ``benchmark``. By default, direct and ``fit()``; for a panel, or without a ``fit()``, ``"mcmc"``.
        replicates: The surveys to simulate, in each scenario.
        seed: The same seed gives the same surveys.
        scenarios: A grid such as ``{"area_variance": [0.1, 1]}``, a list of changes, or named changes.
        simulate: A JAX function (key, parameters) → (truth, direct[, variance]), in place of the model's.
        population: A table of units to sample from, in place of a simulator.
        sample_size: Units, or clusters, to draw from each stratum: a number, a fraction, or a mapping.
        clusters, cluster_size: The column of clusters, and the units to draw from each; by default all.
        size: A column, in proportion to which the units or the clusters are drawn.
        strata, response: The population's columns of strata, and of the response if not the formula's.
        mcmc: ``chains``, ``draws``, ``warmup``, ``thin``, ``sampler``, ``max_rhat`` and ``min_ess``.
        out: A folder for finished work. A rerun resumes from it.
        client: A Dask client, on whose workers to run.
        shard: A slice of the replicates, such as ``"3/16"``.
        batch_size: Replicates to vmap together; by default as ``max_memory`` on each device allows.
        max_memory: By default 1 GB on a CPU, and most of the memory of a GPU or TPU.
        device: ``"cpu"``, ``"gpu"`` or ``"tpu"``; by default JAX's choice.
        dtype: ``"float32"`` simulates and fits in single precision. Totals are always in double.
        progress: Show a bar; by default only on a terminal.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> result = sae.study(model, model.fit(), replicates=200, seed=1)
        >>> rmse = result.summary["rmse"]
        >>> list(rmse.index), bool(rmse["reml"] < rmse["direct"])
        (['direct', 'reml'], True)
    """
    with collecting() as resumed:
        own = manifest.as_begun(out, prepared(model))
    replicates, seed = whole_number(replicates, "replicates", 1, 2**32 - 1), checked_seed(seed)
    batch_size = None if batch_size is None else whole_number(batch_size, "batch_size", 1)
    memory = None if max_memory is None else size_in_bytes(max_memory, "max_memory")
    if client is None:  # a worker may have devices that this machine lacks
        devices.find(device)
    one_of(dtype, "dtype", ("float64", "float32"))
    changes = {"": {}} if scenarios is None else read_scenarios(scenarios)
    design = {"sample_size": sample_size, "strata": strata, "response": response}
    design |= {"clusters": clusters, "cluster_size": cluster_size, "size": size}
    if population is None:
        data, origin, content = _simulated(own, parameters, simulate, design, changes, dtype)
    elif parameters is not None or simulate is not None:
        raise InputError("A population is its own truth: leave out parameters and simulate.")
    else:
        data, origin, content = _sampled(own, population, design, changes)
    default = ["direct", own.methods[0] if own.methods and own.definition.studied_by_fit else "mcmc"]
    with collecting() as warnings:
        wanted = default if estimators is None else estimators
        compared = Estimators(data, wanted, mcmc or {}, device, dtype, partial(manifest.as_begun, out))
        if compared.rebuilt:
            fault = "cannot be vmapped here, so the model is rebuilt on each replicate, which is slower"
            warn(f"{listing(compared.rebuilt)} {fault}.")
    labels = None if scenarios is None else list(changes)

    def specification(version: int) -> dict[str, Any]:
        return {
            "seed": seed,
            "dtype": dtype,
            "model": {
                "class": own.kind.__name__,
                "formula": own.settings["formula"],
                "data": digest(own, version),
            },
            "data": {"from": origin, "digest": digest(content, version)},
            "scenarios": labels,
            "estimators": [[each.label, each.digest(version)] for each in compared.each],
        }

    description = {
        "title": f"Study of {model!r} on data from {origin}, seed {seed}",
        "estimators": [each.label for each in compared.each],
        "baseline": next((each.label for each in compared.each if each.request[1] == "direct"), None),
        "scenarios": labels,
        "ids": plain_ids(own.rows),
        "warnings": [*resumed, *warnings],
    }
    versions = ({}, {}) if out is None else (specification(2), specification(1))
    shares = ranges.as_shard(shard, replicates).of * (1 if client is None else _CLUSTER_PARTS)
    plan = Plan(*versions, description, data, compared, replicates, seed, device, batch_size, memory, shares)
    with closing(plan), traced_afresh() if simulate is not None or compared.jitted else nullcontext():
        return running.run(plan, out=out, client=client, shard=shard, progress=progress)


def _simulated(
    model: Prepared,
    parameters: Any,
    simulate: Any,
    design: dict[str, Any],
    changes: dict[str, Any],
    dtype: str,
) -> tuple[list[sources.Source], str, Any]:
    """A source for each scenario, what to call them, and what settles their data."""
    if given := [name for name, value in design.items() if value is not None]:
        raise InputError(f"{listing(given)} has no meaning without a population to sample from.")
    if simulate is None:
        values = [model_parameters(model, parameters, own) for own in changes.values()]
        return [simulators.from_model(model, own) for own in values], "the model", values
    values = [own_parameters(model, parameters, own) for own in changes.values()]
    return simulators.from_function(model, simulate, values, dtype), "a function", [simulate, values]


def _sampled(
    model: Prepared, population: Any, design: dict[str, Any], changes: dict[str, Any]
) -> tuple[list[sources.Source], str, Any]:
    if any(not isinstance(own, Mapping) or own.keys() - design.keys() for own in changes.values()):
        raise InputError(f"With a population, scenarios can change only {listing(design)}.")
    if "response" in model.rows:
        raise InputError(
            "A sample of a population gives one response, and no covariances. Study a multivariate model "
            "with its own parameters, or with a function that simulates."
        )
    settings = model.settings
    units = as_frame(
        population, ids=(settings["area"], settings.get("time"), design["strata"], design["clusters"])
    )
    designs = [design | dict(own) for own in changes.values()]
    # The folder of a study without the later keywords keeps its digest.
    stated = [{k: x for k, x in own.items() if x is not None or k in _FIRST_KEYWORDS} for own in designs]
    source = FiniteIndicators if model.indicators else Finite
    return [source(model, units, **own) for own in designs], "a finite population", [units, stated]
