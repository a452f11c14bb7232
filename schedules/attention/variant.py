"""A set of attention's microkernels, and the work that it is timed on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import kernels as portable
from .kernels import Geometry


@dataclass(frozen=True)
class Workload:
    """One head's blocks of queries. It sets how often the assembly's loops are said to run, but not its text."""

    blocks: tuple[tuple[int, int], ...]  # the rows of each, and its keys
    keys_vary: bool = False  # they are listed again for each block

    @classmethod
    def of_row(cls, keys: int) -> "Workload":
        return cls(((1, keys),))

    @property
    def rows(self) -> int:
        return sum(rows for rows, _ in self.blocks)

    @property
    def pairs(self) -> int:
        return sum(ceil_div(rows, 2) for rows, _ in self.blocks)

    @property
    def lists(self) -> int:
        return len(self.blocks) if self.keys_vary else 1

    def mean(self, of_keys: Callable[[int], int]) -> float:
        """Over the pairs of rows."""
        return sum(ceil_div(rows, 2) * of_keys(keys) for rows, keys in self.blocks) / self.pairs

    def trips(self, keys_a_trip: int) -> float:
        """Of a loop that runs for each row, or pair of them."""
        return self.mean(lambda keys: ceil_div(keys, keys_a_trip))

    def block_trips(self, keys_a_trip: int) -> float:
        """Of a loop that runs for each block."""
        return sum(ceil_div(keys, keys_a_trip) for _, keys in self.blocks) / len(self.blocks)


class AttentionKernels(NamedTuple):
    products: Microkernel
    exponentials: Microkernel
    weigh: Microkernel
    mix: Microkernel


@dataclass(frozen=True, eq=False)
class Variant:
    """Scratch is in 16-bit words."""

    name: str
    kernels: Callable[[Workload], AttentionKernels]
    product_scratch: int
    record_size: int  # of what `weigh` leaves for `mix` about one query
    list_room: int = 0  # entries beyond the padded list of keys that it reads, but does not use
    transposes: bool = False  # the values, once for each block
    sums_keys: bool = False  # whenever they are listed
    key_loads: int = 0  # for each key, of those that are slower where its row is not aligned
    value_loads: int = 0


def portable_variant(geometry: Geometry) -> Variant:
    def kernels(_: Workload) -> AttentionKernels:
        return AttentionKernels(
            Microkernel("attention_products", portable.products(geometry)),
            Microkernel("attention_exponentials", portable.exponentials(geometry)),
            Microkernel("attention_weigh", portable.weigh()),
            Microkernel("attention_mix", portable.mix(geometry)),
        )

    return Variant("portable", kernels, 2 * geometry.depth, geometry.padded_keys)
