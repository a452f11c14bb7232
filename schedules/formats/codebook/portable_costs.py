"""What GCC makes of the portable kernels. Their cycles an instruction differ too much for one figure a core."""

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost

_COSTS = {  # (cycles, instructions) on M0+, and on M3
    "table": ((3000, 2210), (2415, 1640)),
    "output": ((115, 96), (69, 54)),
    "subsets of a table": ((29, 23), (21.5, 17)),  # these four are for each output
    "subsets of a chunk": ((93, 75), (18, 13)),
    "planes of a table": ((25, 20), (21, 13)),
    "planes of a chunk": ((47, 36), (27, 21)),
    "decoded weight": ((12.4, 9.2), (9.9, 6.8)),
    "copied byte": ((8, 5), (7, 4)),
}


def portable_cost(part: str, core: Core) -> Cost:
    return Cost(*_COSTS[part][not core.baseline], core)
