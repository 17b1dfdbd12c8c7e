"""What the user asks to compare, read into fits and the estimators that come from them."""

import inspect
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_jax.arguments import one_of, whole_number
from sae_jax.engine.moments import SEGMENTS
from sae_jax.engine.settings import Settings
from sae_jax.errors import InputError, listing
from sae_jax.models import batched
from sae_jax.models.base import Model
from sae_jax.models.batched.protocol import Batched, Estimates, Program
from sae_jax.models.tails import warn_of_long_tails
from sae_jax.studies import benchmarks, chains, fitters, orderings
from sae_jax.studies.digests import digest
from sae_jax.studies.lanes import Lane
from sae_jax.studies.population import Finite
from sae_jax.studies.sources import Batch, Source, ids_of
from sae_jax.studies.variants import input_table, reads_alike, response_of, takes_units, variant

_ENSEMBLES = {"triple-goal": orderings.triple_goal, "constrained-bayes": orderings.constrained_bayes}
_SAMPLED = ("mcmc", *_ENSEMBLES)


class Estimator(NamedTuple):
    label: str
    #: Estimators with the same digest here share one fit.
    fit: str
    #: For a sampled fit, what to make of the draws.
    summary: str | None
    benchmark: benchmarks.Benchmark | None

    def finish(self, lane: Lane, batch: Batch, fitted: Any, periods: orderings.Periods) -> Estimates:
        """Posterior means are benchmarked in every draw, and any other estimate at the end."""
        if self.summary == "mcmc":
            draws = self._benchmarked(benchmarks.of_draws, lane, batch, fitted[0])
            mean, deviation, gaps = lane.each(chains.moments, (), (draws,))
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

    def __init__(self, source: Source, estimators: Any, mcmc: Any, device: str | None) -> None:
        if not isinstance(mcmc, Mapping):
            raise InputError(f"mcmc must be a mapping such as {{'draws': 1000}}, not {mcmc!r}.")
        self._source, self._mcmc, self._device = source, dict(mcmc), device
        self.fits: dict[str, fitters.Fitter] = {}
        #: The draws that the longest sampled fit holds for each row of a replicate, warm-up included.
        self.draws = 0
        #: The labels of the estimators whose model is rebuilt on each replicate.
        self.rebuilt: list[str] = []
        self.warnings: list[str] = []
        #: Whether any estimator is a JAX function of the user's.
        self.jitted = False
        self.estimators = []
        for label, given in _labelled(estimators).items():
            try:
                self.estimators.append(self._read(label, given))
            except InputError as error:
                raise InputError(f"Estimator {label!r}: {error}") from error

    def _read(self, label: str, given: Any) -> Estimator:
        options = dict(given) if isinstance(given, Mapping) else {"method": given}
        options.pop("label", None)
        method, aim, base = options.pop("method", None), options.pop("benchmark", None), self._source.form
        model = variant(base.model, options.pop("model", None), options.pop("model_options", {}))
        form = base if model is base.model else batched.of(self._comparable(model), base.dtype)
        summary = None
        if (
            not callable(method)
            and one_of(method, "method", ("direct", *form.methods, *_SAMPLED)) in _SAMPLED
        ):
            summary, method, options = (
                method,
                "mcmc",
                {"sampler": "auto"} | chains.DEFAULTS | self._mcmc | options,
            )
        key = digest([model, method, options])
        if key not in self.fits:
            self.fits[key] = self._fitter(form, method, options)
        if isinstance(self.fits[key], fitters.Looped) and not callable(method):
            self.rebuilt.append(label)
        return Estimator(
            label, key, summary, None if aim is None else benchmarks.read_benchmark(base.model, aim)
        )

    def _comparable(self, model: Model) -> Model:
        base = self._source.form.model
        ours, theirs = ({tuple(row) for row in ids_of(x._rows).astype(str).to_numpy()} for x in (base, model))
        if ours != theirs:
            raise InputError("Its model must have the same areas, and periods, as the study's.")
        if takes_units(model) == takes_units(base) and response_of(model) != response_of(base):
            raise InputError(f"Its model must have the response that is simulated, {response_of(base)!r}.")
        if isinstance(self._source, Finite) or (takes_units(base) and not takes_units(model)):
            return model
        shared = [name for name in input_table(model) if name in input_table(base)]
        if takes_units(model) != takes_units(base) or not input_table(model)[shared].equals(
            input_table(base)[shared]
        ):
            raise InputError("Its model must be built on the same table as the study's, or on more columns.")
        return model

    def _vmappable(self, form: Batched) -> bool:
        base = self._source.form
        return self._source.vmapped and (form is base or reads_alike(form.model, base.model))

    def _fitter(self, form: Batched, method: Any, options: dict[str, Any]) -> fitters.Fitter:
        if method == "mcmc":
            return self._sampled(form, options)
        if callable(method):
            return self._own(form, method, options)
        if method == "direct":
            _only(options, ())
            return fitters.Vmapped(Program(fitters.direct, ()))
        model: Any = form.model
        _only(
            options,
            [name for name in inspect.signature(model.fit).parameters if name not in ("method", "seed")],
        )
        if self._vmappable(form) and (program := form.classical(method, options)):
            return fitters.Vmapped(program)
        return fitters.Looped(partial(fitters.refit, form, method, options), form, self._source.ids)

    def _own(self, form: Batched, function: Any, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, ())
        if isinstance(function, jax.stages.Wrapped):
            self.jitted = True
            return fitters.Vmapped(Program(fitters.Jitted(function), ()))
        signature = inspect.signature(function)
        seeded = "seed" in signature.parameters
        try:
            signature.bind(None, **({"seed": 0} if seeded else {}))
        except TypeError:
            raise InputError(
                "A function must take a replicate's table, and may take `seed`. To vmap a function of "
                "(direct, variance) instead, wrap it in jax.jit."
            ) from None
        return fitters.Looped(partial(fitters.call_user, function, seeded), form, self._source.ids)

    def _sampled(self, form: Batched, options: dict[str, Any]) -> fitters.Fitter:
        _only(options, ("sampler", *chains.DEFAULTS))
        settings = Settings(**{name: options[name] for name in chains.DEFAULTS})
        draws = settings.chains * whole_number(settings.draws, "draws", 2 * SEGMENTS)
        sampler = one_of(options["sampler"], "sampler", form.model._samplers)
        self.warnings += [*form.model._vet_posterior(), *warn_of_long_tails(form.model._tails())]
        if self._vmappable(form) and sampler != "nuts" and (found := form.posterior(sampler)):
            job, (insert, arrays) = found
            run = chains.Chains.of(job, insert, settings)
            self.draws = max(self.draws, settings.chains * run.blocks * run.length)
            return fitters.Vmapped(Program(run, arrays))
        self.draws = max(self.draws, draws)
        function = partial(fitters.refit, form, "mcmc", options | {"device": self._device})
        return fitters.Looped(function, form, self._source.ids, draws)
