"""Dense int8 weights, which hold any matrix. `weight_tiles` describes the packing."""

from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core, Isa
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.thumb.pairs import can_pair

from .product import RowProducts, tile_shapes, tiled_kernel, tiled_products
from .weight_tiles import SEGMENT_DEPTH, Coding, TiledProduct, WeightTiles


def int8_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    for product in int8_products(linear, rows, core):
        yield tiled_kernel("int8", "int8", linear.weights.size, linear, RowProducts(product, rows, core))


def int8_products(linear: Linear, rows: int, core: Core) -> Iterator[TiledProduct]:
    requantiser = Requantiser.plan(linear.requantisation, core)
    coding = int8_coding(linear, core)
    for height, width in tile_shapes(core, coding):
        if height <= rows:
            yield from tiled_products(
                WeightTiles(linear.outputs, linear.depth, width, coding, requantiser), height, core
            )


def int8_coding(linear: Linear, core: Core) -> Coding:
    """Pairs cost a shift for each result, which the shallowest layers do not win back, and cannot start with -128."""
    if core.assembly_isa in (Isa.THUMB1, Isa.THUMB2) and can_pair(linear.weights):
        return Coding.INTERLEAVED
    bound = linear.sum_bounds().max()
    if core.isa is not Isa.DSP or linear.depth <= 12 or linear.weights[:, ::2].min() == -128:
        return Coding.BYTES
    if bound < 2**23:
        return Coding.PAIRS
    return Coding.DEEP_PAIRS if linear.depth > SEGMENT_DEPTH and bound < 2**29 else Coding.BYTES
