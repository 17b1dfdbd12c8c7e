"""How many replicates go in a batch, and in a part: by the memory and the kind of the devices."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from sae_jax.engine import devices

_HOST_MEMORY = 10**9  # for a CPU, whose memory the study shares with all else
_FREE_SHARE = 0.8  # of an accelerator's; the rest is for the study's fixed arrays, and for gaps
_BYTES = 4 * 8  # for each value: draws are held about four times over
_CPU_VALUES = 2**21  # a CPU gains nothing from a batch that holds more
_DEVICE_VALUES = 2**31  # XLA's kernels for GPUs index with 32 bits
_PART_VALUES = 2**29  # some seconds of a CPU's work
_LOOPED_CALLS = 8  # of a Python function, for each core in a batch


class Hardware(NamedTuple):
    platform: str
    devices: int
    #: The bytes that JAX may use on each device, if it says.
    memory: int | None
    cores: int

    @classmethod
    def here(cls, device: str | None) -> "Hardware":
        found = devices.find(device)
        memory = min((each.memory_stats() or {}).get("bytes_limit", 0) for each in found)
        return cls(found[0].platform, len(found), memory or None, devices.cores())

    @property
    def threads(self) -> int:
        """Batches in hand at once. Several devices split each batch instead."""
        return self.cores if (self.platform, self.devices) == ("cpu", 1) else 1


def _power_below(value: float) -> int:
    return 2 ** max(0, math.floor(math.log2(max(value, 1))))


@dataclass(frozen=True)
class Batching:
    #: About how many numbers one replicate holds.
    values: int
    replicates: int
    #: The runs that share the replicates, each on devices of its own.
    shares: int
    #: Whether a Python function is called on each replicate.
    looped: bool
    batch_size: int | None
    max_memory: int | None

    def memory(self, hardware: Hardware) -> float:
        """The bytes for one batch on one device."""
        own = (
            _HOST_MEMORY
            if hardware.platform == "cpu" or not hardware.memory
            else _FREE_SHARE * hardware.memory
        )
        return (self.max_memory or own) / hardware.threads

    def _saved_often(self, hardware: Hardware) -> int:
        """A sixteenth of a short study, and some seconds of a long one."""
        by_cost = 2 * _LOOPED_CALLS * hardware.cores if self.looped else _PART_VALUES / self.values
        return _power_below(min(by_cost, max(self.replicates / 16, 32)))

    def share(self, hardware: Hardware) -> int:
        """The replicates of a batch that each device takes."""
        if self.batch_size is not None:
            return math.ceil(min(self.batch_size, self.replicates) / hardware.devices)
        most = _CPU_VALUES if hardware.platform == "cpu" else _DEVICE_VALUES
        fitting = min(self.memory(hardware) / _BYTES, most) / self.values
        if self.looped:
            return _power_below(min(fitting, self._saved_often(hardware) / 2 / hardware.devices))
        if hardware.platform == "cpu":
            return _power_below(
                min(fitting, self._saved_often(hardware) / hardware.threads / hardware.devices)
            )
        wanted = math.ceil(self.replicates / self.shares / hardware.devices)
        return math.ceil(wanted / math.ceil(wanted / max(math.floor(fitting), 1)))  # equal batches, all full

    def part_size(self, hardware: Hardware) -> int:
        """An accelerator's part is a whole number of batches, however long those take."""
        batch, often = self.share(hardware) * hardware.devices, self._saved_often(hardware)
        return (
            max(often, self.batch_size or 1) if hardware.platform == "cpu" else batch * max(often // batch, 1)
        )
