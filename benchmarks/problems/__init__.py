"""The problems, in the order of the table. To add some, list them in a module's `PROBLEMS`."""

from benchmarks.problem import Problem
from benchmarks.problems import (
    binomial,
    counts,
    fay_herriot,
    multivariate,
    robust,
    seasonal,
    spatial,
    time_series,
    variances,
)


def all_problems() -> dict[str, Problem]:
    """Every problem, by name."""
    modules = fay_herriot, variances, robust, multivariate, binomial, counts, time_series, seasonal, spatial
    return {problem.name: problem for module in modules for problem in module.PROBLEMS}
