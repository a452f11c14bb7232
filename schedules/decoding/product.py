"""The microkernel that multiplies `Tiles` by a vector, for each instruction set."""

import functools

from tvm_tiny.schedules.cores import Isa
from tvm_tiny.schedules.kernel.microkernel import Microkernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from . import dsp, helium
from .tiles import ROWS, Tiles, definition

_BODIES = {Isa.DSP: dsp.product, Isa.HELIUM: helium.product}
_PORTABLE_COST = 2.4


@functools.cache
def product_kernel(tiles: Tiles, *, is_whole: bool) -> Microkernel:
    body = _BODIES.get(tiles.isa)
    return Microkernel("vector_product", definition(tiles, is_whole), body(tiles, is_whole) if body else None)


def product_cost(tiles: Tiles, rows: int, columns: int) -> float:
    count = ceil_div(rows, ROWS)
    if tiles.isa is Isa.HELIUM:
        return count * (helium.TILE_COST + helium.STEP_COSTS[tiles.nibbles] * ceil_div(columns, tiles.step))
    per_product = dsp.PRODUCT_COSTS[tiles.nibbles] if tiles.isa is Isa.DSP else _PORTABLE_COST + tiles.nibbles
    return count * (dsp.TILE_COST + ROWS * columns * per_product)
