"""The options of one compilation, checked."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Literal

import tvm

from tvm_tiny.errors import InputError
from tvm_tiny.interface.c_names import NameSupply
from tvm_tiny.interface.program import DEFAULT_POOL, Pool
from tvm_tiny.relay_passes.analysis.weight_compression import Clustering, Pruning
from tvm_tiny.schedules.cores import CORES, Core
from tvm_tiny.schedules.formats.codebook.codebooks import BLOCK as GROUP_MULTIPLE
from tvm_tiny.schedules.kernel.footprint import ALIGNMENT

_LONGEST_CONTEXT = 8192  # the integer attention's limit
_FASTEST_MHZ = 10_000  # a larger number was meant as Hz


@dataclass(frozen=True)
class Options:
    core: Core
    module_name: str = "default"
    optimize: Literal["speed", "size"] = "speed"
    ram: int | None = None  # bytes
    flash: int | None = None
    keep_float: tuple[str, ...] = ()  # names of layers, or patterns with * and ?
    workspace_pools: tuple[Pool, ...] = ()
    constant_pool: Pool | None = None
    io_in_workspace: bool = False
    compression: Mapping[str, Pruning | Clustering] = field(default_factory=dict)  # by name, as keep_float
    context: int | None = None  # of a decoder

    def __post_init__(self) -> None:
        if not (isinstance(self.module_name, str) and re.fullmatch(r"[A-Za-z0-9_]{1,64}", self.module_name)):
            raise InputError(
                f"The module name {self.module_name!r} cannot be part of a C name. "
                "Use up to 64 letters, digits and underscores."
            )
        if self.optimize not in ("speed", "size"):
            raise InputError(f"Cannot optimize for {self.optimize!r}. Choose 'speed' or 'size'.")
        if self.context is not None and self.io_in_workspace:
            raise InputError(
                "A decoder takes its token by value and writes its logits where it is told. Leave out io_in_workspace."
            )
        members = NameSupply()
        for pool in (*self.workspace_pools, *([self.constant_pool] if self.constant_pool else [])):
            if not isinstance(pool.name, str) or members.fresh(pool.name) != pool.name:
                raise InputError(
                    f"{pool.name!r} cannot name a pool. Use a C identifier that is not reserved, "
                    "and that differs from the other pools' in more than case."
                )
            if pool.limit is not None and pool.limit < ALIGNMENT:
                raise InputError(f"The pool {pool.name!r} is too small. Allow it at least {ALIGNMENT} bytes.")
        for pool in self.workspace_pools[:-1]:
            if pool.limit is None:
                raise InputError(
                    f"The pool {pool.name!r} has no size, so it would take everything and leave later pools empty. "
                    "Give a size to each pool but the last."
                )


def find_core(target: object) -> Core:
    name = str(target)
    if isinstance(target, tvm.target.Target) and target.kind.name in ("c", "llvm"):
        name = str(target.attrs.get("mcpu", "host"))
    if name.strip().lower() not in CORES:
        raise InputError(f"Unknown target {name!r}. Choose one of: {', '.join(CORES)}.")
    return CORES[name.strip().lower()]


def parse_clock(mhz: object) -> float | None:
    if mhz is None:
        return None
    if isinstance(mhz, bool) or not isinstance(mhz, Real) or not 0 < float(mhz) <= _FASTEST_MHZ:
        raise InputError(f"The clock {mhz!r} is not that of a microcontroller. Give it in MHz, such as 216.")
    return float(mhz)


def parse_pools(pools: object, io_in_workspace: bool) -> tuple[Pool, ...]:
    """From a name, a list of names, or sizes by name."""
    if isinstance(pools, Mapping):
        parsed = tuple(Pool(name, parse_size(size, f"pool {name!r}")) for name, size in pools.items())
    elif isinstance(pools, str | list | tuple):
        parsed = tuple(map(Pool, [pools] if isinstance(pools, str) else pools))
    else:
        raise InputError(f"Cannot read the pools {pools!r}. Give a name, or a dictionary of sizes by name.")
    return parsed or ((Pool(DEFAULT_POOL),) if io_in_workspace else ())


def parse_context(context: object) -> int | None:
    if context is None:
        return None
    if isinstance(context, bool) or not isinstance(context, Integral) or not 0 < int(context) <= _LONGEST_CONTEXT:
        raise InputError(f"The context {context!r} is invalid. Give a number of tokens from 1 to {_LONGEST_CONTEXT:,}.")
    return int(context)


def parse_size(size: int | str | None, option: str) -> int | None:
    """Bytes, from a number or from text such as 320K or 1.5M, where K is 1,024."""
    if size is None:
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KM])I?)?B?", str(size).strip().upper())
    if not match or float(match[1]) == 0:
        raise InputError(f"The {option} budget {size!r} is not a size. Write it like 65536, 320K or 1M.")
    return int(float(match[1]) * {None: 1, "K": 2**10, "M": 2**20}[match[2]])


def parse_compression(prune: object, cluster: object) -> dict[str, Pruning | Clustering]:
    """From sparsities, or pairs of a sparsity and a block, and from sizes of groups; both by the names of layers."""
    if not (isinstance(prune, Mapping) and isinstance(cluster, Mapping)):
        raise InputError("Give prune and cluster by layer, as prune={'fc*': 0.75} and cluster={'head': 32}.")
    methods: dict[str, Pruning | Clustering] = {}
    for name, setting in prune.items():
        sparsity, block = setting if isinstance(setting, tuple | list) and len(setting) == 2 else (setting, 4)
        if not (isinstance(sparsity, Real) and 0 < float(sparsity) < 1 and block in (2, 4)):
            raise InputError(f"Cannot prune {name!r} by {setting!r}. Give a share such as 0.75, and blocks of 2 or 4.")
        methods[str(name)] = Pruning(float(sparsity), int(block))
    for name, group in cluster.items():
        if name in prune:
            raise InputError(f"{name!r} cannot be both pruned and clustered. Choose one.")
        if not (isinstance(group, Integral) and int(group) > 0 and int(group) % GROUP_MULTIPLE == 0):
            raise InputError(f"Cannot cluster {name!r} in groups of {group!r}. Give a multiple of 16, such as 32.")
        methods[str(name)] = Clustering(int(group))
    return methods
