"""What the user asks to compare, read into fits and the estimators that come from them."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax

from sae_jax.arguments import one_of, whole_number
from sae_jax.engine import numpyro_sampler
from sae_jax.engine.batch import FixedRun
from sae_jax.engine.moments import SEGMENTS
from sae_jax.engine.settings import Settings
from sae_jax.errors import InputError, listing
from sae_jax.interop.estimators import NumPyroEstimator
from sae_jax.models.prepared import Prepared, View
from sae_jax.models.tails import warn_of_long_tails
from sae_jax.studies import benchmarks, fitters, functions, greg, numpyro_fits, orderings
from sae_jax.studies.digests import digest
from sae_jax.studies.functions import Looped
from sae_jax.studies.lanes import Lane
from sae_jax.studies.population import Finite
from sae_jax.studies.sources import Batch, Source, ids_of
from sae_jax.studies.variants import response_of, takes_units, variant
from sae_jax.studies.views import Translation, Viewed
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


def _without_errors(estimate: Any, converged: Any) -> Estimates:
    return Estimates.normal(estimate, estimate * jax.numpy.nan, converged)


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
        if self.summary == "mcmc" and fitted.summary is not None and self.benchmark is None:
            return fitted.summary
        if self.summary == "mcmc":
            draws = self._benchmarked(benchmarks.of_draws, lane, batch, fitted.theta)
            mean, deviation, gaps = lane.each(orderings.moments, (), (draws,))
            lower, upper = lane.sorting(orderings.limits, (mean, gaps))
            return Estimates(mean, deviation, lower, upper, fitted.converged)
        if self.summary is not None:
            estimate = lane.sorting(_ENSEMBLES[self.summary], (fitted.theta,), periods)
            fitted = lane.each(_without_errors, (), (estimate, fitted.converged))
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
    if isinstance(given, NumPyroEstimator):
        return given.label
    return given if isinstance(given, str) else getattr(given, "__name__", type(given).__name__)


def _labelled(estimators: Any) -> dict[str, Any]:
    if isinstance(estimators, str | NumPyroEstimator) or callable(estimators):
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


@contextmanager
def _about(label: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Estimator {label!r}: {error}") from error


def _viewed(function: Callable[..., Any], view: View, translation: Translation) -> fitters.Vmapped:
    return fitters.Vmapped(Viewed(function, view.read), (translation, view.arrays))


class Estimators:
    """The estimators of a study, and the distinct fits behind them."""

    def __init__(
        self,
        sources: list[Source],
        estimators: Any,
        mcmc: Any,
        device: str | None,
        dtype: str,
        as_begun: Callable[[Prepared], Prepared],
    ) -> None:
        """``as_begun`` gives the model that a resumed study fits in place of an estimator's own."""
        if not isinstance(mcmc, Mapping):
            raise InputError(f"mcmc must be a mapping such as {{'draws': 1000}}, not {mcmc!r}.")
        self._source, self._mcmc, self._device, self._dtype = sources[0], dict(mcmc), device, dtype
        #: The draws that the longest sampled fit holds for each row of a replicate, warm-up included.
        self.draws = 0
        #: Whether any estimator is a JAX function of the user's.
        self.jitted = False
        #: For each NumPyro model of the user's, what tells it from another.
        self.densities: dict[str, fitters.Fitter] = {}
        self.each = []
        for label, given in _labelled(estimators).items():
            with _about(label):
                self.each.append(self._read(label, given, as_begun))
        first = self._fits(sources[0])
        #: For each scenario. Those of a population differ in their designs, the others only in their data.
        self.fits = [first, *(self._fits(own) if isinstance(own, Finite) else first for own in sources[1:])]
        #: The labels of the estimators whose model has no pure functions, and is rebuilt on each replicate.
        #: A poverty map always is, and its time goes to the census.
        self.rebuilt = [
            each.label
            for each in self.each
            if isinstance(first[each.fit], Looped)
            and not callable(each.request[1])
            and not each.request[0].indicators
        ]

    @property
    def factorise(self) -> bool:
        """Whether any model has spatial or multilevel effects."""
        return any(each.request[0].further for each in self.each)

    def looped(self) -> list[Looped]:
        return [fit for fits in self.fits for fit in fits.values() if isinstance(fit, Looped)]

    def _read(self, label: str, given: Any, as_begun: Callable[[Prepared], Prepared]) -> Estimator:
        options = dict(given) if isinstance(given, Mapping) else {"method": given}
        options.pop("label", None)
        method, aim, base = options.pop("method", None), options.pop("benchmark", None), self._source.model
        model, summary = variant(base, options.pop("model", None), options.pop("model_options", {})), None
        if model is not base:
            self._require_comparable(model)
            model = as_begun(model)
        if isinstance(method, NumPyroEstimator):
            method, options = "mcmc", options | {"sampler": method}
        known = ("direct", *model.methods, *_SAMPLED, "greg")
        if not callable(method) and one_of(method, "method", known) in _SAMPLED:
            summary, method, options = method, "mcmc", MCMC | self._mcmc | options
        request = [model, method, options]
        aimed = None if aim is None else benchmarks.read_benchmark(base, aim)
        # Two models of NumPyro may differ in what no digest sees, so only one and the same shares its fit.
        own = id(options["sampler"]) if isinstance(options.get("sampler"), NumPyroEstimator) else None
        return Estimator(label, request, f"{digest(request)}{own or ''}", summary, aimed)

    def _require_comparable(self, model: Prepared) -> None:
        base = self._source.model
        ours, theirs = ({tuple(row) for row in ids_of(x.rows).astype(str).to_numpy()} for x in (base, model))
        if ours != theirs:
            raise InputError("Its model must have the same areas, and periods or indicators, as the study's.")
        if self._source.has_units and not takes_units(model):
            return
        if takes_units(model) == takes_units(base) and response_of(model) != response_of(base):
            raise InputError(f"Its model must have the response that is simulated, {response_of(base)!r}.")
        if isinstance(self._source, Finite):
            return
        shared = [name for name in model.table if name in base.table]
        if takes_units(model) != takes_units(base) or not model.table[shared].equals(base.table[shared]):
            raise InputError("Its model must be built on the same table as the study's, or on more columns.")

    def _fits(self, source: Source) -> dict[str, fitters.Fitter]:
        fits = {}
        for each in self.each:
            if each.fit not in fits:
                with _about(each.label):
                    fits[each.fit] = self._fitter(source, each.fit, *each.request)
        return fits

    def _fitter(
        self, source: Source, key: str, model: Prepared, method: Any, options: dict[str, Any]
    ) -> fitters.Fitter:
        if method == "mcmc":
            return self._sampled(source, key, model, options)
        if callable(method):
            return self._own(source, model, method, options)
        if method == "direct":
            _only(options, ())
            return fitters.Vmapped(fitters.direct)
        if method == "greg":
            if model.indicators:
                raise InputError("GREG estimates means alone, and not the indicators of a poverty map.")
            _only(options, greg.OPTIONS)
            return fitters.Vmapped(greg.estimate, greg.prepare(source, model, **options))
        _only(options, defaults := {option.name: option.default for option in model.definition.fit_options})
        # A bootstrap draws from the replicate's key, in place of the seed.
        how = replace(model.method(method, defaults | options | {"seed": 0})[0], dtype=self._dtype)
        if (seen := source.view(model)) is None:
            return Looped(partial(functions.refit, model, method, options), model, source)
        return replace(
            _viewed(fitters.Classical(model.definition.functions(), how), *seen), in_turn=bool(model.further)
        )

    def _own(self, source: Source, model: Prepared, function: Any, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, ())
        if isinstance(function, jax.stages.Wrapped):
            self.jitted = True
            return fitters.Vmapped(functions.Jitted(function))
        signature = inspect.signature(function)
        seeded = "seed" in signature.parameters
        try:
            signature.bind(None, **({"seed": 0} if seeded else {}))
        except TypeError:
            raise InputError(
                "A function must take a replicate's table, and may take `seed`. To vmap a function of "
                "(direct, variance) instead, wrap it in jax.jit. Wrap a NumPyro model in interop.estimator."
            ) from None
        return Looped(partial(functions.call_user, function, seeded), model, source)

    def _sampled(self, source: Source, key: str, model: Prepared, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, MCMC)
        settings = Settings(**{name: value for name, value in options.items() if name != "sampler"})
        draws, name = (
            settings.chains * whole_number(settings.draws, "draws", 2 * SEGMENTS),
            options["sampler"],
        )
        self.draws = max(self.draws, draws)
        if isinstance(name, NumPyroEstimator) or name == "nuts":
            warmup = numpyro_sampler.WARMUP if settings.warmup is None else settings.warmup
            self.draws = max(self.draws, draws + settings.chains * warmup)
        if isinstance(name, NumPyroEstimator):
            self.jitted = True
            fitter, self.densities[key] = numpyro_fits.of_user(name, model, source, settings)
            return fitter
        model.check_sampler(name)
        model.check_sampling()
        warn_of_long_tails(model.tails())
        twin = model.twin() if name == "nuts" else None
        if (seen := source.view(model)) is None or (twin and twin.renew is None):
            how = options | {"device": self._device, "dtype": self._dtype}
            return Looped(partial(functions.refit, model, "mcmc", how), model, source, draws)
        choose = seen[0].sampler or partial(model.sampler, varying=True)
        sampler, own = choose("auto" if twin else name, self._dtype), model.definition.functions()
        job = replace(sampler.job, exact=()) if source.has_units else sampler.job  # the sample says which are
        if twin:
            nuts = numpyro_fits.OfTwin(own, twin, sampler._replace(job=job), settings)
            return replace(_viewed(nuts, *seen), in_turn=True)
        run = FixedRun.of(job, settings)
        users = [each for each in self.each if each.fit == key]
        kept = not sampler.summarise or any(each.summary != "mcmc" or each.benchmark for each in users)
        self.draws = max(self.draws, settings.chains * run.blocks * run.length)
        arguments = self._dtype, *sampler.arguments
        sampled = fitters.Sampled(own, sampler.posterior, arguments, run, sampler.summarise, kept)
        return replace(_viewed(sampled, *seen), in_turn=job.kernel.factorises)
