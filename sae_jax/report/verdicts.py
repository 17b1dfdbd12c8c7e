"""The checks of a report, each with a verdict."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

from sae_jax.analysis import checks
from sae_jax.data.columns import quantity_key
from sae_jax.data.shapes import read_shapes
from sae_jax.errors import InputError
from sae_jax.models import registry
from sae_jax.report.attempts import attempt
from sae_jax.report.precision import is_direct, with_direct_error
from sae_jax.report.subjects import noting
from sae_jax.report.wording import percent, row_names
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import names_in, one
from sae_jax.results.text import number
from sae_kernels.core.model import NORMAL_QUANTILE

_LEVEL = 0.05
_OUTLIER_LEVEL = 0.01  # for all residuals together
_TOO_MANY = 0.10  # where 5% are expected


class Outcome(NamedTuple):
    value: str
    #: None for a figure that only informs.
    passed: bool | None = None
    #: What to tell the reader if it did not pass.
    fault: str = ""


@dataclass
class Check:
    """Its ``outcome`` is None if it did not run, and the ``notes`` then say why."""

    title: str
    explanation: str
    indicator: str | None
    outcome: Outcome | None
    notes: list[str]

    @property
    def verdict(self) -> str:
        if self.outcome is None:
            return "Not run"
        return {True: "Passed", False: "Needs attention", None: "For information"}[self.outcome.passed]


def _known(value: float) -> float:
    if math.isnan(value):
        raise InputError("It has no value for this fit.")
    return float(value)


def _too_many(count: int, total: int) -> bool:
    """Whether they are over twice the 5% that are expected, and more than chance explains."""
    from scipy import special

    return bool(count > _TOO_MANY * total and special.bdtrc(count - 1, total, 0.05) < _LEVEL)


def was_fitted(fit: Fit) -> bool:
    """Whether it came from a model, and not from a table."""
    return fit.draws is not None or registry.find(fit.settings["model"]) is not None


def _convergence(fit: Fit) -> Outcome:
    if not was_fitted(fit):
        raise InputError("The estimates came as a table, with no chains and no optimiser to judge.")
    fault = "The fit did not converge. Publish nothing from it until it does."
    return Outcome(repr(fit.convergence), bool(fit.convergence.converged), fault)


def _flags(fit: Fit, thresholds: Any) -> Outcome:
    flags = checks.publication_flags(fit, thresholds)["flag"].value_counts(sort=False)
    return Outcome(", ".join(f"{count:,} {flag}" for flag, count in flags.items()))


def _apart_from_direct(fit: Fit) -> Fit:
    if is_direct(fit.estimates):
        raise InputError("The fit's direct estimates are the estimates themselves.")
    return fit


def _cv_reduction(fit: Fit) -> Outcome:
    return Outcome(percent(_known(checks.cv_reduction(_apart_from_direct(fit))["reduction"].mean())))


def _bias(fit: Fit) -> Outcome:
    p_value, reasons = noting(lambda: checks.bias_regression(_apart_from_direct(fit))["p_value"])
    if math.isnan(p_value) and reasons:
        raise InputError(" ".join(reasons))
    fault = f"The bias regression has a p-value of {_known(p_value):.3f}, so the estimates may be biased."
    return Outcome(f"p = {p_value:.3f}", bool(p_value >= _LEVEL), fault)


def _inside(fit: Fit) -> Outcome:
    share = checks.share_inside_direct_intervals(_apart_from_direct(fit))
    rows = with_direct_error(fit.estimates)
    outside = int(((rows["estimate"] - rows["direct"]).abs() > NORMAL_QUANTILE * rows["direct_se"]).sum())
    fault = (
        f"{outside:,} of the {len(rows):,} estimates with a direct error lie outside the direct 95% "
        "interval. They may be biased, or the direct errors may be too small."
    )
    return Outcome(percent(share), not _too_many(outside, len(rows)) if len(rows) else None, fault)


def _residual_sizes(fit: Fit) -> Any:
    sizes = checks.standardised_residuals(fit).dropna().abs()
    _known(sizes.max())
    return sizes


def _expects_outliers(fit: Fit) -> bool:
    return "stands_out" in fit.estimates


def _beyond_two(fit: Fit) -> Outcome:
    beyond = _residual_sizes(fit) > 2
    passed = None if _expects_outliers(fit) else not _too_many(int(beyond.sum()), len(beyond))
    share = percent(beyond.mean())
    return Outcome(share, passed, f"{share} of the residuals lie beyond ±2, where about 5% are expected.")


def _largest_residual(fit: Fit) -> Outcome:
    sizes = _residual_sizes(fit)
    (name,), size = row_names(sizes.nlargest(1).index.to_frame()), sizes.max()
    limit = NormalDist().inv_cdf(1 - _OUTLIER_LEVEL / 2 / len(sizes))
    fault = f"The data of area {name} lie {size:.1f} standard deviations from what the model expects."
    return Outcome(
        f"{size:.1f}, of area {name}", None if _expects_outliers(fit) else bool(size <= limit), fault
    )


def _predictive(fit: Fit) -> Outcome:
    p_value = _known(checks.posterior_predictive_p_value(fit))
    fault = f"The posterior predictive p-value is {p_value:.3f}, which speaks against the model."
    return Outcome(f"p = {p_value:.3f}", _LEVEL <= p_value <= 1 - _LEVEL, fault)


def _morans_i(fit: Fit, boundaries: Any, on: str | None) -> Outcome:
    """By the model's own neighbours, or else by the map's."""
    shapes = None if fit.settings.get("neighbours") else read_shapes(boundaries, "boundaries")
    if shapes is not None and on in shapes:
        shapes = shapes.assign(**{fit.settings.get("area") or "area": shapes[on]})
    found = checks.morans_i(fit, shapes)
    value = f"{number(_known(found['i']))} (p = {found['p_value']:.3f})"
    advice = "beyond the spatial effect" if "spatial_effect" in fit.estimates else "so try a spatial effect"
    fault = f"Moran's I is {value}: neighbours have similar residuals, {advice}."
    return Outcome(value, bool(found["p_value"] >= _LEVEL), fault)


def _against_truth(fit: Fit, truth: Any) -> Outcome:
    errors = checks.absolute_relative_error(fit, truth)
    overall, both = f"{percent(errors['estimate'].mean())} model", errors.dropna()
    if both.empty or is_direct(fit.estimates):
        return Outcome(overall)
    model, direct = both["estimate"].mean(), both["direct"].mean()
    value = f"{percent(model)} model, {percent(direct)} direct"
    fault = f"The estimates are further from the truth than the direct ones: {value}."
    if len(both) < errors["estimate"].count():
        value += f"; with the rows that have no direct estimate, {overall}"
    return Outcome(value, bool(model <= direct), fault)


def _run(
    title: str, explanation: str, judge: Callable[[Fit], Outcome], fits: dict[Any, Fit]
) -> Iterator[Check]:
    for name, fit in fits.items():
        yield Check(title, explanation, name, *attempt(partial(judge, fit)))


def convergence_of(fit: Fit) -> Check:
    explanation = "Whether the chains agree or, without MCMC, the optimiser found a solution."
    return next(_run("Convergence", explanation, _convergence, {None: fit}))


def checks_of(fit: Fit, truth: Any, thresholds: Any, boundaries: Any, on: str | None) -> Iterator[Check]:
    """Each response has a regression of its own, while the indicators of a poverty map share one."""
    whole: dict[Any, Fit] = {None: fit}
    each = {name: one(fit, name) for name in names_in(fit)} or whole
    regressions = each if quantity_key(fit.estimates) == "response" else whole
    yield convergence_of(fit)
    yield from _run(
        "Bias regression",
        "The line of direct on model estimates, against surveys simulated under the fit. "
        "A p-value below 0.05 suggests bias.",
        _bias,
        each,
    )
    yield from _run(
        "Inside the direct intervals",
        "Estimates within the direct 95% intervals. Under 90%, beyond chance, needs attention; "
        "direct errors of 0 do not count towards that.",
        _inside,
        each,
    )
    yield from _run(
        "Residuals beyond ±2",
        "About 5% are expected under normal effects. Over 10%, beyond chance, needs attention.",
        _beyond_two,
        regressions,
    )
    yield from _run(
        "Largest residual",
        "In standard deviations. It needs attention if normal residuals reach it in under 1% of surveys.",
        _largest_residual,
        regressions,
    )
    yield from _run(
        "Posterior predictive check", "Below 0.05 or above 0.95 speaks against the model.", _predictive, whole
    )
    if boundaries is not None or fit.settings.get("neighbours"):
        yield from _run(
            "Moran's I of the residuals",
            "A p-value below 0.05 shows a likeness between neighbours that the model has not used.",
            partial(_morans_i, boundaries=boundaries, on=on),
            regressions,
        )
    if truth is not None:
        explanation = "Against the true values. It needs attention if the direct estimates are nearer."
        for name, own in each.items():  # a truth that does not match is an error, and not a note
            outcome, notes = noting(partial(_against_truth, own, truth))
            yield Check("Mean absolute relative error", explanation, name, outcome, notes)
    yield from _run(
        "Mean CV reduction",
        "How much smaller the CVs are than the direct ones, on average. A few areas can sway it, so the "
        "report opens with medians.",
        _cv_reduction,
        each,
    )
    yield from _run(
        "Publication flags", "Estimates by their CV.", partial(_flags, thresholds=thresholds), each
    )
