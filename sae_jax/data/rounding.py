"""Sampling errors that are 0 but for rounding, as other software leaves them when all respondents agree."""

import numpy as np

# A variance that is a difference of squares is off by eps·y², which leaves a standard error of 1e-8·y.
_OF_THE_ESTIMATE = 1e-7
_OF_THE_OTHERS = 1e-4
_ALONE = 1e-10  # of the other errors, whatever the estimate is


def negligible(se: np.ndarray, direct: np.ndarray) -> np.ndarray:
    """Which standard errors are tiny beside both their estimate and the other errors, in any units."""
    size = np.abs(direct)
    known = np.isfinite(se) & np.isfinite(size)
    if not (size[known] > 0).any():
        return np.zeros(len(se), bool)
    sound = known & (se > _OF_THE_ESTIMATE * np.fmax(size, np.median(size[known & (size > 0)])))
    usual = np.median(se[sound]) if sound.any() else direct[known].std()
    return (se <= _ALONE * usual) | ((se <= _OF_THE_ESTIMATE * size) & (se <= _OF_THE_OTHERS * usual))
