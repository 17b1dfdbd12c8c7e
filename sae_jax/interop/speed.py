"""``compare_samplers``: how fast each sampler of a model is on this machine, and whether they agree."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from sae_jax.arguments import finite_number, one_of, whole_number
from sae_jax.engine import devices
from sae_jax.engine.agreement import Scales, agreement
from sae_jax.engine.progress import progress_bar
from sae_jax.engine.settings import Settings
from sae_jax.engine.timing import Timed, timed
from sae_jax.errors import ConvergenceWarning, InputError, collecting, listing, warn
from sae_jax.interop import peers
from sae_jax.models.base import Model, prepared
from sae_jax.models.prepared import Prepared

_NAMES = ("auto", "gibbs", *peers.NAMES)
#: Below this ESS, neither an ESS nor a Monte Carlo error is well estimated (Vehtari et al. 2021).
_LEAST_ESS = 400
#: Steps. In fewer, NUTS has no window in which to adapt its mass matrix.
_LEAST_ADAPTATION = 20


def compare_samplers(
    model: Model,
    *,
    samplers: str | Iterable[str] | None = None,
    device: str | None = None,
    dtype: str = "float64",
    chains: int = 4,
    draws: int = 2500,
    warmup: int | None = None,
    target_acceptance: float = 0.8,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Time each sampler of a model on this machine, and check that they describe one posterior.

    Args:
        model: Such as ``sae.FayHerriot(...)``.
        samplers: Any of ``"auto"``, the tuned sampler; ``"gibbs"``, the paper's; ``"nuts"``, NumPyro's; and
            ``"blackjax"``, BlackJAX's NUTS. By default all that the model has.
        device: ``"cpu"``, ``"gpu"`` or ``"tpu"``; by default JAX's choice.
        dtype: That of ``"auto"`` and ``"gibbs"``. NUTS always computes in float64, and its rows say so.
        chains, draws: The chains of each sampler, and the draws to keep from each chain.
        warmup: Steps before the first draw; by default what each sampler needs, and 500 for NUTS.
        target_acceptance: The acceptance probability to which NUTS adapts its step size.
        seed: The same seed gives the same draws, and so the same figures but for the times.
        progress: Show a bar; by default only on a terminal.

    Returns:
        A frame indexed by sampler. ``ess_per_second`` is ``ess``, the smallest bulk ESS of any area or
        parameter, over ``seconds``, which include warm-up and leave out ``compile_seconds``. ``largest_gap``
        is the largest difference from the reference's posterior means, in Monte Carlo standard errors. The
        reference is ``"auto"``, or without it the first sampler named, and its own gap is 0. The other
        columns are ``agrees``, ``converged``, ``max_rhat``, ``divergences``, ``dtype`` and ``device``.

    Examples:
        >>> import sae_jax as sae
        >>> milk = sae.datasets.milk()
        >>> model = sae.FayHerriot("direct ~ C(major_area)", milk, area="area", se="se")
        >>> table = sae.compare_samplers(model, samplers=["auto", "gibbs"])
        >>> list(table.index)
        ['auto', 'gibbs']
        >>> fastest = table["ess_per_second"].idxmax()
    """
    own = prepared(model)
    names = _chosen(own, samplers)
    draws = whole_number(draws, "draws", 4)  # None, to the engine, is a run without a fixed length
    settings = Settings(chains, draws, warmup, seed, min_ess=_LEAST_ESS, device=device)
    _check_options(names, dtype, warmup, target_acceptance)
    devices.find(device)
    reference = reference_among(names)
    rows = {}
    with collecting(), progress_bar(progress, "Starting") as bar:
        own.check_sampling()
        for name in sorted(names, key=lambda name: name != reference):
            bar.aim(len(names), f"Timing {name}")
            precision = "float64" if name in peers.NAMES or own.further else dtype
            result = _timed(own, name, precision, settings, target_acceptance)
            if name == reference:
                scales = Scales(
                    replace(own.job("auto", "float64"), heavy=own.tails().heavy()), result.run.draws
                )
                expected = scales.means(result.run.draws)
            verdict = (
                (True, 0.0) if name == reference else agreement(scales.means(result.run.draws), expected)
            )
            rows[name] = _row(result, *verdict, precision)
            _warn(name, reference, rows[name], result)
            del result
            bar.advance(1)
    return pd.DataFrame([rows[name] for name in names], pd.Index(names, name="sampler"))


def reference_among(names: list[str]) -> str:
    """The sampler with whose means the others' are compared."""
    return "auto" if "auto" in names else names[0]


