"""What the user asks to compare, read into fits and the estimators that come from them."""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_jax.arguments import one_of, whole_number
from sae_jax.engine.batch import FixedRun
from sae_jax.engine.moments import SEGMENTS
from sae_jax.engine.settings import Settings
from sae_jax.errors import InputError, listing
from sae_jax.models.prepared import Prepared
from sae_jax.models.tails import warn_of_long_tails
from sae_jax.studies import benchmarks, fitters, orderings
from sae_jax.studies.digests import digest
from sae_jax.studies.lanes import Lane
from sae_jax.studies.population import Finite
from sae_jax.studies.sources import Batch, Source, ids_of
from sae_jax.studies.variants import reads_alike, response_of, takes_units, variant
from sae_kernels.core.model import Estimates

_ENSEMBLES = {"triple-goal": orderings.triple_goal, "constrained-bayes": orderings.constrained_bayes}
_SAMPLED = ("mcmc", *_ENSEMBLES)
#: A replicate's run is short, and is judged accordingly: its Monte Carlo error averages out over the study.
MCMC = {
    "sampler": "auto",
    "chains": 4,
    "draws": 512,
    "warmup": None,
    "thin": 1,
    "max_rhat": 1.05,
    "min_ess": 100,
}


class Estimator(NamedTuple):
    label: str
    #: The model, the method and its options; and their digest. Estimators with the same one share a fit.
    request: list[Any]
    fit: str
    #: For a sampled fit, what to make of the draws.
    summary: str | None
    benchmark: benchmarks.Benchmark | None

    def digest(self, version: int) -> str:
        return digest((self.label, digest(self.request, version), self.summary, self.benchmark), version)

    def finish(self, lane: Lane, batch: Batch, fitted: Any, periods: orderings.Periods) -> Estimates:
        """Posterior means are benchmarked in every draw, and any other estimate at the end."""
        if self.summary == "mcmc":
            draws = self._benchmarked(benchmarks.of_draws, lane, batch, fitted[0])
            mean, deviation, gaps = lane.each(orderings.moments, (), (draws,))
            lower, upper = lane.sorting(orderings.limits, (mean, gaps))
            return Estimates(mean, deviation, lower, upper, fitted[1])
        if self.summary is not None:
            estimate = lane.sorting(_ENSEMBLES[self.summary], (fitted[0],), periods)
            fitted = Estimates._make([estimate, *[np.full(estimate.shape, np.nan)] * 3, fitted[1]])
        return self._benchmarked(benchmarks.of_estimates, lane, batch, fitted)

    def _benchmarked(self, adjust: Any, lane: Lane, batch: Batch, values: Any) -> Any:
        if self.benchmark is None:
            return values
        return lane.each(adjust, self.benchmark.how, (values, batch.sample), (self.benchmark.arrays,))


def _label(given: Any) -> str:
    if isinstance(given, Mapping):
        return str(
            given.get("label") or _label(given.get("method")) + " benchmarked" * ("benchmark" in given)
        )
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _labelled(estimators: Any) -> dict[str, Any]:
    if isinstance(estimators, str) or callable(estimators):
        estimators = [estimators]
    if not isinstance(estimators, Mapping | list | tuple) or not estimators:
        raise InputError("estimators must be a list such as ['direct', 'reml'], or a mapping from label.")
    if isinstance(estimators, Mapping):
        return {str(label): given for label, given in estimators.items()}
    labels = list(map(_label, estimators))
    labels = [
        f"lambda {i + 1}" if x == "<lambda>" and labels.count(x) > 1 else x for i, x in enumerate(labels)
    ]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise InputError(f"Two estimators are called {listing(repeated)}: give a mapping from label instead.")
    return dict(zip(labels, estimators, strict=True))


def _only(options: Mapping[str, Any], allowed: Any) -> None:
    if unknown := [name for name in options if name not in allowed]:
        known = listing([*allowed, "model", "model_options", "benchmark"], 20)
        raise InputError(f"It has no option {listing(unknown)}. Its options are {known}.")


