"""How near each set of estimates comes to a known truth."""

from typing import Any

import numpy as np
import pandas as pd

from sae_jax.analysis.alignment import by_id, ids_of, numeric
from sae_jax.analysis.ensemble.estimators import stretched_means, triple_goal_columns
from sae_jax.analysis.ensemble.sections import Section, sections
from sae_jax.errors import InputError, listing, warn
from sae_jax.results.fit import Fit
from sae_jax.results.indicators import one, some
from sae_kernels import ensembles


def losses(fit: Fit, truth: Any, *, time: Any = None, indicator: Any = None) -> pd.DataFrame:
    """The four measures of Bonnéry, Cheng and Lahiri, §2, for each estimator.

    Args:
        fit: Any fit.
        truth: A Series indexed by id, a mapping, or a table with the ids and a ``truth`` column.
        time: One period of a fit over time. By default each period by itself.
        indicator: Likewise, of a poverty map.

    Returns:
        ``rasd``, ``rrasd``, ``vr`` and ``risel``, indexed by estimator: ``direct``, ``model`` (the fit's own
        estimates) and, for a sampled fit, ``constrained_bayes`` and ``triple_goal``. Several periods are
        indexed by time and estimator. ``direct`` is NaN unless every area has a direct estimate.

    Examples:
        >>> import sae_jax as sae
        >>> cells = sae.datasets.simulated_undercoverage()
        >>> model = sae.FayHerriot("direct ~ renters + C(group)", cells, area="cell", variance="variance")
        >>> sae.ensemble.losses(model.fit(), truth=cells).round(3)
                    rasd   rrasd     vr  risel
        estimator
        direct     0.009  13.436  1.192  0.009
        model      0.006  10.424  1.068  0.009
    """
    fit = one(fit, indicator) if isinstance(indicator, str) else some(fit, indicator)
    parts = sections(fit, time, None)
    ids = ids_of(parts[0].record.rows.iloc[np.concatenate([part.rows for part in parts])])
    known = numeric(by_id(truth, "truth", fit, ids, per_area=len(parts) == 1), "truth").to_numpy()
    if not np.isfinite(known).all():
        raise InputError(
            f"truth is missing for area(s) {listing(ids[~np.isfinite(known)])}. Every area needs one."
        )
    truths = np.split(known, np.cumsum([len(part.rows) for part in parts])[:-1])
    if any(np.ptp(values) == 0 for values in truths):
        warn("The truth is the same in every area, so the variance ratio is NaN.")
    tables = [_scores(part, values) for part, values in zip(parts, truths, strict=True)]
    table = pd.concat(map(Section.labelled, parts, tables)).drop(columns=[] if time is None else "time")
    return table.set_index([*(name for name in ids.names if name in table), "estimator"])


def _scores(section: Section, truth: np.ndarray) -> pd.DataFrame:
    rows = section.record.rows.iloc[section.rows]
    estimates = {"direct": rows["direct"].to_numpy(float), "model": rows["estimate"].to_numpy(float)}
    if section.record.draws is not None:
        estimates["constrained_bayes"] = stretched_means(section)
        estimates["triple_goal"] = triple_goal_columns(section)["estimate"]
    scores = np.array([ensembles.losses(values, truth) for values in estimates.values()])
    return pd.DataFrame(scores, columns=ensembles.Losses._fields).assign(estimator=list(estimates))
