"""What a model's pure functions take and return.

    simulate(source, layout, parameters) → Sample
    standardise(sample, layout)          → data, and whether the model can take this sample
    fit(key, data, method)               → Estimates, and whatever else the method found
    posterior(data, dtype, ...)          → a Kernel's data, and whether the posterior is proper
    read(sample, drawn, arrays)          → the Sample and the layout, for a sample of other units

A layout is a pytree of all that a new sample leaves as it was, such as the covariates. Its static parts hold
the options that change the program. Its boolean masks mark the rows that exist: the others may hold anything.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from sae_kernels.core.arrays import namespace

NORMAL_QUANTILE = 1.959963984540054  # for 95% intervals


class Sample(NamedTuple):
    """One survey, in the user's units. The vectors have a place for each row of the estimates."""

    truth: Any  # NaN for a real survey
    direct: Any  # NaN where there is none
    variance: Any  # of ``direct``, as the analyst is told it
    #: Whatever else the model reads, such as the responses of a sample of units.
    records: Any = None


class Drawn(NamedTuple):
    """Who is in a sample of units, where that may change from one sample to the next."""

    n: Any = None  # (areas,): the respondents
    degrees: Any = None  # (areas,): of the direct estimates' variances
    #: The rest are (records,). This is each one's row in a table of all units.
    unit: Any = None
    answered: Any = None  # bool
    response: Any = None
    place: Any = None  # in the order of the sampling design, if there is one
    #: (areas,): the sample sizes that the weights and clusters of that design leave.
    design_n: Any = None


class Estimates(NamedTuple):
    """One estimator's answer, in the user's units. What it does not give is NaN."""

    estimate: Any
    se: Any
    lower: Any  # of a 95% interval
    upper: Any
    converged: Any  # a scalar bool

    @classmethod
    def normal(cls, estimate: Any, se: Any, converged: Any) -> "Estimates":
        return cls(estimate, se, estimate - NORMAL_QUANTILE * se, estimate + NORMAL_QUANTILE * se, converged)

    def only_if(self, valid: Any) -> "Estimates":
        """NaN, and not converged, unless valid."""
        return Estimates._make(
            [*(namespace(self, valid).where(valid, x, np.nan) for x in self[:4]), self.converged & valid]
        )


class Shared(NamedTuple):
    """What the errors of a classical fit's areas have in common, on any one scale."""

    gradient: Any  # (m, p): of each estimate in the coefficients
    covariance: Any  # (p, p): of the coefficients; None for the identity
    mse: Any  # (m,): the whole of it, on that scale
    #: (m, few): the multiples of further errors, which are independent and have a mean square of 1.
    others: Any = None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """How to fit without MCMC. Each distinct one is compiled apart."""

    name: str
    #: The value of the model's further option, if it has one.
    variant: str = ""
    #: Of a bootstrap; None for the analytic MSE.
    replicates: int | None = None
    dtype: str = "float64"
