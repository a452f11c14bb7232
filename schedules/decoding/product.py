"""The microkernel that multiplies `Tiles` by a vector, for each instruction set."""

import functools

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.cost import Cost
from tvm_tiny.schedules.kernel.microkernel import Microkernel

from . import dsp, helium
from .tiles import ROWS, Tiles, definition

_BODIES = {Isa.DSP: dsp.product, Isa.HELIUM: helium.product}
# Cycles and instructions for each product of the portable twin, with bytes and with nibbles.
_TWIN_COSTS = {"m0": ((6.85, 5.45), (11.4, 9.15)), "m3": ((4.42, 2.5), (4.75, 3.15))}
_TILE_COST = 12


@functools.cache
def product_kernel(tiles: Tiles, count: float, length: int | None = None) -> Microkernel:
    """For calls of about `count` tiles. Without a typical `length`, it takes every column."""
    body = _BODIES.get(tiles.isa)
    return Microkernel("vector_product", definition(tiles, length is None), body and body(tiles, count, length))


def product_cost(core: Core, tiles: Tiles, count: float, length: int | None = None) -> Cost:
    """Of one call."""
    if body := _BODIES.get(tiles.isa):
        return body(tiles, count, length).cost(core)
    each = Cost(*_TWIN_COSTS.get(core.pipeline, _TWIN_COSTS["m3"])[tiles.nibbles], core)
    return count * (ROWS * (length or tiles.columns) * each + _TILE_COST)
