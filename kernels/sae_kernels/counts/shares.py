"""The population's own share (m,) of an outcome: the respondents' ones, and a binomial count of the others'.

For N people of whom n were asked, it is (ones + Binomial(N − n, rate))/N.
"""

from typing import Any

import numpy as np

from sae_kernels.core.arrays import masked, namespace, segment_sum
from sae_kernels.core.random import AnySource
from sae_kernels.counts.data import Data, People, Population
from sae_kernels.counts.variates import binomial

_LEAST_LEFT = 0.1  # of the population's rate of either outcome, for those who were not asked


def people_of(size: Any, asked: Any, ones: Any, excess: Any) -> People:
    """An area with fewer people than respondents is taken to have infinitely many."""
    xp = namespace(size, asked, ones)
    rest = xp.where(size > asked - 0.5, xp.round(xp.maximum(size - asked, 1.0 * (asked == 0))), np.inf)
    return People(asked, ones, excess, rest)


def respondents(data: Data) -> Population:
    """The sample's cells, with weights that sum to 1 in each area."""
    _, size, design, area, _ = data.cells
    whole = size if area is None else segment_sum(size, area, len(data.sampled))[area]
    return Population(size / masked(size > 0, whole, 1), design, area)


def respondents_mean(data: Data, beta: Any, effects: Any) -> Any:
    """(m,): the mean of p over each area's sample."""
    return data._replace(population=respondents(data)).predict(beta, effects)


def shift(people: People, mean: Any, asked: Any) -> Any:
    """The others' rate less the population's, from the mean probability of all and of the respondents.

    The population has as many ones as the model expects, and as many more as the respondents have by their
    weighted residuals. The others have those that the respondents do not.
    """
    return (people.asked * (mean - asked) + people.excess) / namespace(people).maximum(people.rest, 1)


def others_rate(mean: Any, shift: Any) -> Any:
    return namespace(mean, shift).clip(mean + shift, _LEAST_LEFT * mean, 1 - _LEAST_LEFT * (1 - mean))


def of_count(people: People, count: Any, rate: Any) -> Any:
    """The share, given the others' count; or their rate, where they are infinite."""
    xp, size = namespace(people, count), people.asked + people.rest
    # XLA would multiply by a shared divisor's inverse, and a limit of k/N would then miss a truth of k/N.
    divisor = xp.where(size > 0, size, 1) + 0 * count
    return xp.where(size < np.inf, (people.ones + count) / divisor, rate)


def evenness_of(mean: Any, square: Any) -> Any:
    """The mean of p(1 − p) over that of people who are all alike, from the means of p and of p²."""
    xp, binary = namespace(mean), mean * (1 - mean)
    return xp.clip((mean - square) / xp.where(binary > 0, binary, 1), 0, 1)


def evenness_at(data: Data, beta: Any, effects: Any) -> Any:
    """(m,): that of each area's population."""
    return evenness_of(data.predict(beta, effects), data.predict(beta, effects, 2))


def draw(source: AnySource, people: People, mean: Any, asked: Any = None, evenness: Any = None) -> Any:
    """Shares (..., m), from the mean of p over the population and over the respondents.

    Without the last two, all the people of an area have one p. With them the others' count is a sum of
    unlike trials. A binomial of fewer trials has its mean and variance.
    """
    xp = namespace(people, mean)
    rest = xp.where(people.rest < np.inf, people.rest, 0)
    rate = others_rate(mean, shift(people, mean, mean if asked is None else asked))
    if evenness is None:
        return of_count(people, binomial(source, rest, rate), mean)
    rarer = xp.minimum(rate, 1 - rate)
    needed = rarer / xp.maximum(1 - evenness * (1 - rarer), 1e-30)
    trials = xp.clip(xp.ceil(rest * needed), xp.minimum(rest, 1), rest)
    count = binomial(source, trials, xp.minimum(rest * rarer / xp.maximum(trials, 1), 1))
    return of_count(people, xp.where(rate > 0.5, rest - count, count), mean)
