"""Reading direct estimates and their errors, and saying why an area is outside the fit."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.arguments import one_of, positive_number
from sae_jax.data import columns
from sae_jax.data.checked import positive_column
from sae_jax.data.columns import refuse
from sae_jax.data.formulas import Design
from sae_jax.errors import InputError, listing, warn
from sae_jax.models.definition import ERROR_COLUMNS
from sae_jax.models.fay_herriot import smoothing
from sae_jax.models.options import variance_prior
from sae_kernels.core.model import Sample
from sae_kernels.core.priors import VariancePrior
from sae_kernels.core.transforms import BOUNDED
from sae_kernels.fay_herriot.survey import (
    MODELLED,
    POOLED,
    Form,
    Layout,
    Sizing,
    Survey,
    design_effect,
    on_model_scale,
    read,
)

_FEW_RESPONDENTS, _NOTABLE_SHARE = 10, 0.1
_PREDICTED = "They are predicted from the model, with in_sample false."


def checked_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """FayHerriot's keywords, refusing any that the treatment of the variances would ignore."""
    kind = settings["sampling_variance"]
    one_of(kind, "sampling_variance", ("known", "direct", "smoothed", *MODELLED))
    users = {"smoothing": ("smoothed",), "degrees": ("direct", *MODELLED), "variance_prior": ("ycm",)}
    for keyword, kinds in users.items():
        if settings[keyword] is not None and kind not in kinds:
            raise InputError(f"{keyword} needs sampling_variance={' or '.join(map(repr, kinds))}.")
    if kind in MODELLED and settings["zero_variance"] == "exact":
        raise InputError(f"sampling_variance={kind!r} has no exact areas: drop zero_variance='exact'.")
    if settings["n"] is None and kind in users["degrees"] and (kind in POOLED or settings["degrees"] is None):
        other = "" if kind in POOLED else ", or degrees"
        raise InputError(f"sampling_variance={kind!r} needs n, the column of sample sizes{other}.")
    if kind == "smoothed":
        recipe = smoothing.checked_recipe("you" if settings["smoothing"] is None else settings["smoothing"])
        if settings["deff"] is not None:
            if "deff" in recipe:
                raise InputError("deff is given twice, on its own and in smoothing. Keep one.")
            recipe = smoothing.checked_recipe(recipe | {"deff": settings["deff"]})
        return settings | {"smoothing": recipe, "deff": None}
    if kind != "known" and settings["deff"] is not None:
        raise InputError(f"sampling_variance={kind!r} works from the given variances, and takes no deff.")
    if settings["deff"] is not None and (settings["transform"] != "arcsine" or settings["n"] is None):
        raise InputError("deff sets the variances deff/(4n) of transform='arcsine', and needs that and n.")
    return settings


def ycm_prior(text: object) -> VariancePrior:
    if text is not None and not (isinstance(text, str) and text.strip().startswith("inverse-gamma")):
        raise InputError(f"variance_prior must be 'inverse-gamma(shape, scale)', not {text!r}.")
    return variance_prior(text or "inverse-gamma", "variance_prior")


def _given_variance(
    frame: pd.DataFrame, labels: np.ndarray, options: dict[str, Any], size: Any, needed: np.ndarray
) -> np.ndarray:
    """One that follows from the sample size alone: Ardilly's, or the arcsine's deff/(4n)."""
    if (recipe := options["smoothing"]) is not None:
        return smoothing.synthetic_variance(recipe, frame, labels, size, needed, options["transform"])
    deff = 1 if options["deff"] is None else options["deff"]
    variance = positive_column(frame, deff, "deff", labels, needed) / size / 4
    return np.where(np.isfinite(variance), variance, np.nan)


def sizing(layout: Layout, frame: pd.DataFrame, labels: np.ndarray, options: dict[str, Any]) -> Sizing:
    """How the options would read other sample sizes, and degrees of freedom, in their columns."""
    least = None if options["n"] is None else float(options["min_n"] or 0)
    of_one = lost = None
    if layout.variance is not None:
        of_one = _given_variance(frame, labels, options, np.ones(len(frame)), np.zeros(len(frame), bool))
    if layout.degrees is not None and isinstance(options["degrees"], str | None):
        lost = 1.0 if options["degrees"] is None else np.nan
    return Sizing(layout, least, of_one, lost)