class Estimators:
    """The estimators of a study, and the distinct fits behind them."""

    def __init__(self, source: Source, estimators: Any, mcmc: Any, device: str | None, dtype: str) -> None:
        if not isinstance(mcmc, Mapping):
            raise InputError(f"mcmc must be a mapping such as {{'draws': 1000}}, not {mcmc!r}.")
        self._source, self._mcmc, self._device, self._dtype = source, dict(mcmc), device, dtype
        self.fits: dict[str, fitters.Fitter] = {}
        #: The draws that the longest sampled fit holds for each row of a replicate, warm-up included.
        self.draws = 0
        #: The labels of the estimators whose model is rebuilt on each replicate.
        self.rebuilt: list[str] = []
        #: Whether any estimator is a JAX function of the user's.
        self.jitted = False
        self.each = []
        for label, given in _labelled(estimators).items():
            try:
                self.each.append(self._read(label, given))
            except InputError as error:
                raise InputError(f"Estimator {label!r}: {error}") from error

    def _read(self, label: str, given: Any) -> Estimator:
        options = dict(given) if isinstance(given, Mapping) else {"method": given}
        options.pop("label", None)
        method, aim, base = options.pop("method", None), options.pop("benchmark", None), self._source.model
        model, summary = variant(base, options.pop("model", None), options.pop("model_options", {})), None
        if model is not base:
            self._require_comparable(model)
        known = ("direct", *model.methods, *_SAMPLED)
        if not callable(method) and one_of(method, "method", known) in _SAMPLED:
            summary, method, options = method, "mcmc", MCMC | self._mcmc | options
        key = digest(request := [model, method, options])
        if key not in self.fits:
            self.fits[key] = self._fitter(model, method, options)
        if isinstance(self.fits[key], fitters.Looped) and not callable(method):
            self.rebuilt.append(label)
        return Estimator(
            label, request, key, summary, None if aim is None else benchmarks.read_benchmark(base, aim)
        )

    def _require_comparable(self, model: Prepared) -> None:
        base = self._source.model
        ours, theirs = ({tuple(row) for row in ids_of(x.rows).astype(str).to_numpy()} for x in (base, model))
        if ours != theirs:
            raise InputError("Its model must have the same areas, and periods, as the study's.")
        if takes_units(model) == takes_units(base) and response_of(model) != response_of(base):
            raise InputError(f"Its model must have the response that is simulated, {response_of(base)!r}.")
        if isinstance(self._source, Finite) or (takes_units(base) and not takes_units(model)):
            return
        shared = [name for name in model.table if name in base.table]
        if takes_units(model) != takes_units(base) or not model.table[shared].equals(base.table[shared]):
            raise InputError("Its model must be built on the same table as the study's, or on more columns.")

    def _vmappable(self, model: Prepared) -> bool:
        base = self._source.model
        return self._source.vmapped and model.vmappable and (model is base or reads_alike(model, base))

    def _fitter(self, model: Prepared, method: Any, options: dict[str, Any]) -> fitters.Fitter:
        if method == "mcmc":
            return self._sampled(model, options)
        if callable(method):
            return self._own(model, method, options)
        if method == "direct":
            _only(options, ())
            return fitters.Vmapped(fitters.direct)
        _only(options, defaults := {option.name: option.default for option in model.definition.fit_options})
        if self._vmappable(model):  # a bootstrap draws from the replicate's key, in place of the seed
            how, settings = model.method(method, defaults | options | {"seed": 0})
            if model.completes(settings):
                function = fitters.Classical(model.definition.functions(), replace(how, dtype=self._dtype))
                return fitters.Vmapped(function, model.layout)
        return fitters.Looped(partial(fitters.refit, model, method, options), model, self._source.ids)

    def _own(self, model: Prepared, function: Any, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, ())
        if isinstance(function, jax.stages.Wrapped):
            self.jitted = True
            return fitters.Vmapped(fitters.Jitted(function))
        signature = inspect.signature(function)
        seeded = "seed" in signature.parameters
        try:
            signature.bind(None, **({"seed": 0} if seeded else {}))
        except TypeError:
            raise InputError(
                "A function must take a replicate's table, and may take `seed`. To vmap a function of "
                "(direct, variance) instead, wrap it in jax.jit."
            ) from None
        return fitters.Looped(partial(fitters.call_user, function, seeded), model, self._source.ids)

    def _sampled(self, model: Prepared, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, MCMC)
        settings = Settings(**{name: value for name, value in options.items() if name != "sampler"})
        draws = settings.chains * whole_number(settings.draws, "draws", 2 * SEGMENTS)
        name = one_of(options["sampler"], "sampler", model.definition.samplers)
        model.check_sampling()
        warn_of_long_tails(model.tails())
        compiles = self._vmappable(model) and name != "nuts"
        if compiles and (sampler := model.sampler(name, self._dtype, varying=True)):
            run = FixedRun.of(sampler.job, settings)
            self.draws = max(self.draws, settings.chains * run.blocks * run.length)
            arguments = self._dtype, *sampler.arguments
            function = fitters.Sampled(model.definition.functions(), sampler.posterior, arguments, run)
            return fitters.Vmapped(function, model.layout)
        self.draws = max(self.draws, draws)
        refit = partial(
            fitters.refit, model, "mcmc", options | {"device": self._device, "dtype": self._dtype}
        )
        return fitters.Looped(refit, model, self._source.ids, draws)
