"""The options of one compilation, checked."""

import re
from dataclasses import dataclass
from typing import Literal

import tvm

from .errors import InputError
from .schedules.cores import CORES, Core


@dataclass(frozen=True)
class Options:
    core: Core
    module_name: str = "default"
    optimize: Literal["speed", "size"] = "speed"
    ram: int | None = None  # bytes
    flash: int | None = None
    keep_float: tuple[str, ...] = ()  # names of layers, or patterns with * and ?

    def __post_init__(self) -> None:
        if not (isinstance(self.module_name, str) and re.fullmatch(r"[A-Za-z0-9_]{1,64}", self.module_name)):
            raise InputError(
                f"The module name {self.module_name!r} cannot be part of a C name. "
                "Use up to 64 letters, digits and underscores."
            )
        if self.optimize not in ("speed", "size"):
            raise InputError(f"Cannot optimize for {self.optimize!r}. Choose 'speed' or 'size'.")


def find_core(target: object) -> Core:
    name = str(target)
    if isinstance(target, tvm.target.Target) and target.kind.name in ("c", "llvm"):
        name = str(target.attrs.get("mcpu", "host"))
    if name.strip().lower() not in CORES:
        raise InputError(f"Unknown target {name!r}. Choose one of: {', '.join(CORES)}.")
    return CORES[name.strip().lower()]


def parse_size(size: int | str | None, option: str) -> int | None:
    """Bytes, from a number or from text such as 320K or 1.5M, where K is 1,024."""
    if size is None:
        return None
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KM])I?)?B?", str(size).strip().upper())
    if not match or float(match[1]) == 0:
        raise InputError(f"The {option} budget {size!r} is not a size. Write it like 65536, 320K or 1M.")
    return int(float(match[1]) * {None: 1, "K": 2**10, "M": 2**20}[match[2]])