def _chosen(model: Prepared, samplers: str | Iterable[str] | None) -> list[str]:
    definition = model.definition
    offered = [name for name in model.samplers if name != "nuts" and (name == "auto" or not model.further)]
    offered += peers.NAMES if "nuts" in definition.samplers and definition.twin else ()
    if samplers is None:
        return offered
    names: list = (
        list(samplers) if isinstance(samplers, Iterable) and not isinstance(samplers, str) else [samplers]
    )
    names = [str(name) if isinstance(name, str) else name for name in names]  # NumPy's strings too
    if not names:
        raise InputError(f"samplers is empty. Name any of {listing(map(repr, offered))}, or leave it unset.")
    for name in names:
        if name not in offered and one_of(name, "Each of samplers", _NAMES):
            raise InputError(
                f"{definition.title} has no sampler {name!r}. Its samplers are {listing(map(repr, offered))}."
            )
        if names.count(name) > 1:
            raise InputError(f"samplers names {name!r} more than once.")
    return names


def _check_options(names: list[str], dtype: str, warmup: int | None, target_acceptance: float) -> None:
    adapting = [name for name in names if name in peers.NAMES]
    if one_of(dtype, "dtype", ("float64", "float32")) == "float32" and adapting == names:
        raise InputError(
            "NUTS computes in float64, so dtype='float32' needs 'auto' or 'gibbs' among samplers."
        )
    if adapting and warmup is not None and warmup < _LEAST_ADAPTATION:
        raise InputError(f"warmup must be at least {_LEAST_ADAPTATION} for NUTS to adapt, not {warmup}.")
    if not 0 < finite_number(target_acceptance, "target_acceptance") < 1:
        raise InputError(f"target_acceptance must lie between 0 and 1, not {target_acceptance!r}.")


def _timed(model: Prepared, name: str, dtype: str, settings: Settings, acceptance: float) -> Timed:
    # The check of agreement takes the errors to be independent, so no two samplers share a seed.
    place = _NAMES.index(name) if name in _NAMES else len(_NAMES) + model.definition.samplers.index(name)
    settings, heavy = replace(settings, seed=(settings.seed + place) % 2**63), model.tails().heavy()
    if name not in peers.NAMES:
        return timed(lambda: replace(model.job(name, dtype), heavy=heavy), settings)
    like, platform = replace(model.job("auto", dtype), heavy=heavy), devices.find(settings.device)[0].platform
    return timed(
        lambda: peers.job(name, model.twin(), like, settings.warmup, float(acceptance), platform),
        replace(settings, warmup=None),
    )


def _row(result: Timed, agrees: bool, gap: float, dtype: str) -> dict[str, Any]:
    run = result.run
    return {
        "ess_per_second": run.convergence.min_ess / result.seconds,
        "compile_seconds": result.compile_seconds,
        "largest_gap": gap,
        "ess": run.convergence.min_ess,
        "seconds": result.seconds,
        "agrees": agrees,
        "converged": run.convergence.converged,
        "max_rhat": run.convergence.max_rhat,
        "divergences": round(run.info.get("divergences", 0) * run.settings["chains"] * run.settings["draws"]),
        "dtype": dtype,
        "device": run.settings["device"],
    }


def _warn(name: str, reference: str, row: dict[str, Any], result: Timed) -> None:
    settings = result.run.settings
    if not row["converged"]:
        warn(
            f"The chains of {name!r} have not converged after {settings['draws']:,} draws each: "
            f"{result.run.convergence._fault}. Its ESS and any gap from it are rough. Ask for more draws.",
            ConvergenceWarning,
        )
    if row["divergences"]:
        warn(
            f"{row['divergences']:,} transition(s) of {name!r} diverged after warm-up, so it may have missed "
            "part of the posterior. Raise target_acceptance, as to 0.95.",
            ConvergenceWarning,
        )
    if not row["agrees"]:
        warn(
            f"The posterior means of {name!r} differ from those of {reference!r} by up to "
            f"{row['largest_gap']:.1f} Monte Carlo standard errors, which is more than chance explains. "
            "If that lasts with more draws, one of the two does not sample this posterior.",
            ConvergenceWarning,
        )
    if settings["memory_thin"] > 1:
        warn(
            f"The draws of {name!r} would not fit in {Settings.max_memory}, so one in "
            f"{settings['memory_thin']} is kept, and its ESS is a cautious estimate. Ask for fewer draws."
        )
