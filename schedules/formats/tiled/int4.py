"""Weights in [-8, 7], two to a byte. `weight_tiles` describes the packing."""

from collections.abc import Iterator

from tvm_tiny.schedules.cores import Core
from tvm_tiny.schedules.fixed_point.requantiser import Requantiser
from tvm_tiny.schedules.formats.matrix import Linear, MatrixKernel
from tvm_tiny.schedules.kernel.sizes import ceil_div

from .product import RowProducts, tile_shapes, tiled_kernel, tiled_products
from .weight_tiles import Coding, WeightTiles


def int4_kernels(linear: Linear, rows: int, core: Core) -> Iterator[MatrixKernel]:
    if linear.weights.min() < -8 or linear.weights.max() > 7:
        return
    requantiser = Requantiser.plan(linear.requantisation, core)
    weight_bytes = ceil_div(linear.outputs, 2) * linear.depth
    for height, width in tile_shapes(core, Coding.NIBBLES):
        if height <= rows:
            tiles = WeightTiles(linear.outputs, linear.depth, width, Coding.NIBBLES, requantiser)
            for product in tiled_products(tiles, height, core):
                yield tiled_kernel("int4", "int4", weight_bytes, linear, RowProducts(product, rows, core))
