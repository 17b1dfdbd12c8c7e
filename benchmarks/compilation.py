"""How long JAX spends compiling, by its own record."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax.monitoring


def covered_seconds(spans: Iterable[tuple[float, float]]) -> float:
    """The length of the union of (start, end) spans, which nest, and overlap between threads."""
    total, reached = 0.0, float("-inf")
    for start, end in sorted(spans):
        total += max(0.0, end - max(start, reached))
        reached = max(reached, end)
    return total


@dataclass
class Compilation:
    """The number of programs compiled, and the spans spent tracing, lowering and compiling."""

    programs: int = 0
    spans: list[tuple[float, float]] = field(default_factory=list)

    @property
    def seconds(self) -> float:
        return covered_seconds(self.spans)


@contextmanager
def watch_compilation() -> Iterator[Compilation]:
    """Record what any thread compiles inside the block."""
    record = Compilation()

    def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            record.spans.append((start_time, end_time))
            record.programs += event.endswith("backend_compile_duration")

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield record
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
