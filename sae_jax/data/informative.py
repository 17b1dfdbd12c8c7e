"""The warning for a 0/1 response whose sample was drawn mostly by the response itself."""

import numpy as np

from sae_jax.errors import warn

_NOTABLE_RATIO = 7  # of the two outcomes' weights; up to it the bias is small beside the errors
_FEW_RESPONDENTS, _NOTABLE_SHARE = 10, 0.1
_LEAST_EVIDENCE = 5  # of Σ ones·zeros/n over the areas


def warn_of_informative_weights(response: np.ndarray, weights: np.ndarray, area: np.ndarray) -> None:
    """The weights are positive. They are compared within areas, whose sampling rates may differ freely."""
    if not np.isin(response, (0, 1)).all():
        return
    n = np.bincount(area)
    centred = response - (np.bincount(area, response) / np.maximum(n, 1))[area]
    if (evidence := centred @ centred) < _LEAST_EVIDENCE:
        return
    slope = centred @ np.log(weights) / evidence
    if abs(slope) > np.log(_NOTABLE_RATIO) and (n[n > 0] < _FEW_RESPONDENTS).mean() > _NOTABLE_SHARE:
        warn(
            f"By the weights, the {'zeros' if slope > 0 else 'ones'} were sampled about "
            f"{np.exp(abs(slope)):.0f} times as densely as the other outcome. Weights cannot undo that in an "
            f"area with few respondents, so the estimates there are too {'low' if slope > 0 else 'high'}, "
            "with a model too. Use larger areas, or measure the bias in a study."
        )
