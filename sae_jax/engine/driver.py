"""Run a kernel for a fixed length, or until its chains agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from sae_jax.arguments import size_in_bytes
from sae_jax.engine.chains import Chains
from sae_jax.engine.checkpoint import Checkpoint
from sae_jax.engine.convergence import Convergence, by_ranks, screen
from sae_jax.engine.devices import one_blas_thread
from sae_jax.engine.effort import first_draws
from sae_jax.engine.identity import Identity, fingerprints
from sae_jax.engine.progress import progress_bar
from sae_jax.engine.settings import Job, Settings
from sae_jax.engine.store import Store
from sae_jax.errors import ConvergenceWarning, warn


@dataclass(frozen=True)
class Run:
    """What came of a job."""

    draws: dict[str, np.ndarray]
    #: The mean and standard deviation of theta over all draws, the thinned-out ones too.
    theta_moments: tuple[np.ndarray, np.ndarray]
    convergence: Convergence
    #: The mean of each field of the kernel's info, such as an acceptance rate.
    info: dict[str, float]
    settings: dict[str, Any]
    #: From starting the chains to holding their last draw, before any verdict on it.
    seconds: float


def run(job: Job, settings: Settings, identify: Callable[[], Identity] | None = None) -> Run:
    """With ``draws=None``, double the length of the chains until they pass, or reach ``max_draws``.

    ``identify`` says what is being sampled, and is called only if there is a checkpoint. By default that
    is the job's own data.
    """
    identify = identify or (lambda: Identity(data=fingerprints(job.data)))
    checkpoint = None if settings.checkpoint is None else Checkpoint(job, settings, identify())
    target = first_draws(settings)
    with progress_bar(settings.progress, "Starting") as bar, one_blas_thread(job.kernel.factorises):
        began = perf_counter()
        chains = Chains(checkpoint.job if checkpoint else job, settings)
        discarded = -chains.position
        store = Store(
            settings.chains, chains.shapes, job.positive, size_in_bytes(settings.max_memory, ""), job.single
        )
        while True:
            if checkpoint:
                target = checkpoint.planned(store.total) or target
            bar.aim(settings.chains * (discarded + target), f"Sampling {settings.chains} × {target:,} draws")
            store.extend(target, chains.block, -discarded)
            if checkpoint:
                chains = checkpoint.advance(chains, store, bar.advance)
            else:
                chains.advance(target, store.add, bar.advance)
            seconds = perf_counter() - began
            store.settle()
            if checkpoint and checkpoint.planned(target):
                continue
            screens = screen(store, job.exact, job.derived, job.discrete)
            screens = by_ranks(screens, store, job.heavy, settings.max_rhat)
            verdict = Convergence(store.draws, screens, settings.max_rhat, settings.min_ess, store.stride > 1)
            broken = math.isnan(verdict._screened("split_rhat")[0])
            if settings.draws or broken or target >= settings.max_draws or verdict.converged:
                break
            target = min(2 * target, settings.max_draws)

    for values in store.draws.values():
        values.flags.writeable = False
    with np.errstate(all="ignore"):
        theta_moments = store.moments["theta"].pooled()
    record = {
        "chains": settings.chains,
        "draws": target,
        "warmup": chains.warmup,
        "thin": settings.thin,
        "memory_thin": store.stride,
        "seed": settings.seed,
        "device": chains.platform,
    }
    info = {name: float(sums.mean() / target) for name, sums in store.info.items()}
    _warn(store, verdict, settings)
    return Run(store.draws, theta_moments, verdict, info, record, seconds)


def _warn(store: Store, verdict: Convergence, settings: Settings) -> None:
    if store.stride > 1:
        warn(
            f"The draws would not fit in max_memory={settings.max_memory}, so one in {store.stride} is kept. "
            "Estimates and their standard errors use every draw; intervals and parameters use those kept."
        )
    if fault := verdict._cheap_fault() if settings.draws else verdict._fault:
        cure = "Ask for more draws, or leave draws unset" if settings.draws else "Raise max_draws or warmup"
        message = (
            f"The chains have not converged after {store.total:,} draws each: {fault}. "
            f"Do not publish these results. {cure}; fit.convergence.table shows every quantity."
        )
        warn(message, ConvergenceWarning)
