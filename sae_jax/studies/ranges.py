"""Which replicates belong to a shard, which saved parts to count, and which are still to run."""

import re
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import NamedTuple

from sae_jax.errors import InputError
from sae_jax.studies.work import Part


class Shard(NamedTuple):
    """One of several consecutive slices of every scenario's replicates, counted from 1."""

    number: int = 1
    of: int = 1

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"

    def span(self, scenario: int, replicates: int) -> Part:
        return Part(scenario, replicates * (self.number - 1) // self.of, replicates * self.number // self.of)


def as_shard(shard: object, replicates: int) -> Shard:
    """Read ``"3/16"`` or ``(3, 16)``. None is the whole study."""
    if shard is None:
        return Shard()
    pair = shard
    if isinstance(shard, str) and (match := re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", shard)):
        pair = int(match[1]), int(match[2])
    if not (
        isinstance(pair, tuple | list)
        and len(pair) == 2
        and all(isinstance(each, Integral) and not isinstance(each, bool) for each in pair)
        and 1 <= pair[0] <= pair[1]
    ):
        raise InputError(
            f"shard must be like '3/16' or (3, 16), not {shard!r}. Shards count from 1: 1/16 to 16/16."
        )
    if pair[1] > replicates:
        raise InputError(f"{replicates:,} replicates cannot fill {pair[1]:,} shards: use fewer shards.")
    return Shard(int(pair[0]), int(pair[1]))


def size(parts: Iterable[Part]) -> int:
    return sum(part.stop - part.first for part in parts)


def within(part: Part, span: Part) -> bool:
    return part.scenario == span.scenario and span.first <= part.first < part.stop <= span.stop


def disjoint(parts: Iterable[Part]) -> list[Part]:
    """The parts of one scenario that hold most replicates with none twice, in order.

    This is weighted interval scheduling. A greedy choice could miss a set that covers everything.
    """
    ordered = sorted(parts, key=lambda part: (part.stop, part.first))
    stops = [part.stop for part in ordered]
    best = [0]
    for part in ordered:
        best.append(max(best[-1], best[bisect_right(stops, part.first)] + part.stop - part.first))
    chosen, place = [], len(ordered)
    while place:
        if best[place] == best[place - 1]:
            place -= 1
        else:
            chosen.append(ordered[place - 1])
            place = bisect_right(stops, chosen[-1].first)
    return chosen[::-1]


def gaps(span: Part, done: Iterable[Part]) -> Iterator[Part]:
    """What disjoint, ordered parts within a span leave of it."""
    first = span.first
    for part in [*done, span._replace(first=span.stop)]:
        if first < part.first:
            yield span._replace(first=first, stop=part.first)
        first = part.stop


def pieces(span: Part, most: int) -> Iterator[Part]:
    for first in range(span.first, span.stop, most):
        yield span._replace(first=first, stop=min(first + most, span.stop))
