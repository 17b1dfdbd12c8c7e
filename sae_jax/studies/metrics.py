"""Every metric is a ratio of two sums over replicates, so a few running totals give it and its error."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from sae_kernels.core.linalg import total
from sae_kernels.core.model import Estimates
from sae_kernels.ensembles import Losses

BY_AREA = ("bias", "rmse", "relative_error", "cv", "coverage", "width", "mse_bias", "mse_relative_bias")
LOSSES = Losses._fields
#: Its place is the baseline: the squared errors of an estimator, over those of that one.
EFFICIENCY = "efficiency"
COUNTS = ("areas", "failed", "unconverged")
#: Over replicates with a numerator a and a denominator b: Σa, Σb, Σa², Σab, Σb², and how many have b ≠ 0.
SUMS = ["top", "bottom", "top_squares", "products", "bottom_squares", "count"]
KEYS = ["estimator", "metric", "place"]
OVERALL = -1  # any other place is a row of the estimates or, for a loss, a period
_ROUNDING = 1e-12
_SORTED = 2e-7  # of the gap between a posterior's mean and its limits, which are sorted in single precision


def _terms(truth: Array, found: Estimates, scored: Array) -> Iterator[tuple[Array, Array]]:
    """The numerator and denominator (replicates, areas) of each metric in ``BY_AREA``."""
    error = found.estimate - truth
    slack = _ROUNDING * abs(truth) + _SORTED * abs(error)  # a share can lie on an end of its interval
    has_se, has_interval = scored & ~jnp.isnan(found.se), scored & ~jnp.isnan(found.upper - found.lower)
    excess = found.se**2 - error**2
    for value, present in (
        (error, scored),
        (error**2, scored),
        (abs(error / truth), scored & (truth != 0)),
        (found.se / abs(found.estimate), has_se & (found.estimate != 0)),
        ((found.lower - slack <= truth) & (truth <= found.upper + slack), has_interval),
        (found.upper - found.lower, has_interval),
        (excess, has_se),
    ):
        yield jnp.where(present, value.astype(float), 0), present
    yield jnp.where(has_se, excess, 0), jnp.where(has_se, error**2, 0)


def _sums(top: Array, bottom: Array) -> Array:
    """(places, SUMS) from terms (replicates, places). Where a boolean ``bottom`` is false, ``top`` is 0."""
    ones, count = jnp.ones(len(top)), bottom.astype(bool).astype(float)
    if bottom.dtype == bool:  # the compiler sums a repeated term once
        terms = (top, count, top**2, top, count, count)
    else:
        terms = (top, bottom, top**2, top * bottom, bottom**2, count)
    return jnp.stack([jnp.matmul(ones, term, precision="highest") for term in terms], axis=-1)


def _scored(real: Array, truth: Array, direct: Array, estimate: Array) -> tuple[Array, Array]:
    """The areas (replicates, areas) that count, and the replicates that have not failed.

    One has failed if it has no estimate at all, an infinite one, or none for an area with a direct estimate.
    """
    scored = jnp.isfinite(estimate) & jnp.isfinite(truth)
    lacking = jnp.isinf(estimate) | jnp.isinf(truth) | (jnp.isnan(estimate) & ~jnp.isnan(direct))
    usable = real & scored.any(-1) & ~lacking.any(-1)
    return scored & usable[:, None], usable


def pairs(real: Array, truth: Array, direct: Array, estimates: list[Array]) -> Array:
    """The totals (estimators · baselines, SUMS) of squared errors, where both of a pair give an estimate."""
    stacked = jnp.stack(estimates, axis=1).astype(float)
    scored = jnp.stack([_scored(real, truth, direct, each)[0] for each in estimates], axis=1)
    squares = jnp.where(scored, (stacked - truth[:, None]) ** 2, 0)
    top = jnp.einsum("rea,rba->reb", squares, 1.0 * scored, precision="highest")
    return _sums(top.reshape(len(top), -1), top.mT.reshape(len(top), -1))


def score(real: Array, truth: Array, direct: Array, found: Estimates, losses: Array) -> Array:
    """One estimator's totals (rows of ``layout``, SUMS) over the ``real`` replicates of a batch.

    ``losses`` is (replicates, LOSSES, periods).
    """
    converged = found.converged
    truth, found = truth.astype(float), Estimates(*(field.astype(float) for field in found))
    scored, usable = _scored(real, truth, direct, found.estimate)
    terms = list(_terms(truth, found, scored))
    present = usable[:, None, None] & jnp.isfinite(losses)
    terms += zip(*(x.swapaxes(0, 1) for x in (jnp.where(present, losses, 0), present * 1.0)), strict=True)
    # Areas are summed within a replicate first, since their errors are correlated.
    overall: list[tuple[Any, Any]] = [(total(top), total(bottom.astype(float))) for top, bottom in terms]
    overall += [(overall[0][1], usable), (real & ~usable, real), (usable & ~converged, real)]
    tops, bottoms = (jnp.stack(side, axis=-1).astype(float) for side in zip(*overall, strict=True))
    return jnp.concatenate([_sums(tops, bottoms), *(_sums(*pair) for pair in terms)])


def layout(estimators: int, areas: int, periods: int, indicators: int = 1) -> pd.DataFrame:
    """The ``KEYS`` of the rows that ``score`` returns, for one estimator after another; then of ``pairs``.

    All that comes again for each further indicator, whose estimators are numbered on from the last one's.
    """
    rows = [(metric, OVERALL) for metric in (*BY_AREA, *LOSSES, *COUNTS)]
    rows += [(metric, area) for metric in BY_AREA for area in range(areas)]
    rows += [(metric, period) for metric in LOSSES for period in range(periods)]
    one = pd.DataFrame(rows, columns=KEYS[1:])
    paired = [(i, EFFICIENCY, baseline) for i in range(estimators) for baseline in range(estimators)]
    blocks = [*(one.assign(estimator=i)[KEYS] for i in range(estimators)), pd.DataFrame(paired, columns=KEYS)]
    keys = pd.concat(blocks, ignore_index=True)
    each = (keys.assign(estimator=keys["estimator"] + i * estimators) for i in range(indicators))
    return pd.concat(each, ignore_index=True)


def _frame(keys: pd.DataFrame, sums: np.ndarray, reasons: np.ndarray) -> pd.DataFrame:
    """Built in one go: column by column, it would take a tenth of a fast study's time."""
    columns = {key: keys[key].array for key in KEYS} | dict(zip(SUMS, sums, strict=True))
    return pd.DataFrame(columns | {"reason": pd.Series(reasons, dtype=object)}, copy=False)


