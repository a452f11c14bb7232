"""What one head of attention takes: its microkernels by their own timing, and the compiled C between them."""

import math

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.cost import Cost

from .kernels import Geometry
from .numerics import Softmax
from .variant import Variant, Workload

# Cycles and instructions to scale a row, most of them in the C library's 64-bit division.
_ROW_SCALE = {"m0": (520, 410), "m3": (125, 70), "m4": (125, 70), "m7": (80, 70), "m55": (80, 70)}
_UNALIGNED_CYCLES = {"m0": 0, "m3": 1, "m4": 0, "m7": 3, "m55": 1}
_ROW, _BLOCK, _LISTED_KEY, _MASKED_KEY = 36, 40, 4, 9  # instructions


def row_cost(softmax: Softmax, keys: float, core: Core) -> Cost:
    """Of what `rows.py` does to a row."""
    rounding = 18 * bool(softmax.score_rounding) + 40 * bool(softmax.masked_rounding)
    return Cost(*_ROW_SCALE[core.pipeline], core) + keys * rounding


def head_cost(variant: Variant, geometry: Geometry, softmax: Softmax, work: Workload, core: Core) -> Cost:
    """As if no flag masked anything."""
    keys, blocks = work.trips(1), len(work.blocks)
    cost = work.rows * (row_cost(softmax, keys, core) + _ROW) + blocks * _BLOCK
    cost += work.lists * _LISTED_KEY * 16 * work.block_trips(16)
    if work.keys_vary:
        cost += _MASKED_KEY * sum(rows * (rows + 1) / 2 for rows, _ in work.blocks)
    if variant.name == "portable":
        depth, width = geometry.depth, geometry.width
        return cost + 2 * work.pairs * (keys * (2.6 * depth + 2.9 * width + 40) + 140 + 8 * depth + 15 * width)
    for kernel, calls in zip(variant.kernels(work), (work.pairs, work.rows, work.rows, blocks), strict=True):
        assert kernel.assembly
        cost += calls * kernel.assembly.cost(core)
    value_rows = blocks * work.block_trips(1) if variant.transposes else work.pairs * keys
    unaligned = work.pairs * keys * variant.key_loads * _unaligned_share(geometry.key_stride)
    unaligned += value_rows * variant.value_loads * _unaligned_share(geometry.value_stride)
    return cost + Cost(unaligned * _UNALIGNED_CYCLES[core.pipeline], 0, core)


def _unaligned_share(stride: int) -> float:
    return 1 - math.gcd(stride, 4) / 4