class Reading:
    """The user's columns as a sample and a layout without its design, and what the model makes of them."""

    def __init__(
        self, frame: pd.DataFrame, design: Design, labels: np.ndarray, options: dict[str, Any]
    ) -> None:
        self._frame, self._labels, self._options = frame, labels, options
        self._direct, self._name = direct, name = design.response, design.response_name
        self.size, eligible = self._sizes()
        self._candidates, kind = ~np.isnan(direct) & eligible, options["sampling_variance"]
        if kind == "smoothed":
            kind = options["smoothing"]["method"]
        elif kind == "known" and options["transform"] == "arcsine" and self.size is not None:
            kind = "given-deff"
        if kind == "ardilly":
            smoothing.refuse_percentages(direct, name)
        errors, exact = {key: options[key] for key in ERROR_COLUMNS}, options["zero_variance"] == "exact"
        given, self._column = np.full(len(frame), np.nan), None
        if kind not in ("ardilly", "given-deff") or any(each is not None for each in errors.values()):
            given, self._column = columns.sampling_variances(
                frame, direct, labels, moe_level=options["moe_level"], exact=exact, **errors
            )
            kind = "estimated-deff" if kind == "given-deff" and options["deff"] is None else kind
        self.sample = Sample(np.nan * direct, direct, given)
        form = Form(kind, options["transform"], exact and self._column is not None)
        with np.errstate(all="ignore"):
            self.layout = Layout(
                form, np.ones(len(frame), bool), eligible=eligible, **self._for_variances(kind)
            )
            self.survey: Survey = read(self.sample, self.layout)
            if kind == "given-deff" and self._column is None:
                given = 4 * self.survey.variance * direct * (1 - direct)
            self.direct_se = np.sqrt(given)
        self._explain(kind)

    def _sizes(self) -> tuple[np.ndarray | None, np.ndarray]:
        """The sample sizes, and whether they admit each area to the fit."""
        direct, labels, n, min_n = self._direct, self._labels, self._options["n"], self._options["min_n"]
        if min_n is not None and n is None:
            raise InputError("min_n needs n, the column of sample sizes.")
        if (transform := self._options["transform"]) in BOUNDED:
            fault = f"transform={transform!r} needs proportions, but column {self._name!r} is outside [0, 1]"
            refuse((direct < 0) | (direct > 1), labels, fault, "Divide percentages by 100.")
        if (absent := np.isnan(direct)).any():
            which = listing(labels[absent], 20)
            warn(f"Column {self._name!r} has no direct estimate for area(s) {which}. {_PREDICTED}")
        if n is None:
            return None, np.ones(len(direct), bool)
        size = columns.numbers(self._frame, n, "n", labels)
        refuse(
            ~absent & ~(size >= 0), labels, f"Column {n!r} (n) is missing or negative", "Give their sizes."
        )
        if (empty := ~absent & (size == 0)).any() and min_n is None:
            warn(f"Column {n!r} (n) is 0 for area(s) {listing(labels[empty], 20)}. {_PREDICTED}")
        return size, (size > 0) & (size >= (0 if min_n is None else positive_number(min_n, "min_n")))

    def _for_variances(self, kind: str) -> dict[str, Any]:
        """The parts of the layout from which the sampling variances follow."""
        frame, labels, options, size = self._frame, self._labels, self._options, self.size
        needed = self._candidates
        if kind in ("you", "dick"):
            return {"size": smoothing.regressor(options["smoothing"], frame, labels, size, needed)}
        if kind == "ardilly":
            return {"variance": _given_variance(frame, labels, options, size, needed)}
        if kind.endswith("deff"):
            if kind == "estimated-deff" and np.isnan(design_effect(self.sample, size, needed)):
                raise InputError(
                    "No area has a positive variance from which to estimate a design effect: give deff."
                )
            return {"size": size, "variance": _given_variance(frame, labels, options, size, needed)}
        return {} if kind == "known" else {"size": size, "degrees": self._degrees(options["degrees"])}

    def _degrees(self, given: Any) -> np.ndarray:
        if given is None:
            assert self.size is not None
            return np.fmax(self.size - 1, 0)
        if not isinstance(given, str):
            return np.full(len(self._frame), positive_number(given, "degrees"))
        degrees = columns.numbers(self._frame, given, "degrees", self._labels)
        estimated = on_model_scale(self._options["transform"], self._direct, self.sample.variance)
        bad = self._candidates & (estimated > 0) & ~(degrees >= 0)
        fault = f"Column {given!r} (degrees) is missing or negative"
        refuse(bad, self._labels, fault, "Give them, or 0 where the variance says nothing.")
        return np.fmax(degrees, 0)

    def _explain(self, kind: str) -> None:
        """Refuse what cannot be fitted, and warn of the areas whose variance is of no use."""
        survey, labels, direct = self.survey, self._labels, self._direct
        transform = self._options["transform"]
        if survey.line is not None:
            smoothing.require_line(survey.line)
        if kind == "known":
            self._explain_known(self._candidates)
        elif kind == "direct":
            zero = self._explain_known(self._candidates & (self.layout.degrees > 0))
            self._warn_of_blanks(self._candidates & ~survey.observed & ~zero, kind)
        elif kind in MODELLED:
            if not survey.degrees.any():
                raise InputError(
                    f"sampling_variance={kind!r} needs areas with a positive variance in column "
                    f"{self._column!r} and a sample of 2 or more, and there are none. Add such areas."
                )
            self._warn_of_blanks(self._candidates & (survey.degrees == 0), kind)
        self._warn_of_small_proportions()
        if transform == "log":
            fault = f"transform='log' needs positive values, but column {self._name!r} is not positive"
            cure = "Blank them to predict them, or drop the transform."
            refuse(survey.observed & (direct <= 0), labels, fault, cure)
        if transform == "logit":
            fault = f"transform='logit' has no value at 0 or 1, which column {self._name!r} is"
            cure = "Use Binomial, which takes such shares; or blank them to predict them."
            refuse(survey.observed & (direct * (1 - direct) == 0), labels, fault, cure)
        if transform == "arcsine" and kind == "known":
            fault = f"Column {self._name!r} is 0 or 1, where a variance cannot be moved to the arcsine scale,"
            edge = survey.observed & (self.sample.variance > 0) & (direct * (1 - direct) == 0)
            refuse(edge, labels, fault, "Give n, so that the variances are deff/(4n).")

    def _warn_of_small_proportions(self) -> None:
        """Of values that look like proportions, with samples too small for them to be normal."""
        given = self._candidates
        direct, variance = self._direct[given], self.sample.variance[given]
        if not ((direct >= 0) & (direct <= 1)).all():
            return
        unanimous = (direct * (1 - direct) == 0) & ~(variance > 0) & (not self.layout.form.exact)
        with np.errstate(all="ignore"):
            size = direct * (1 - direct) / variance if self.size is None else self.size[given]
            # The values are no proportions if they vary more than one respondent's answer can.
            tiny = (size < _FEW_RESPONDENTS) & ~(variance > 0.3)
        if unanimous.any() or tiny.sum() > _NOTABLE_SHARE * len(direct):
            warn(
                f"Column {self._name!r} looks like proportions, and {(unanimous | tiny).sum():,} area(s) "
                f"have a variance of 0 or fewer than {_FEW_RESPONDENTS} respondents. Fay-Herriot's intervals "
                "then miss the truth far too often, with a transform too. Use Binomial, which takes this "
                "table as it is, and give it population_size."
            )

    def _explain_known(self, candidates: np.ndarray) -> np.ndarray:
        """Returns the areas that are left out for a variance of 0."""
        cure = (
            "Fill it in. If a figure has no sampling error, write 0 and set zero_variance='exact'; if its "
            "error is unknown, sampling_variance='smoothed' supplies one."
        )
        given, labels = self.sample.variance, self._labels
        refuse(candidates & np.isnan(given), labels, f"Column {self._column!r} is missing", cure)
        if (zero := candidates & (given == 0) & ~self.survey.observed).any():
            warn(
                f"Column {self._column!r} gives a sampling variance of 0 for area(s) "
                f"{listing(labels[zero], 20)}, which is nearly always an artefact of a small sample. They "
                "are predicted, with in_sample "
                "false. If their figures are exact, set zero_variance='exact' (--zero-variance exact)."
            )
        return np.asarray(zero)

    def _warn_of_blanks(self, blank: np.ndarray, kind: str) -> None:
        fate = (
            "Their direct estimates are used, with variances from the model."
            if kind in POOLED
            else "They are predicted, with in_sample false; 'yllm', 'stkm' and 'smoothed' can use them."
        )
        if blank.any():
            warn(
                f"Column {self._column!r} says nothing about the sampling variance of area(s) "
                f"{listing(self._labels[blank], 20)}: it is 0 or missing, or has no degrees of freedom, as "
                f"when n is 1. {fate}"
            )