def as_frame(keys: pd.DataFrame, sums: np.ndarray, reasons: list[str]) -> pd.DataFrame:
    """Totals from sums (rows, SUMS), and why a replicate of each estimator failed, if one did."""
    why = np.full(len(keys), "", object)
    why[keys["metric"].array == "failed"] = reasons
    return _frame(keys, sums.reshape(-1, len(SUMS)).T, why)


def add(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """The totals of two disjoint sets of replicates of one scenario. Older files lack the rows of pairs."""
    short, long = sorted((a, b), key=len)
    rows = len(short)
    same = all(np.array_equal(short[key], long[key].to_numpy()[:rows]) for key in ("estimator", "place"))
    if not same or (rows < len(long) and (long["metric"][rows:] != EFFICIENCY).any()):
        raise ValueError("These totals come from different studies.")
    sums, reasons = np.array([long[name].to_numpy() for name in SUMS]), long["reason"].to_numpy(object, True)
    sums[:, :rows] += [short[name].to_numpy() for name in SUMS]
    reasons[:rows] = np.maximum(reasons[:rows], short["reason"].to_numpy(object))
    return _frame(long, sums, reasons)


def finish(totals: pd.DataFrame) -> pd.DataFrame:
    """The totals with each metric's ``value``, and its Monte Carlo error ``mcse`` by the delta method."""
    top, bottom, top_squares, products, bottom_squares, count = totals[SUMS].to_numpy().T
    with np.errstate(all="ignore"):
        ratio = top / np.where(bottom == 0, np.nan, bottom)
        squares = top_squares - 2 * ratio * products + ratio**2 * bottom_squares
        squares = np.where(squares <= _ROUNDING * top_squares, 0, squares)
        error = np.where(count > 1, np.sqrt(squares * count / (count - 1)) / bottom, np.nan)
        rooted = (totals["metric"] == "rmse").to_numpy()
        value = np.where(rooted, np.sqrt(ratio), ratio)
        return totals.assign(value=value, mcse=np.where(rooted & (value > 0), error / (2 * value), error))
